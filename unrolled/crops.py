"""Scenes to train on, and random noisy crops of them."""

import math
import os
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor
from torch.utils.data import Dataset

from torch_hsi import io, noise, radiance_scene, synthetic_scene
from torch_hsi.io.envi import find_header
from torch_hsi.io.formats import SUFFIXES
from torch_hsi.noise.model import Direction
from torch_hsi.pipeline.job import scene_units

_TRIES = 50


class Scene(Protocol):
    name: str
    shape: tuple[int, int, int]

    def read(self, rows: slice, columns: slice) -> tuple[Tensor, Tensor]:
        """Values near [0, 1], and where they are valid."""


class _HeldScene:
    cube: Tensor

    def read(self, rows: slice, columns: slice) -> tuple[Tensor, Tensor]:
        window = self.cube[:, rows, columns]
        return window, torch.ones_like(window, dtype=torch.bool)


class GeneratedScene(_HeldScene):
    def __init__(self, seed: int, side: int, radiance: bool = False) -> None:
        rng = np.random.default_rng(seed)
        self.name, self.shape = f"generated-{seed}", (int(rng.integers(60, 220)), side, side)
        # A few bright targets leave most of a real scene dark once it is scaled to [0, 1].
        brightness = min(1.0, rng.uniform(0.25, 1.6))
        materials = int(rng.integers(3, 11))
        if radiance:
            self.cube = _as_denoise_scales(radiance_scene(*self.shape, materials=materials, seed=seed).numpy())
        else:
            self.cube = synthetic_scene(*self.shape, materials=materials, seed=seed) * brightness


class NoisyScene(_HeldScene):
    """Noisy once and for all, as a measured scene is. The clean cube is not kept."""

    def __init__(self, scene: Scene, noise_kind: str, seed: int) -> None:
        self.name, self.shape = scene.name, scene.shape
        model = draw_noise(noise_kind, np.random.default_rng([seed, 1]))
        self.cube = model(scene.read(slice(None), slice(None))[0], seed)


def _as_denoise_scales(counts: np.ndarray) -> Tensor:
    units = scene_units(lambda rows, columns: counts[:, rows, columns], counts.shape, None)
    return torch.from_numpy(units.scaled(counts)[0])


class FileScene:
    """Scaled as ``denoise`` would scale it, without its bad and constant bands. Windows are read on demand."""

    def __init__(self, path: Path, key: str | None, band_axis: int | None, nodata: float | None) -> None:
        self.name, self.path, self.key, self.band_axis = path.stem, path, key, band_axis
        self._open: dict[int, io.CubeFile] = {}
        _, height, width = (file := self.file()).shape
        self.nodata = file.metadata.nodata if nodata is None else nodata
        self.units = scene_units(file.read, file.shape, self.nodata, file.metadata.good_bands)
        self.shape = len(self.units.bands), height, width
        if not self.shape[0]:
            raise ValueError(f"{path} has no band that varies; take it out of the folder")

    def file(self) -> io.CubeFile:
        """A handle of this process's own, as loader workers must not share one."""
        if os.getpid() not in self._open:
            self._open[os.getpid()] = io.open_cube(self.path, key=self.key, band_axis=self.band_axis)
        return self._open[os.getpid()]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_open": {}}

    def read(self, rows: slice, columns: slice) -> tuple[Tensor, Tensor]:
        scaled, valid = self.units.scaled(self.file().read(rows, columns))
        return torch.from_numpy(scaled), torch.from_numpy(valid)


def cube_paths(folder: Path) -> list[Path]:
    """The cubes in a folder and below it. An ENVI pair counts once."""
    if not folder.is_dir():
        raise FileNotFoundError(f"the folder {folder} does not exist; check data.folder")
    files = (path for path in sorted(folder.rglob("*")) if path.is_file())
    shown = [path for path in files if not any(part.startswith(".") for part in path.relative_to(folder).parts)]
    # Archives of labels or splits are too common among training data to be taken for cubes.
    kinds = {path: SUFFIXES.get(path.suffix.lower()) for path in shown if path.suffix.lower() not in (".hdr", ".npz")}
    paths = [path for path, kind in kinds.items() if kind and (kind != "envi" or find_header(path))]
    if not paths:
        raise ValueError(f"{folder} holds no cubes (ENVI, GeoTIFF, .mat, HDF5, NetCDF-4 or .npy)")
    return paths


