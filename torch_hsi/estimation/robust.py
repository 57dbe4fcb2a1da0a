"""Samples of a cube, and spreads that outliers do not move."""

import math

import torch
from torch import Tensor

from ..ops.differences import BANDS
from ..ops.portable import median

_MAD_TO_SIGMA = 1.4826
MEDIAN_CHI_SQUARED = 0.455
_VARIANCE_ERROR = 1.85  # the relative error of a pixel's variance, times the root of the band count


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


def pixel_variance(score: Tensor, weight: Tensor) -> Tensor:
    """``(1, height, width)``: the variance of a pixel's errors, from their squares. A few impulses hardly raise it.

    It inverts the mean of ``1 / (1 + score)`` for Gaussian errors, to within 5%. A median would cost 30 times as much.
    """
    inverse = (weight.sum(BANDS, keepdim=True) + 1e-3) / ((weight / (1 + score)).sum(BANDS, keepdim=True) + 1e-3)
    return (inverse - 1) * (math.pi / 2 * inverse - 0.5)


def misfit_limit(variance: Tensor, bands: int) -> Tensor:
    """The :func:`pixel_variance` beyond which a pixel plainly fits worse than the typical one."""
    typical = variance.masked_fill(variance <= 0, torch.nan).nanmedian().nan_to_num(1).clamp_min(1)
    return typical * math.exp(3 * _VARIANCE_ERROR / bands**0.5)


def pixel_misfit(score: Tensor, weight: Tensor, limit: Tensor | None = None) -> Tensor:
    """At least 1: by what factor each pixel's squared errors exceed the ``limit``, by default that of these pixels."""
    variance = pixel_variance(score, weight)
    return (variance / (misfit_limit(variance, len(score)) if limit is None else limit)).clamp_min(1)
