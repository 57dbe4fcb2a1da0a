"""Train an unrolled solver: ``python train.py fit --config configs/sdtvla.yaml``. See docs/training.md."""

from lightning.pytorch.cli import LightningCLI

from unrolled.data import CubeData
from unrolled.training import UnrolledTraining


def main() -> None:
    LightningCLI(UnrolledTraining, CubeData, auto_configure_optimizers=False, save_config_kwargs={"overwrite": True})


if __name__ == "__main__":
    main()
