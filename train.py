"""Train an unrolled solver: ``python train.py fit --config configs/sdtvla.yaml``. See docs/training.md."""

import sys
from importlib.util import find_spec

if not (find_spec("lightning") and find_spec("jsonargparse")):
    raise SystemExit('training needs Lightning and jsonargparse; install them with: pip install ".[train]"')

from lightning.pytorch.cli import LightningCLI

from unrolled.data import CubeData
from unrolled.training import UnrolledTraining


class TrainingCLI(LightningCLI):
    def _parse_ckpt_path(self) -> None:
        """A checkpoint's settings overrule the command line. That suits the model, but not where it writes to."""
        chosen = self.config.get(self.config.get("subcommand") or "")
        folder = chosen and chosen.model.predictions
        super()._parse_ckpt_path()
        if folder and (folder != "predictions" or any("model.predictions" in word for word in sys.argv)):
            self.config[self.config.subcommand].model.predictions = folder


def main() -> None:
    try:
        options = {"overwrite": True}  # a resumed run writes its config again
        TrainingCLI(UnrolledTraining, CubeData, auto_configure_optimizers=False, save_config_kwargs=options)
    except UnicodeDecodeError as error:
        raise SystemExit(f"a config file is not UTF-8 ({error}); save it in that encoding") from None


if __name__ == "__main__":
    main()
