"""The residual's mean along each line, and the variance of its error."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...estimation.lines import across
from ...ops.differences import BANDS, IMAGE
from ...ops.parts import in_parts
from ...ops.portable import median
from .gaussian import Gaussian
from .state import Beliefs, Measured

SEGMENTS = 4
_MEDIAN_SCATTER = 2.366  # of chi-squared, with one degree of freedom less than the segments
_FEWEST_INLIERS, _PROBED_VALUES = 0.2, 16
_MANY_CUTS = 0.25
_FEWEST_AT_FIRST = 0.75  # of the typical line's, while no stripe has been taken out


class LineSums(NamedTuple):
    totals: Tensor
    """Of the weighted residual in each segment of a line."""
    weights: Tensor
    inliers: Tensor
    """In the whole line."""


def line_sums(beliefs: Beliefs) -> dict[int, LineSums]:
    def of_bands(residual: Tensor, inlier: Tensor, clean: Tensor, *gaussian: Tensor) -> tuple[Tensor, ...]:
        weight = inlier / (Gaussian(*gaussian).relative(clean) * beliefs.outliers.misfit)
        terms, sums = (weight * residual, weight), []
        for along in IMAGE:
            sums += [torch.stack([part.sum(along, True) for part in x.tensor_split(SEGMENTS, along)]) for x in terms]
            sums.append(inlier.sum(along, keepdim=True))
        return tuple(sums)

    found = in_parts(BANDS, of_bands, beliefs.residual, beliefs.outliers.inlier, beliefs.scene.clean, *beliefs.gaussian)
    return dict(zip(IMAGE, (LineSums(*found[:3]), LineSums(*found[3:])), strict=True))


def line_means(
    cube: Measured, beliefs: Beliefs, sums: dict[int, LineSums], along: int, added: Tensor
) -> tuple[Tensor, Tensor]:
    """Once the lines of the other direction have had these offsets ``added``."""
    (totals, weights, inliers), source = sums[along], beliefs.scene.source
    count, crossing = weights.sum(0) + 1e-3, sums[across(along)].weights.sum(0)
    mean = totals.sum(0) / count + (added * crossing).sum(along, True) / (crossing.sum(along, True) + 1e-3)
    # Scene in the residual makes a line's parts disagree, and its mean less certain than white noise would.
    scatter = (totals.square() / (weights + 1e-3)).sum(0) - totals.sum(0).square() / count
    implied = median(scatter, across(along), keepdim=True) / _MEDIAN_SCATTER

    # A line of mostly outliers is a stripe that was missed, or a mistaken one. Its median tells.
    share = inliers / cube.counts[along].clamp_min(1)
    fewest = _FEWEST_INLIERS if source != "sample" else _FEWEST_AT_FIRST * median(share, across(along), True)
    by_median = share < fewest
    if source == "start":  # but among many cut values, a median is the bound's and not the line's
        cut = 0 if cube.cut is None else cube.cut.totals(torch.ones_like(cube.cut.at), len(share))
        by_median = by_median | (cut <= _MANY_CUTS * cube.totals)
    step = 1 if source == "start" else max(1, cube.values.shape[along] // _PROBED_VALUES)
    probes = (x.expand_as(cube.values).unfold(along, 1, step)[..., 0] for x in (beliefs.residual, added, cube.usable))
    mean = torch.where(by_median, _medians(along, by_median, *probes), mean)
    count = torch.where(by_median, cube.counts[along] / (2 * step) + 1e-3, count)
    return mean, torch.maximum(beliefs.residual_variance, implied) / count


def _medians(along: int, wanted: Tensor, *probes: Tensor) -> Tensor:
    """A CPU takes only the ``wanted`` lines, as there it costs nothing to learn which those are."""
    wanted = wanted.squeeze(along)
    lines = wanted.nonzero(as_tuple=True) if wanted.is_cpu else (...,)
    values, added, usable = (x.movedim(along, -1)[lines] for x in probes)
    medians = values.new_zeros(wanted.shape)
    medians[lines] = median((values + added).masked_fill(~usable, torch.nan), -1).nan_to_num(0)
    return medians.unsqueeze(along)
