"""The Lightning data module."""

import warnings
from pathlib import Path

from lightning import LightningDataModule
from torch.utils.data import DataLoader

from torch_hsi.checks import check_choice, check_count
from torch_hsi.noise import CASES

from .crops import Crops, FileScene, GeneratedScene, NoisyScene, Scene, cube_paths
from .patches import Patches, PictureScene

_TEST_SEEDS = 10**6
_PICTURE_SIDE = 128


def _is_due(number: int, share: float) -> bool:
    """Spreads a share evenly, so that validation gets its part too."""
    return int((number + 1) * share) > int(number * share)


class CubeData(LightningDataModule):
    """Random crops of generated scenes, or of the cubes in a folder. A batch is a list, so sizes may differ.

    Args:
        folder: Cubes in any format that torch-hsi reads. Without it, scenes are generated.
        already_noisy: The scenes are noisy and no noise is added, for self-supervised training.
        noise: What to add: ``varied``, or a case such as ``mixed``.
        crop_size: The side of a crop, in pixels.
        crop_bands: The most bands in a crop.
        batch_size: Crops for each step and device.
        crops_per_epoch: The length of an epoch.
        validation_fraction: The share of the scenes that is kept for validation. No scene is in both parts.
        validation_crops: How many fixed crops to score on.
        scenes: How many scenes to generate.
        key: The variable to read from .mat and HDF5 files.
        band_axis: The bands' axis in plain arrays, if not the last.
        nodata: The value of missing data, if the files do not say.
        workers: Loader processes.
        radiance_share: The share of generated scenes that look like a sensor's radiance, not smooth reflectance.
        picture_share: The share that are dead leaves, landscapes and photographs, with measured spectra.
        patch_share: The share of the epochs, at the start, in which a prior learns alone from patches of those.
    """

    def __init__(
        self,
        folder: str | None = None,
        already_noisy: bool = False,
        noise: str = "varied",
        crop_size: int = 48,
        crop_bands: int = 160,
        batch_size: int = 1,
        crops_per_epoch: int = 200,
        validation_fraction: float = 0.15,
        validation_crops: int = 8,
        scenes: int = 64,
        key: str | None = None,
        band_axis: int | None = None,
        nodata: float | None = None,
        workers: int = 0,
        radiance_share: float = 0.0,
        picture_share: float = 0.0,
        patch_share: float = 0.0,
    ) -> None:
        super().__init__()
        if not 0 <= validation_fraction < 1:
            raise ValueError(f"validation_fraction must be from 0 to below 1, got {validation_fraction}")
        shares = {"radiance_share": radiance_share, "picture_share": picture_share, "patch_share": patch_share}
        for name, share in shares.items():
            if not 0 <= share <= 1:
                raise ValueError(f"{name} must be from 0 to 1, got {share}")
        if patch_share and (folder or already_noisy or not picture_share):
            raise ValueError(
                "patch_share needs clean generated scenes and a picture_share; for your own cubes, set it to 0 "
                "or use configs/fine_tune.yaml"
            )
        self.picture_share, self.patch_share = picture_share, patch_share
        self.radiance_share, self.first_step = radiance_share, 0
        self.folder, self.already_noisy, self.validation_fraction = folder, already_noisy, validation_fraction
        self.noise = check_choice("noise", noise, ("varied", *CASES))
        self.crop_size, self.crop_bands = check_count("crop_size", crop_size), check_count("crop_bands", crop_bands)
        self.batch_size, self.workers = check_count("batch_size", batch_size), check_count("workers", workers, least=0)
        self.crops_per_epoch = check_count("crops_per_epoch", crops_per_epoch)
        self.validation_crops = check_count("validation_crops", validation_crops)
        self.scene_count, self.key, self.band_axis, self.nodata = check_count("scenes", scenes), key, band_axis, nodata
        self.training_scenes: list[Scene] = []
        self.validation_scenes: list[Scene] = []

    def _generated(self, first_seed: int, count: int, noisy: bool) -> list[Scene]:
        scenes: list[Scene] = []
        others = 0
        for number in range(count):
            if _is_due(number, self.picture_share):
                scenes.append(PictureScene(first_seed + number, max(_PICTURE_SIDE, self.crop_size)))
            else:
                is_radiance, others = _is_due(others, self.radiance_share), others + 1
                scenes.append(GeneratedScene(first_seed + number, max(80, self.crop_size), is_radiance))
        return [NoisyScene(scene, self.noise, first_seed + n) for n, scene in enumerate(scenes)] if noisy else scenes

    def patch_epochs(self) -> int:
        return int(self.patch_share * (self.trainer.max_epochs or 0)) if self.trainer and self.patch_share else 0

    def setup(self, stage: str) -> None:
        if self.training_scenes:
            return
        scenes: list[Scene]
        if self.folder is None:
            scenes = self._generated(0, self.scene_count, self.already_noisy)
        else:
            scenes = [FileScene(path, self.key, self.band_axis, self.nodata) for path in cube_paths(Path(self.folder))]
        held_out = max(1, round(self.validation_fraction * len(scenes))) if self.validation_fraction else 0
        if len(scenes) == 1 and held_out and stage == "fit":
            warnings.warn("there is one scene, so none is left for validation", stacklevel=2)
        split = max(len(scenes) - held_out, 1)
        self.training_scenes, self.validation_scenes = scenes[:split], scenes[split:]

    def _loader(self, scenes: list[Scene], length: int, add_noise: bool, seed: int | None) -> DataLoader:
        first_step = self.first_step if seed is None else 0
        crops = Crops(
            scenes, length, self.crop_size, self.crop_bands, self.noise if add_noise else None, seed, first_step
        )
        return DataLoader(crops, self.batch_size, shuffle=seed is None, num_workers=self.workers, collate_fn=list)

    def train_dataloader(self) -> DataLoader:
        if self.trainer and self.trainer.current_epoch < self.patch_epochs():
            if getattr(self.trainer, "reload_dataloaders_every_n_epochs", 1) != 1:
                raise ValueError("patch_share needs trainer.reload_dataloaders_every_n_epochs: 1")
            pictures = [scene for scene in self.training_scenes if isinstance(scene, PictureScene)]
            patches = Patches(pictures, self.crops_per_epoch, self.crop_size, self.first_step)
            return DataLoader(patches, self.batch_size, num_workers=self.workers, collate_fn=list)
        return self._loader(self.training_scenes, self.crops_per_epoch, not self.already_noisy, None)

    def val_dataloader(self) -> DataLoader | list:
        if not self.validation_scenes:
            return []
        return self._loader(self.validation_scenes, self.validation_crops, not self.already_noisy, 1)

    def test_dataloader(self) -> DataLoader:
        """New generated scenes with their clean cubes; or a folder's validation scenes, with other crops and noise."""
        if self.folder is None:
            return self._loader(self._generated(_TEST_SEEDS, 8, False), self.validation_crops, True, 2)
        if not self.validation_scenes:
            raise ValueError("no scene is held out to test on; add a cube, or raise data.validation_fraction")
        return self._loader(self.validation_scenes, self.validation_crops, not self.already_noisy, 2)

    def predict_dataloader(self) -> DataLoader:
        """Whole scenes: every cube of the folder as it is, or two noisy generated ones."""
        scenes = self.training_scenes + self.validation_scenes if self.folder else self._generated(_TEST_SEEDS, 2, True)
        return DataLoader(scenes, collate_fn=list)  # type: ignore[arg-type]
