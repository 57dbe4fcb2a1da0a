"""Outliers that lie together. Impulses fall independently, so these are signal."""

import torch
from torch import Tensor

from ..ops.differences import BANDS, HEIGHT, IMAGE
from ..ops.masks import as_numbers
from ..ops.parts import in_parts
from .windows import around, as_centres, places_beyond, window_sum

# (side in pixels, length in bands)
_WINDOWS = ((3, 1), (3, 3), (1, 9), (5, 1))
_LARGEST_EXCESS = 0.8  # of the logarithm
_LEVELS = 4  # an outlier's chance is counted in quarters, so that a window's sum fits a byte


def _surprise(count: Tensor, expected: Tensor, size: int) -> Tensor:
    """Minus the logarithm of Chernoff's bound on so many of ``size`` independent values being hit."""
    spared = (size - count).clamp_min(0)
    exponent = torch.xlogy(count, count / (expected + 1e-3)) + torch.xlogy(spared, spared / (size - expected + 1e-3))
    return exponent * (count > expected)


def _counted(residual: Tensor, inlier: Tensor, usable: Tensor) -> tuple[Tensor, ...]:
    weight = as_numbers(usable, residual)
    outlier = weight - inlier
    signed = outlier.copysign(residual)
    totals = torch.stack([x.sum(-1, keepdim=True) for x in (weight, outlier, signed)])
    return signed.mul_(_LEVELS).round_().to(torch.int8), outlier.sum(BANDS, keepdim=True), totals


@torch.no_grad()
def clustered_outliers(residual: Tensor, inlier: Tensor, usable: Tensor) -> Tensor | None:
    """The flat places of those that fill a small window with one sign, or crowd one pixel's spectrum, if any do."""
    if residual.is_meta:
        return None
    residual, inlier, bands, shape = residual.detach(), inlier.detach(), len(residual), residual.shape
    signed, count, totals = in_parts(HEIGHT, _counted, residual, inlier, usable)
    total, outliers, leaning = totals.sum(IMAGE, keepdim=True)
    rate, lean = outliers / total.clamp_min(1), leaning / total.clamp_min(1)
    row, column = ((count > max(1.5, bands / 4)) & (_surprise(count, rate.sum(BANDS), bands) > 7))[0].nonzero().T
    band, pixel = (signed[:, row, column].abs() > _LEVELS // 2).nonzero().T
    found = [(band * shape[1] + row[pixel]) * shape[2] + column[pixel]]

    sums = {(1, 1): signed}
    for side, length in _WINDOWS:
        size = side * side * length
        # Of the more frequent sign
        expected = window_sum((rate + lean.abs()) / 2, 1, length) * side * side
        counts = torch.arange(size + 1, dtype=rate.dtype, device=rate.device)
        too_few = (_surprise(counts, expected, size) <= 15).sum(-1, keepdim=True) - 0.5
        sums[side, length] = window_sum(sums[side, 1], 1, length) if length > 1 else window_sum(signed, side, 1)
        centres = places_beyond(sums[side, length], (_LEVELS * too_few.clamp_min(0.65 * size)).to(torch.int8))
        for at, _ in around(centres, side, length, shape):
            sign = sums[side, length].flatten()[at[:, size // 2, None]].sign()
            members = at[signed.flatten()[at] * sign > _LEVELS // 2].unique()
            found.append(members if side == 1 else members[_is_alike(members, residual, signed)])
    at = torch.cat(found)
    return at.unique() if len(at) else None


def _is_alike(places: Tensor, residual: Tensor, signed: Tensor) -> Tensor:
    """An impulse inside a patch of signal is far larger than the outliers around it."""
    alike = []
    for at, inside in around(as_centres(places, residual.shape), 5, 1, residual.shape):
        outlier, size_of = signed.flatten()[at].abs() * inside, residual.flatten()[at].abs().clamp_min(1e-12).log()
        alike.append((size_of[:, 12] - _LARGEST_EXCESS) * outlier.sum(1) < (outlier * size_of).sum(1))
    return torch.cat(alike)
