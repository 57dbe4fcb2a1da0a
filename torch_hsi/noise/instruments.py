"""The noise that instruments make, and what resampling turns it into."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from ..checks import check_choice, check_count, check_number
from .model import (
    Count,
    Direction,
    Level,
    NoiseModel,
    check_range,
    columns_last,
    draw_count,
    ends,
)


def _check_angle(angle: Level) -> None:
    for end in ends(angle):
        check_number("the size of angle", abs(end))


def _across(cube: np.ndarray, angle: Level, rng: Generator) -> np.ndarray:
    """Each pixel's place across lines that are ``angle`` degrees off the columns."""
    radians, (rows, columns) = np.radians(rng.uniform(*ends(angle))), np.indices(cube.shape[1:])
    places = columns * np.cos(radians) + rows * np.sin(radians)
    return places - places.min()


def _smoothed_noise(shape: tuple[int, ...], kernels: tuple[tuple[float, ...], ...], rng: Generator) -> np.ndarray:
    """Of unit variance, with a kernel for each axis."""
    noise = rng.standard_normal(
        [size + len(kernel) - 1 for size, kernel in zip(shape, kernels, strict=True)], np.float32
    )
    for axis, kernel in enumerate(kernels):
        windows = np.lib.stride_tricks.sliding_window_view(noise, len(kernel), axis)
        noise = windows @ (np.array(kernel) / np.linalg.norm(kernel)).astype(np.float32)
    return noise


@dataclass(frozen=True)
class Banding(NoiseModel):
    """Gaussian offsets of every stripe ``width`` pixels wide, ``angle`` degrees off the columns.

    They are averaged over ``alike`` neighbouring bands. A range for ``angle`` is drawn once for the cube.
    """

    sigma: float
    width: float = 8
    angle: Level = 0.0
    alike: int = 1

    def __post_init__(self) -> None:
        check_number("sigma", self.sigma)
        check_number("width", self.width, positive=True)
        check_count("alike", self.alike)
        _check_angle(self.angle)

    def corrupt(self, cube: np.ndarray, rng: Generator) -> None:
        stripes = ((_across(cube, self.angle, rng) + 0.5) / self.width).astype(int)
        cube += self.sigma * _smoothed_noise((len(cube), stripes.max() + 1), ((1,) * self.alike, (1,)), rng)[:, stripes]


@dataclass(frozen=True)
class BrokenStripes(NoiseModel):
    """``count`` offsets of either sign, each over a ``length`` share of one column and ``depth`` neighbouring bands."""

    count: Count = 100
    amplitude: Level = (0.08, 0.25)
    length: Level = (0.2, 0.5)
    depth: Count = (1, 7)
    direction: Direction = "vertical"

    def __post_init__(self) -> None:
        for name in ("count", "amplitude", "length", "depth"):
            check_range(name, getattr(self, name), largest=1 if name == "length" else np.inf)
        check_choice("direction", self.direction, ("vertical", "horizontal"))

    def corrupt(self, cube: np.ndarray, rng: Generator) -> None:
        cube = columns_last(cube, self.direction)
        bands, height, width = cube.shape
        for _ in range(draw_count(self.count, rng)):
            length, first = round(height * rng.uniform(*ends(self.length))), rng.integers(bands)
            top, offset = rng.integers(height - length + 1), rng.uniform(*ends(self.amplitude)) * rng.choice([-1, 1])
            cube[first : first + draw_count(self.depth, rng), top : top + length, rng.integers(width)] += offset


@dataclass(frozen=True)
class Gains(NoiseModel):
    """Multiplies each column (or row) of each band by its own Gaussian gain. With ``shared``, all bands get the same,
    as when the light flickers from line to line.
    """

    spread: float
    shared: bool = False
    direction: Direction = "vertical"

    def __post_init__(self) -> None:
        check_number("spread", self.spread)
        check_choice("direction", self.direction, ("vertical", "horizontal"))

    def corrupt(self, cube: np.ndarray, rng: Generator) -> None:
        cube = columns_last(cube, self.direction)
        cube *= rng.normal(1, self.spread, (1 if self.shared else len(cube), 1, cube.shape[2]))


@dataclass(frozen=True)
class Interference(NoiseModel):
    """A sine with its own phase in each band. ``period``, in pixels, and ``angle`` are drawn once for the cube."""

    amplitude: Level
    period: Level = (4.0, 16.0)
    angle: Level = (-90.0, 90.0)

    def __post_init__(self) -> None:
        check_range("amplitude", self.amplitude)
        check_range("period", self.period, positive=True)
        _check_angle(self.angle)

    def corrupt(self, cube: np.ndarray, rng: Generator) -> None:
        phase = 2 * np.pi * _across(cube, self.angle, rng) / rng.uniform(*ends(self.period))
        for band in cube:
            band += rng.uniform(*ends(self.amplitude)) * np.sin(phase + rng.uniform(0, 2 * np.pi))


@dataclass(frozen=True)
class Correlated(NoiseModel):
    """Gaussian noise that was smoothed by a kernel along the ``bands``, and by one along both axes of the ``pixels``.

    ``duplicated`` is the share of rows and of columns that repeat their neighbour's noise, as after resampling to the
    nearest neighbour.
    """

    sigma: Level
    bands: tuple[float, ...] = (1,)
    pixels: tuple[float, ...] = (1,)
    duplicated: float = 0.0

    def __post_init__(self) -> None:
        check_range("sigma", self.sigma)
        check_range("duplicated", self.duplicated, largest=1)
        for name in ("bands", "pixels"):
            if np.ndim(kernel := getattr(self, name)) != 1 or not 0 < np.linalg.norm(kernel) < np.inf:
                raise ValueError(f"{name} must be a kernel such as (1, 2, 1), got {kernel}")

    def corrupt(self, cube: np.ndarray, rng: Generator) -> None:
        noise = _smoothed_noise(cube.shape, (self.bands, self.pixels, self.pixels), rng)
        rows, columns = ((np.arange(size) * (1 - self.duplicated)).astype(int) for size in cube.shape[1:])
        cube += rng.uniform(*ends(self.sigma), (len(cube), 1, 1)) * noise[:, rows[:, None], columns]


@dataclass(frozen=True)
class JunkBands(NoiseModel):
    """White noise that drowns ``runs`` runs of ``length`` bands, as where the atmosphere is opaque."""

    sigma: float = 1.0
    runs: int = 2
    length: int = 8

    def __post_init__(self) -> None:
        check_number("sigma", self.sigma)
        check_count("runs", self.runs)
        check_count("length", self.length)

    def corrupt(self, cube: np.ndarray, rng: Generator) -> None:
        for part in np.array_split(cube, self.runs):
            run = part[rng.integers(max(len(part) - self.length, 0) + 1) :][: self.length]
            run += self.sigma * rng.standard_normal(run.shape, np.float32)


@dataclass(frozen=True)
class Clipped(NoiseModel):
    """Cuts the values to [0, 1] as a camera does, and rounds them to ``bits`` if given."""

    bits: int | None = None

    def __post_init__(self) -> None:
        if self.bits is not None:
            check_count("bits", self.bits)

    def corrupt(self, cube: np.ndarray, rng: Generator) -> None:
        cube.clip(0, 1, out=cube)
        if self.bits is not None:
            cube[:] = (cube * (2**self.bits - 1)).round() / (2**self.bits - 1)
