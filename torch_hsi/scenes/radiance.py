"""Scenes as an airborne spectrometer records them: sunlight, through the air, in counts."""

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from .ground import abundances, add_bright_targets, checked_generator, endmember, texture, wiggle

_FIRST, _LAST = 0.4, 2.5  # micrometres
_SECOND_RADIATION_CONSTANT, _SUN_KELVIN = 14388, 5778
# Centre and standard deviation in micrometres, and optical depth
_WATER_VAPOUR = (
    (0.72, 0.008, 0.15),
    (0.82, 0.01, 0.2),
    (0.94, 0.018, 1.0),
    (1.135, 0.02, 1.2),
    (1.385, 0.035, 9.0),
    (1.875, 0.048, 10.0),
    (2.6, 0.08, 7.0),
)
_OXYGEN_AND_CARBON_DIOXIDE = (
    (0.687, 0.004, 0.12),
    (0.762, 0.004, 0.7),
    (1.268, 0.007, 0.25),
    (2.008, 0.009, 1.2),
    (2.06, 0.009, 0.5),
)
_DETECTOR_ENDS = (0.68, 1.26, 1.88)
_BANDS_FOR_ONE_VARIATION = 4  # a band averages away what is finer than itself
_BANDS_FOR_ONE_INTERPOLATED = 50


def radiance_scene(
    bands: int = 200, height: int = 96, width: int = 96, *, materials: int = 8, seed: int = 0, noisy: bool = False
) -> Tensor:
    """A float32 cube ``(bands, height, width)`` in counts, with bands evenly spaced from 400 to 2500 nm.

    Its spectra are jagged, some bands are nearly empty or interpolated, and bright roofs stand beside dark water.
    ``noisy`` gives the same scene with a quiet sensor's own noise, rounded to whole counts.

    >>> radiance_scene(50, 32, 48, seed=1).shape
    torch.Size([50, 32, 48])
    """
    rng = checked_generator(bands, height, width, materials, seed)
    wavelength = np.linspace(_FIRST, _LAST, bands)
    reflectance = _reflectance(wavelength, height, width, materials, rng)
    humidity = rng.uniform(0.6, 1.4) * np.exp(0.03 * texture(height, width, 2.0, rng))
    vapour, gases = (_optical_depth(wavelength, lines, rng) for lines in (_WATER_VAPOUR, _OXYGEN_AND_CARBON_DIOXIDE))
    haze = rng.uniform(0.03, 0.1) * (wavelength[:, None, None] / _FIRST) ** -3.5
    counts = _response(wavelength, rng) * np.exp(-vapour * humidity - gases) * (reflectance + haze)

    interpolated = 1 + 2 * rng.permutation((bands - 1) // 2)[: bands // _BANDS_FOR_ONE_INTERPOLATED]
    if noisy:
        counts += np.sqrt(rng.uniform(0.4, 2) ** 2 + rng.uniform(0.003, 0.02) * counts) * rng.normal(size=counts.shape)
    counts[interpolated] = (counts[interpolated - 1] + counts[interpolated + 1]) / 2
    return torch.from_numpy((counts.round() if noisy else counts).astype(np.float32))


def _reflectance(wavelength: np.ndarray, height: int, width: int, materials: int, rng: Generator) -> np.ndarray:
    position = (wavelength - _FIRST) / (_LAST - _FIRST)
    spectra = 0.35 * np.stack([endmember(position, rng) for _ in range(materials)], 1)
    ground = np.tensordot(spectra, abundances(materials, height, width, rng), 1)
    ground *= np.exp(rng.uniform(0.05, 0.25) * texture(height, width, rng.uniform(0.6, 1.5), rng))

    shore = texture(height, width, 2.4, rng)
    wet = np.clip((np.quantile(shore, rng.uniform(0.1, 0.6)) - shore) * 12, 0, 1)
    water = 0.0005 + 0.04 * np.exp(-(((wavelength - 0.5) / 0.15) ** 2))
    ground += wet * (water[:, None, None] - ground)
    for _ in range(int(rng.uniform(1, 5) * height * width / 4096) + 1):
        top, left, tall, wide = rng.integers(height), rng.integers(width), *rng.integers(2, 8, 2)
        roof = endmember(position, rng)
        ground[:, top : top + tall, left : left + wide] = (rng.uniform(0.5, 0.9) * roof / roof.max())[:, None, None]
    add_bright_targets(ground, position, rng)

    # Ever weaker and finer variations keep the singular values falling slowly, far beyond the materials' number.
    orders = range(1 + len(wavelength) // _BANDS_FOR_ONE_VARIATION)
    shapes = np.stack([wiggle(position, 0.3 / (1 + order), rng) / (2 + order) for order in orders], 1)
    strengths = np.stack([texture(height, width, rng.uniform(0.4, 1.3), rng) for _ in orders])
    return ground * np.exp(rng.uniform(0.03, 0.08) * np.tensordot(shapes, strengths, 1))


def _optical_depth(wavelength: np.ndarray, lines: tuple[tuple[float, float, float], ...], rng: Generator) -> np.ndarray:
    """Each absorption is made of lines finer than a band, so its depth jumps from one band to the next."""
    depth = sum(peak * np.exp(-0.5 * ((wavelength - centre) / breadth) ** 2) for centre, breadth, peak in lines)
    return (depth * np.exp(0.25 * rng.normal(size=len(wavelength))))[:, None, None]


def _response(wavelength: np.ndarray, rng: Generator) -> np.ndarray:
    """The counts of a white surface above the air: Planck's law, the sun's own lines, and each detector's gain."""
    sun = wavelength**-5 / np.expm1(_SECOND_RADIATION_CONSTANT / (wavelength * _SUN_KELVIN))
    lines = np.exp(0.03 * rng.normal(size=len(wavelength)))
    gain = np.cumprod(rng.uniform(0.9, 1.8, len(_DETECTOR_ENDS) + 1))[np.searchsorted(_DETECTOR_ENDS, wavelength)]
    return (rng.uniform(5000, 15000) * sun / sun.max() * lines * gain)[:, None, None]
