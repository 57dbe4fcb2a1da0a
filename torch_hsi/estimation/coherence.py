"""Structure in a residual that noise would not make: small targets, plumes, narrow absorption features."""

import torch
from torch import Tensor

from ..ops.differences import BANDS, HEIGHT, WIDTH

# (side in pixels, length in bands), from fine to coarse
_WINDOWS = ((3, 3), (1, 9), (5, 3), (3, 9), (9, 5))
_SIGNIFICANT = 5.5
_SAMPLED_SCORES, _MEDIAN_CHI_SQUARED = 20_000, 0.455


def _window_sum(x: Tensor, side: int, length: int) -> Tensor:
    """Sums over a window centred on each value, cut off at the borders."""
    for dim, size in ((BANDS, length), (HEIGHT, side), (WIDTH, side)):
        total, extent = x.clone() if size > 1 else x, x.shape[dim]
        for shift in range(1, min(size // 2 + 1, extent)):
            total.narrow(dim, shift, extent - shift).add_(x.narrow(dim, 0, extent - shift))
            total.narrow(dim, 0, extent - shift).add_(x.narrow(dim, shift, extent - shift))
        x = total
    return x


def clustered_outliers(residual: Tensor, outlier: Tensor, usable: Tensor) -> Tensor:
    """Outliers that fill most of a small window with one sign. Impulses fall independently, so these are signal."""
    signed = (outlier * residual.sign()).detach()
    rate = outlier.detach().sum((HEIGHT, WIDTH), keepdim=True) / usable.sum((HEIGHT, WIDTH), keepdim=True).clamp_min(1)
    found = torch.zeros_like(residual, dtype=torch.bool)
    for side, length in ((3, 3), (1, 9), (5, 1)):
        size = side * side * length
        count, expected = _window_sum(signed, side, length), _window_sum(rate, 1, length) * side * side
        # Chernoff's bound on so many falling together by chance
        many = count.abs().clamp_min(0.5)
        surprise = many * torch.log(many / (expected + 1e-3)) - many + expected
        centres = count.sign() * ((many > 0.65 * size) & (many > expected) & (surprise > 15))
        found |= _window_sum(centres, side, length) * signed > 0.5
    return found


def coherent_part(residual: Tensor, trust: Tensor, noise: Tensor) -> Tensor:
    """The part of ``residual`` whose mean over some small window is significant.

    Args:
        trust: From 0 for a missing value or an impulse, to 1.
        noise: The variance of the residual, for each band or each value.
    """
    precision = trust / noise
    found = torch.zeros_like(residual)
    for side, length in _WINDOWS:
        weight = _window_sum(precision, side, length) + 1e-6
        total = _window_sum(precision * (residual - found), side, length)
        mean = total / weight
        score = mean * total
        # Correlated noise makes all window means larger than white noise would.
        sample = score.flatten()[:: max(1, score.numel() // _SAMPLED_SCORES) | 1]
        score = score / (sample.median() / _MEDIAN_CHI_SQUARED).clamp_min(1)
        # Of the windows that hold a value, the ones that fit best speak for it.
        vote = torch.relu(score - _SIGNIFICANT**2).clamp_max(1e6) ** 3
        found = found + _window_sum(vote * mean, side, length) / (_window_sum(vote, side, length) + 1000)
    return found
