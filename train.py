"""Train an unrolled solver: ``python train.py fit --config configs/sdtvla.yaml``. See docs/training.md."""

from importlib.util import find_spec

if not (find_spec("lightning") and find_spec("jsonargparse")):
    raise SystemExit('training needs Lightning and jsonargparse; install them with: pip install ".[train]"')

from lightning.pytorch.cli import LightningCLI

from unrolled.data import CubeData
from unrolled.training import UnrolledTraining


def main() -> None:
    try:
        options = {"overwrite": True}  # a resumed run writes its config again
        LightningCLI(UnrolledTraining, CubeData, auto_configure_optimizers=False, save_config_kwargs=options)
    except UnicodeDecodeError as error:
        raise SystemExit(f"a config file is not UTF-8 ({error}); save it in that encoding") from None


if __name__ == "__main__":
    main()
