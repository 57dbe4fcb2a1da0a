"""Structure in a residual that noise would not make: small targets, plumes, narrow absorption features."""

import torch
from torch import Tensor

from ..ops.differences import BANDS, HEIGHT, IMAGE, WIDTH
from .robust import MEDIAN_CHI_SQUARED

# (side in pixels, length in bands), from fine to coarse
_WINDOWS = ((3, 3), (1, 9), (5, 3), (3, 9), (9, 5))
_OUTLIER_WINDOWS = ((3, 3), (1, 9), (3, 1), (5, 1))
_SIGNIFICANT, _PLAIN_EXCESS, _SHARED_BY_NEIGHBOURS = 5.5, 4.0, 2.5  # standard errors
_LARGEST_EXCESS = 0.8  # of the logarithm
_SAMPLED_SCORES = 20_000


def _window_sum(x: Tensor, side: int, length: int) -> Tensor:
    """Sums over a window centred on each value, cut off at the borders."""
    for dim, size in ((BANDS, length), (HEIGHT, side), (WIDTH, side)):
        total, extent = x.clone() if size > 1 else x, x.shape[dim]
        for shift in range(1, min(size // 2 + 1, extent)):
            total.narrow(dim, shift, extent - shift).add_(x.narrow(dim, 0, extent - shift))
            total.narrow(dim, 0, extent - shift).add_(x.narrow(dim, shift, extent - shift))
        x = total
    return x


def _surprise(count: Tensor, expected: Tensor, size: int) -> Tensor:
    """Minus the logarithm of Chernoff's bound on so many of ``size`` independent values being hit."""
    spared = (size - count).clamp_min(0)
    exponent = torch.xlogy(count, count / (expected + 1e-3)) + torch.xlogy(spared, spared / (size - expected + 1e-3))
    return exponent * (count > expected)


def clustered_outliers(residual: Tensor, outlier: Tensor, usable: Tensor) -> Tensor:
    """Outliers that fill a small window with one sign, or crowd one pixel's spectrum.

    Impulses fall independently, so these are signal.
    """
    outlier, bands = outlier.detach(), len(outlier)
    signed, total = outlier * residual.detach().sign(), usable.sum(IMAGE, keepdim=True).clamp_min(1)
    rate, lean = (x.sum(IMAGE, keepdim=True) / total for x in (outlier, signed))
    count = outlier.sum(BANDS)
    found = (outlier > 0.5) & (count > max(1.5, bands / 4)) & (_surprise(count, rate.sum(BANDS), bands) > 7)
    # An impulse inside a patch of signal is far larger than the outliers around it.
    size_of = residual.detach().abs().clamp_min(1e-12).log()
    is_alike = (size_of - _LARGEST_EXCESS) * _window_sum(outlier, 5, 1) < _window_sum(outlier * size_of, 5, 1)
    for side, length in _OUTLIER_WINDOWS:
        size = side * side * length
        # Of the more frequent sign
        expected = _window_sum((rate + lean.abs()) / 2, 1, length) * side * side
        counts = torch.arange(size + 1, dtype=rate.dtype, device=rate.device)
        too_few = (_surprise(counts, expected, size) <= 15).sum(-1, keepdim=True) - 0.5
        count = _window_sum(signed, side, length)
        centres = count.sign() * (count.abs() > too_few.clamp_min(0.65 * size))
        found |= (_window_sum(centres, side, length) * signed > 0.5) & (is_alike | (side == 1))
    return found


def excess_share(residual: Tensor, trust: Tensor, noise: Tensor) -> Tensor:
    """``(height, width)``: the share of a pixel's residual that its ``noise`` variance plainly cannot account for."""
    power = (trust * residual.square() / noise).sum(BANDS) / (trust.sum(BANDS) + 1)
    return torch.relu(1 - (1 + _PLAIN_EXCESS * (2 / len(residual)) ** 0.5) / power.clamp_min(1))


def from_neighbours(residual: Tensor, trust: Tensor, noise: Tensor) -> Tensor:
    """What a value's trusted neighbours in its band plainly have in common."""
    count = _window_sum(trust, 3, 1) + 1e-3
    mean = _window_sum(trust * residual, 3, 1) / count
    return mean * torch.relu(1 - _SHARED_BY_NEIGHBOURS**2 * noise / (count * mean.square() + 1e-12))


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
        score = score / (sample.median() / MEDIAN_CHI_SQUARED).clamp_min(1)
        # Of the windows that hold a value, the ones that fit best speak for it.
        vote = torch.relu(score - _SIGNIFICANT**2).clamp_max(1e6) ** 3
        found = found + _window_sum(vote * mean, side, length) / (_window_sum(vote, side, length) + 1000)
    return found
