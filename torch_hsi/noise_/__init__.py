"""Seeded noise models for cubes ``(..., bands, height, width)`` with values near [0, 1].

Models compose with ``+`` and apply from left to right. A pair ``(low, high)`` in place of a number is drawn
uniformly for each band. Nothing is clipped, and a seed gives the same noise on every device.

>>> model = Gaussian((0.0, 0.1)) + Impulse(0.05) + Stripes(count=(3, 8), bands=0.3)
>>> model(torch.full((10, 16, 16), 0.5), seed=0).shape
torch.Size([10, 16, 16])
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from .checks import check_choice, check_count, check_cube, check_number

__all__ = ["CASES", "DeadLines", "Gaussian", "Impulse", "NoiseModel", "Poisson", "Stripes", "add_noise"]

Level = float | tuple[float, float]
Count = int | tuple[int, int]
Bands = float | int | range | None
"""All bands (``None``), a random fraction (float), a random number (int), or a ``range`` of indices from 0."""
Direction = Literal["vertical", "horizontal"]


class NoiseModel:
    """Base class. A subclass implements :meth:`corrupt`."""

    def __call__(self, clean: Tensor, seed: int | None = None) -> Tensor:
        """A noisy copy of ``clean``; each cube of a batch gets its own draw. Without a seed, torch draws one."""
        check_cube(clean)
        seed = int(torch.randint(2**62, ())) if seed is None else check_count("seed", seed, least=0)
        rng = np.random.default_rng(seed)
        dtype = torch.promote_types(clean.dtype, torch.float32)
        cubes = clean.detach().to("cpu", dtype, copy=True, memory_format=torch.contiguous_format)
        for cube in cubes.view(-1, *clean.shape[-3:]).numpy():
            self.corrupt(cube, rng)
        return cubes.to(clean)

    def corrupt(self, cube: np.ndarray, rng: Generator) -> None:
        """Change one cube in place."""
        raise NotImplementedError

    def __add__(self, other: "NoiseModel") -> "NoiseModel":
        return _Chain(self, other)


@dataclass(frozen=True)
class _Chain(NoiseModel):
    first: NoiseModel
    second: NoiseModel

    def corrupt(self, cube: np.ndarray, rng: Generator) -> None:
        self.first.corrupt(cube, rng)
        self.second.corrupt(cube, rng)


@dataclass(frozen=True)
class Gaussian(NoiseModel):
    """White noise. With ``uniform_variance``, a range is drawn uniformly in σ² and not in σ."""

    sigma: Level
    uniform_variance: bool = False

    def __post_init__(self) -> None:
        _check_range("sigma", self.sigma)

    def corrupt(self, cube: np.ndarray, rng: Generator) -> None:
        power = 2 if self.uniform_variance else 1
        low, high = _ends(self.sigma)
        for band in cube:
            band += rng.uniform(low**power, high**power) ** (1 / power) * rng.standard_normal(band.shape, np.float32)


@dataclass(frozen=True)
class Poisson(NoiseModel):
    """Shot noise, where the value 1 stands for ``peak`` photons. Negative values get none."""

    peak: Level

    def __post_init__(self) -> None:
        _check_range("peak", self.peak, positive=True)

    def corrupt(self, cube: np.ndarray, rng: Generator) -> None:
        for band in cube:
            peak, light = rng.uniform(*_ends(self.peak)), band.clip(0)
            band += rng.poisson(light * peak) / peak - light


@dataclass(frozen=True)
class Impulse(NoiseModel):
    """Sets a fraction of the values to 0 or 1, or with ``random_values`` to a uniform draw between them."""

    fraction: Level
    bands: Bands = None
    random_values: bool = False

    def __post_init__(self) -> None:
        _check_range("fraction", self.fraction, largest=1)
        _check_bands(self.bands)

    def corrupt(self, cube: np.ndarray, rng: Generator) -> None:
        for band in _chosen(self.bands, len(cube), rng):
            hit = rng.random(cube.shape[1:]) < rng.uniform(*_ends(self.fraction))
            values = rng.random(np.count_nonzero(hit))
            cube[band][hit] = values if self.random_values else values.round()


@dataclass(frozen=True)
class Stripes(NoiseModel):
    """Adds an offset from ``U(-amplitude, amplitude)`` to ``count`` columns (or rows) of each chosen band."""

    count: Count = (3, 15)
    bands: Bands = None
    amplitude: float = 0.25
    direction: Direction = "vertical"

    def __post_init__(self) -> None:
        _check_range("count", self.count)
        _check_bands(self.bands)
        check_number("amplitude", self.amplitude)
        check_choice("direction", self.direction, ("vertical", "horizontal"))

    def corrupt(self, cube: np.ndarray, rng: Generator) -> None:
        cube = _columns_last(cube, self.direction)
        for band in _chosen(self.bands, len(cube), rng):
            columns = rng.permutation(cube.shape[-1])[: _draw_count(self.count, rng)]
            cube[band][:, columns] += rng.uniform(-self.amplitude, self.amplitude, len(columns))


@dataclass(frozen=True)
class DeadLines(NoiseModel):
    """Zeroes ``count`` runs of ``width`` columns (or rows) in each chosen band; the same ones if ``shared``."""

    count: Count = (3, 10)
    width: Count = (1, 3)
    bands: Bands = None
    shared: bool = False
    direction: Direction = "vertical"

    def __post_init__(self) -> None:
        _check_range("count", self.count)
        _check_range("width", self.width, positive=True)
        _check_bands(self.bands)
        check_choice("direction", self.direction, ("vertical", "horizontal"))

    def corrupt(self, cube: np.ndarray, rng: Generator) -> None:
        cube = _columns_last(cube, self.direction)
        runs = None
        for band in _chosen(self.bands, len(cube), rng):
            if runs is None or not self.shared:
                starts = rng.permutation(cube.shape[-1])[: _draw_count(self.count, rng)]
                runs = [slice(start, start + _draw_count(self.width, rng)) for start in starts]
            for run in runs:
                cube[band, :, run] = 0


def _columns_last(cube: np.ndarray, direction: Direction) -> np.ndarray:
    return cube if direction == "vertical" else cube.swapaxes(-1, -2)


def _ends(level: Level) -> tuple[float, float]:
    return (level[0], level[1]) if isinstance(level, tuple | list) else (level, level)


def _draw_count(count: Count, rng: Generator) -> int:
    low, high = _ends(count)
    return int(rng.integers(int(low), int(high), endpoint=True))


def _chosen(bands: Bands, total: int, rng: Generator) -> list[int]:
    """The bands to corrupt. A range that runs past the last band slides back to end there."""
    if bands is None:
        return list(range(total))
    if isinstance(bands, range):
        overshoot = max(bands.stop - total, 0)
        return [band - overshoot for band in bands if band >= overshoot]
    count = round(bands * total) if isinstance(bands, float) else bands
    return sorted(rng.permutation(total)[:count])


def _check_range(name: str, level: Level, *, positive: bool = False, largest: float = np.inf) -> None:
    low, high = (check_number(name, end, positive=positive) for end in _ends(level))
    if low > high:
        raise ValueError(f"{name} must be a number or (low, high) with low <= high, got {level}")
    if high > largest:
        raise ValueError(f"{name} must be at most {largest:g}, got {level}")


def _check_bands(bands: Bands) -> None:
    if bands is not None and not isinstance(bands, range):
        _check_range("bands", bands, largest=1 if isinstance(bands, float) else np.inf)


def _numbered(first: int, last: int) -> range:
    """Bands as the papers count them: from 1, both ends included."""
    return range(first - 1, last)


_varied_variance = Gaussian((0.0, 0.02**0.5), uniform_variance=True) + Impulse((0.0, 0.2))
_varied_sigma = Gaussian((0.0, 0.2)) + Impulse((0.0, 0.2))
_atvlr_stripes, _atvlr_dead = Stripes(30, _numbered(146, 165)), DeadLines(bands=_numbered(111, 150))
_llxrgtv_stripes, _llxrgtv_dead = Stripes((20, 40), _numbered(111, 140)), DeadLines(bands=_numbered(131, 160))

CASES: dict[str, NoiseModel] = {
    "mixed": _varied_sigma + Stripes(bands=0.3) + DeadLines(bands=0.15),
    "3datvlr-1": Gaussian(0.1),
    "3datvlr-2": Gaussian(0.1) + Impulse(0.15),
    "3datvlr-3": Gaussian(0.1) + Impulse(0.15) + _atvlr_dead,
    "3datvlr-4": _varied_variance + _atvlr_dead,
    "3datvlr-5": _varied_variance + _atvlr_stripes + _atvlr_dead,
    "3datvlr-6": _varied_variance + _atvlr_stripes + DeadLines(15, 1, bands=40, shared=True),
    "sdtvla-1": Gaussian((0.049, 0.098)) + Impulse(0.2, _numbered(90, 110)) + DeadLines(bands=10),
    "glsstv-1": _varied_sigma + Stripes(bands=0.3),
    # Cases 2 and 3 are numbered as in the paper's tables; its text has them the other way round.
    "llxrgtv-1": Gaussian(0.1) + Impulse(0.2),
    "llxrgtv-2": _varied_sigma,
    "llxrgtv-3": Gaussian(0.1),
    "llxrgtv-4": _varied_sigma + _llxrgtv_stripes,
    "llxrgtv-5": _varied_sigma + _llxrgtv_dead,
    "llxrgtv-6": _varied_sigma + _llxrgtv_stripes + _llxrgtv_dead,
    **{f"glf-{number}": Gaussian(0.02 * number) for number in range(1, 6)},
}
"""The papers' noise cases, and ``mixed``, which has every kind."""


def add_noise(clean: Tensor, case: str = "mixed", *, seed: int | None = None) -> Tensor:
    """A copy of ``clean`` with the noise of one of :data:`CASES`."""
    return CASES[check_choice("noise case", case, CASES)](clean, seed)
