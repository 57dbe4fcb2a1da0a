"""Synthetic scenes: mixtures of smooth spectra with absorption features, over textured regions with edges."""

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from .ground import abundances, add_bright_targets, checked_generator, endmember, texture, wiggle


def synthetic_scene(
    bands: int = 100, height: int = 96, width: int = 96, *, materials: int = 8, seed: int = 0
) -> Tensor:
    """A clean float32 cube ``(bands, height, width)`` in which each band spans [0, 1].

    >>> synthetic_scene(20, 32, 48, seed=1).shape
    torch.Size([20, 32, 48])
    """
    rng = checked_generator(bands, height, width, materials, seed)
    position = _band_positions(bands, rng)
    spectra = np.stack([endmember(position, rng) for _ in range(materials)], 1)
    shares = abundances(materials, height, width, rng)
    shading = np.exp(rng.uniform(0.05, 0.3) * texture(height, width, rng.uniform(0.6, 1.5), rng))
    cube = spectra.astype(np.float32) @ (shares * shading).reshape(materials, -1).astype(np.float32)

    # No material has quite one spectrum: ever weaker variations give the slow decay of real singular values.
    variations = np.stack([wiggle(position, 0.3 / (1 + order / 3), rng) / (2 + order) for order in range(12)], 1)
    strengths = np.stack([texture(height, width, rng.uniform(0.5, 1.3), rng).ravel() for _ in range(12)])
    cube *= 1 + (rng.uniform(0.02, 0.08) * variations).astype(np.float32) @ strengths.astype(np.float32)
    if rng.random() < 0.5:
        add_bright_targets(cube.reshape(bands, height, width), position, rng)
    cube -= cube.min(1, keepdims=True)
    cube /= np.maximum(cube.max(1, keepdims=True), 1e-12)
    return torch.from_numpy(cube.reshape(bands, height, width))


def _band_positions(bands: int, rng: Generator) -> np.ndarray:
    """Positions in [0, 1], with up to two gaps where a sensor's water bands were removed."""
    steps = np.ones(bands)
    steps[rng.integers(bands, size=rng.integers(3))] += 0.06 * bands
    return np.cumsum(steps) / steps.sum()
