"""What generated scenes are made of: spectra, textures and maps of materials."""

import numpy as np
from numpy.random import Generator

from ..checks import check_count


def checked_generator(bands: int, height: int, width: int, materials: int, seed: int) -> Generator:
    for name, value in (("bands", bands), ("height", height), ("width", width), ("materials", materials)):
        check_count(name, value)
    return np.random.default_rng(check_count("seed", seed, least=0))


def add_bright_targets(cube: np.ndarray, position: np.ndarray, rng: Generator) -> None:
    """Cars and roofs a few pixels wide, each with its own spectrum."""
    _, height, width = cube.shape
    for _ in range(int(rng.uniform(0, 6) * height * width / 4096) + 1):
        row, column, radius = rng.integers(height), rng.integers(width), rng.uniform(0.6, 1.6)
        rows, columns = slice(max(row - 4, 0), min(row + 5, height)), slice(max(column - 4, 0), min(column + 5, width))
        down, across = np.ogrid[rows, columns]
        spot = np.exp(-((down - row) ** 2 + (across - column) ** 2) / (2 * radius**2))
        cube[:, rows, columns] += rng.uniform(0.5, 2.5) * endmember(position, rng)[:, None, None] * spot


def wiggle(position: np.ndarray, length: float, rng: Generator) -> np.ndarray:
    """A smooth random curve of about unit size that turns every ``length``."""
    frequency, phase = rng.normal(0, 1 / length, 8), rng.uniform(0, 2 * np.pi, 8)
    return np.cos(position[:, None] * frequency + phase).sum(1) / 2


def endmember(position: np.ndarray, rng: Generator) -> np.ndarray:
    logarithm = rng.uniform(0.15, 0.5) * wiggle(position, 0.3, rng)
    if rng.random() < 0.4:  # like the red edge of vegetation
        logarithm += rng.uniform(0.3, 0.9) * np.tanh((position - rng.uniform(0.15, 0.7)) / rng.uniform(0.01, 0.04))
    for _ in range(rng.integers(1, 5)):
        centre, breadth = rng.random(), rng.uniform(0.012, 0.07)
        logarithm -= rng.uniform(0.03, 0.4) * np.exp(-0.5 * ((position - centre) / breadth) ** 2)
    return rng.uniform(0.15, 1.0) * np.exp(logarithm - logarithm.mean())


def texture(height: int, width: int, smoothness: float, rng: Generator) -> np.ndarray:
    """A unit random field whose amplitude falls as frequency to the power ``-smoothness``."""
    frequency = np.hypot(np.fft.fftfreq(height + 8)[:, None], np.fft.rfftfreq(width + 8))
    white = np.fft.rfft2(rng.standard_normal((height + 8, width + 8)))
    field = np.fft.irfft2(white / (frequency + 0.015) ** smoothness, (height + 8, width + 8))
    return ((field - field.mean()) / field.std())[:height, :width]


def abundances(materials: int, height: int, width: int, rng: Generator) -> np.ndarray:
    """Winding natural boundaries, with fields, buildings and roads laid over them."""
    scores = np.stack([texture(height, width, rng.uniform(1.6, 2.6), rng) for _ in range(materials)])
    scores += rng.normal(0, 0.5, (materials, 1, 1))
    for _ in range(int(rng.uniform(1, 12) * height * width / 4096) + 1):
        row, column, angle = rng.integers(height), rng.integers(width), rng.uniform(0, np.pi)
        length, breadth = (rng.uniform(15, 45), rng.uniform(0.6, 2)) if rng.random() < 0.25 else rng.uniform(1, 10, 2)
        rows, columns = (
            slice(max(row - 48, 0), min(row + 48, height)),
            slice(max(column - 48, 0), min(column + 48, width)),
        )
        down, across = np.ogrid[rows, columns]
        along = (down - row) * np.cos(angle) + (across - column) * np.sin(angle)
        aside = (across - column) * np.cos(angle) - (down - row) * np.sin(angle)
        cover = np.clip(np.minimum(length - np.abs(along), breadth - np.abs(aside)) + 0.5, 0, 1)
        scores[:, rows, columns] *= 1 - cover
        scores[rng.integers(materials), rows, columns] += 2 * cover
    grain = np.stack([texture(height, width, 0.8, rng) for _ in range(materials)])
    weights = np.exp(rng.uniform(2, 6) * (scores - scores.max(0)) + rng.uniform(0.2, 1) * grain)
    return weights / weights.sum(0)