def draw_noise(kind: str, rng: Generator) -> noise.NoiseModel:
    """A named case, or for ``"varied"`` a random one from light Gaussian noise to heavy mixed noise."""
    if kind != "varied":
        return noise.CASES[kind]
    if rng.random() < 0.3:
        return noise.CASES["mixed"]
    sigma = math.exp(rng.uniform(math.log(0.01), math.log(0.13)))
    spread = rng.choice([0.0, rng.random(), 1.0])
    model: noise.NoiseModel = noise.Gaussian((sigma * (1 - spread), sigma * (1 + spread)))
    if rng.random() < 0.15:
        model = noise.Poisson(0.5 / sigma**2) + model
    if rng.random() < 0.5:
        model += noise.Impulse((0.0, rng.uniform(0, 0.3)), random_values=rng.random() < 0.4)
    direction: Direction = "vertical" if rng.random() < 0.7 else "horizontal"
    if rng.random() < 0.4:
        model += noise.Stripes((1, 8), rng.uniform(0, 0.5), direction=direction)
    if rng.random() < 0.3:
        model += noise.DeadLines((1, 5), bands=rng.uniform(0, 0.25), direction=direction)
    return _from_an_instrument(model, sigma, direction, rng) if rng.random() < 0.3 else model


def _from_an_instrument(
    model: noise.NoiseModel, sigma: float, direction: Direction, rng: Generator
) -> noise.NoiseModel:
    strength = sigma * rng.uniform(0.3, 1.5)
    kinds = (
        noise.Banding(strength, width=1, angle=(-90, 90)),
        noise.Banding(strength / 2, width=int(rng.integers(4, 17)), alike=5),
        noise.BrokenStripes((5, 40), direction=direction),
        noise.Gains(rng.uniform(0.02, 0.15), direction=direction),
        noise.Gains(rng.uniform(0.01, 0.06), shared=True, direction="horizontal"),
        noise.Interference(strength),
        noise.Correlated(strength, bands=(1, 2, 1)),
        noise.Correlated(strength, pixels=(1, 1)),
        noise.Correlated(strength, duplicated=0.25),
        noise.JunkBands(runs=1, length=4),
    )
    choice = int(rng.integers(len(kinds) + 2))
    return (
        kinds[choice] + model
        if choice < len(kinds)
        else model + noise.Clipped()
        if choice == len(kinds)
        else noise.DeepMixture()
    )


class Crops(Dataset):
    """Items have ``noisy``, ``mask`` (or None) and, if ``noise_kind`` says to add noise, ``clean``.

    With a ``seed`` an item is always the same. Without, it is drawn anew each time, from torch's random numbers and
    ``first_step``: a resumed run starts those numbers over, and would otherwise repeat itself.
    """

    def __init__(
        self,
        scenes: list[Scene],
        length: int,
        side: int,
        bands: int,
        noise_kind: str | None,
        seed: int | None,
        first_step: int = 0,
    ) -> None:
        self.scenes, self.length, self.side, self.bands = scenes, length, side, bands
        self.noise_kind, self.seed, self.first_step = noise_kind, seed, first_step

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, index: int) -> dict[str, Any]:
        rng = np.random.default_rng(
            [int(torch.randint(2**62, ())) if self.seed is None else self.seed, index, self.first_step]
        )
        cube, valid = self._crop(self.scenes[index % len(self.scenes)], rng)
        item: dict[str, Any] = {"noisy": cube, "mask": None if valid.all() else valid}
        if self.noise_kind:
            item |= {"clean": cube, "noisy": draw_noise(self.noise_kind, rng)(cube, int(rng.integers(2**62)))}
        return item

    def _crop(self, scene: Scene, rng: Generator) -> tuple[Tensor, Tensor]:
        def window(size: int, wanted: int) -> slice:
            start = int(rng.integers(max(size - wanted, 0) + 1))
            return slice(start, start + wanted)

        crops = []
        for _ in range(_TRIES):  # to get off a no-data border
            bands, rows, columns = map(window, scene.shape, (self.bands, self.side, self.side))
            cube, valid = scene.read(rows, columns)
            crops.append((cube[bands], valid[bands]))
            if crops[-1][1].float().mean() > 0.5:
                break
        cube, valid = max(crops, key=lambda crop: int(crop[1].sum()))
        flipped = [dim for dim in (-2, -1) if rng.random() < 0.5]
        return (cube * valid).flip(flipped), valid.flip(flipped)
