"""Structure in a residual that noise would not make: small targets, plumes, narrow absorption features."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..ops.differences import BANDS, HEIGHT, IMAGE, WIDTH
from ..ops.masks import has_any
from .robust import MEDIAN_CHI_SQUARED, sampled
from .windows import around, as_centres, places_beyond, window_sum

# From fine to coarse: the side in pixels, the length in bands, and whether every centre near a promising one is tried
_WINDOWS = ((3, 3, True), (1, 9, True), (5, 3, True), (3, 9, False), (9, 5, False))
_ABSTAINING = 1000.0
_SIGNIFICANT, _WORTH_A_LOOK, _PLAIN_EXCESS, _SHARED_BY_NEIGHBOURS = 5.5, 5.1, 4.0, 2.5  # standard errors
_SAMPLED_SCORES = 20_000
_POOLED_BANDS = 3


def excess_share(squared: Tensor, trust: Tensor) -> Tensor:
    """``(1, height, width)``: the share of a pixel's residual, ``squared`` over its noise, that plainly is no noise."""
    power = (trust * squared).sum(BANDS, keepdim=True) / (trust.sum(BANDS, keepdim=True) + 1)
    return torch.relu(1 - (1 + _PLAIN_EXCESS * (2 / len(squared)) ** 0.5) / power.clamp_min(1))


def from_neighbours(residual: Tensor, trust: Tensor, noise: Tensor) -> Tensor:
    """What a value's trusted neighbours in its band plainly have in common."""
    count = window_sum(trust, 3, 1) + 1e-3
    mean = window_sum(trust * residual, 3, 1) / count
    return mean * torch.relu(1 - _SHARED_BY_NEIGHBOURS**2 * noise / (count * mean.square() + 1e-12))


def pooled_evidence(residual: Tensor, trust: Tensor, relative: Tensor, noise: Tensor) -> Tensor:
    """Sums over every three bands. Each value adds the variance ``trust / noise``, whatever its ``relative`` noise."""
    return _pooled(residual * trust * relative.rsqrt() / noise)


def add_coherent_(
    found: Tensor, evidence: Tensor, variance: Tensor, taken: Callable[[Tensor], tuple[Tensor, Tensor]]
) -> Tensor:
    """Add to ``found`` what it lacks of a residual, wherever the mean of that over some small window is significant.

    Args:
        evidence: From :func:`pooled_evidence`.
        variance: ``(bands, 1, 1)``: of what each value adds to that.
        taken: The residual and its precision at places in the flattened cube.
    """
    if found.is_meta:
        return found
    shape, flat, tally = found.shape, found.view(-1), None
    for (side, length, _), (centres, inflation, stands_for) in zip(
        _WINDOWS, _screened(evidence, variance, shape), strict=True
    ):
        means, votes = [], []
        for at, inside in around(centres, side, length, shape):
            residual, precision = taken(at)
            total = (precision * inside * (residual - flat[at])).sum(1, keepdim=True)
            means.append(total / ((precision * inside).sum(1, keepdim=True) + 1e-6))
            # Of the windows that hold a value, the ones that fit best speak for it.
            votes.append(stands_for * (means[-1] * total / inflation - _SIGNIFICANT**2).clamp(0, 1e6) ** 3)
        mean, vote = torch.cat(means), torch.cat(votes)
        if has_any(counts := vote[:, 0] > 0):
            tally = torch.empty_like(flat) if tally is None else tally.detach()
            ballots = partial(_ballots, centres[counts], mean[counts], vote[counts], side, length, shape)
            for at, _, _ in ballots():
                tally.index_fill_(0, at.flatten(), _ABSTAINING)
            for at, cast, _ in ballots():
                tally.index_add_(0, at.flatten(), cast.flatten())
            for at, cast, for_mean in ballots():
                flat.index_add_(0, at.flatten(), (cast * for_mean / tally[at]).flatten())
    return found


def _ballots(centres: Tensor, mean: Tensor, vote: Tensor, *window: Any) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    done = 0
    for at, inside in around(centres, *window):
        some, done = slice(done, done + len(at)), done + len(at)
        yield at, vote[some] * inside, mean[some]


def _runs(x: Tensor, dims: tuple[int, ...], count: int) -> Tensor:
    """Sums of ``count`` neighbours along each of ``dims``, or of all where they are fewer."""
    for dim in dims:
        places = max(x.shape[dim] - count + 1, 1)
        first, *others = (x.narrow(dim, shift, places) for shift in range(min(count, x.shape[dim])))
        x = sum(others, first)
    return x


def _pooled(x: Tensor) -> Tensor:
    whole = len(x) // _POOLED_BANDS * _POOLED_BANDS
    pooled = x[:whole].unflatten(0, (-1, _POOLED_BANDS)).sum(1)
    return pooled if whole == len(x) else torch.cat([pooled, x[-_POOLED_BANDS:].sum(0, keepdim=True)])


def _coarse_windows(pooled: Tensor) -> list[Tensor]:
    """Sums over nearly the ``_WINDOWS``, at every third band, and the wide ones at every third pixel."""
    near = _runs(pooled, IMAGE, 3)
    blocks = near[:, ::3, ::3]
    wide = _runs(blocks, IMAGE, 2), _runs(_runs(blocks, IMAGE, 3), (BANDS,), 2)
    return [near, _runs(pooled, (BANDS,), 3), wide[0], _runs(near, (BANDS,), 3), wide[1]]


def _screened(evidence: Tensor, each: Tensor, shape: torch.Size) -> list[tuple[Tensor, Tensor, int]]:
    """For each window: the centres at which it may be significant, by what factor correlated noise raises its scores,
    and how many centres each one stands for.
    """
    variances = _coarse_windows(_pooled(each).expand(-1, min(shape[HEIGHT], 9), min(shape[WIDTH], 9)))
    totals, screened = _coarse_windows(evidence), []
    for (side, length, tries_all), total, variance in zip(_WINDOWS, totals, variances, strict=True):
        variance = variance[:, :1, :1] + 1e-6
        scores = (sampled(total, _SAMPLED_SCORES // len(total) + 1).square() / variance[..., 0]).flatten()
        typical = scores.masked_fill(scores == 0, torch.nan).nanmedian().nan_to_num(0)
        inflation, step = (typical / MEDIAN_CHI_SQUARED).clamp_min(1), 3 if side > 3 else 1
        places = places_beyond(total.detach(), (_WORTH_A_LOOK * (variance * inflation).sqrt()).detach())
        centres = places * places.new_tensor([_POOLED_BANDS, step, step]) + places.new_tensor([length, side, side]) // 2
        if tries_all:
            near = around(centres, step, _POOLED_BANDS, shape)
            centres = as_centres(torch.cat([at[inside] for at, inside in near]), shape)
        screened.append((centres, inflation, 1 if tries_all else _POOLED_BANDS * step**2))
    return screened
