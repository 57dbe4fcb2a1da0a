"""Samples of a cube, and spreads that outliers do not move."""

import math

import torch
from torch import Tensor

from ..ops.portable import median

_MAD_TO_SIGMA = 1.4826
MEDIAN_CHI_SQUARED = 0.455
_MEDIAN_ERROR = 2.33  # the relative error of that median, times the root of the sample's size


def robust_scale(magnitude: Tensor, usable: Tensor | None = None) -> Tensor:
    """The Gaussian spread that the median of absolute values implies, along the last axis; 0 if none is usable."""
    if usable is None:
        return _MAD_TO_SIGMA * median(magnitude, -1, keepdim=True)
    return _MAD_TO_SIGMA * median(magnitude.masked_fill(~usable, torch.nan), -1, keepdim=True).nan_to_num(0)


def sampled(cube: Tensor, pixels: int) -> Tensor:
    """At least that many evenly spaced pixels, from every column, as a view ``(..., bands, pixels)``."""
    step = max(1, cube.shape[-2] * cube.shape[-1] // pixels)
    while math.gcd(step, cube.shape[-1]) > 1:
        step -= 1
    return cube.flatten(-2)[..., ::step]


def pixel_misfit(score: Tensor, usable: Tensor) -> Tensor:
    """``(1, height, width)``, at least 1: by what factor a pixel's squared errors plainly exceed the typical pixel's.

    It is a median over the bands, so a few impulses do not raise it.
    """
    middle = median(score.masked_fill(~usable, torch.nan), 0, keepdim=True)
    typical = middle.nanmedian().nan_to_num(1).clamp_min(MEDIAN_CHI_SQUARED)
    chance = math.exp(3 * _MEDIAN_ERROR / len(score) ** 0.5)
    return (middle.nan_to_num(0) / (typical * chance)).clamp_min(1)
