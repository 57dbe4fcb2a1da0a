"""Pixels of a large cube that are like nothing in its sample: targets, flames, glint."""

from collections.abc import Callable

import torch
from torch import Tensor

from ...estimation.robust import MEDIAN_CHI_SQUARED
from ...ops.differences import BANDS
from ...ops.filters import median_of, mirrored
from ...ops.masks import as_numbers, has_any, indicator
from .state import Beliefs, Measured

_PLAIN_MISFIT, _STANDARD_ERRORS, _FEWEST_REJECTED = 2.0, 5.0, 2.5
_WIDEST_SPIKE, _SPIKE = 4, 5.0


def with_strangers(cube: Measured, beliefs: Beliefs, rejected: Tensor, fit: Callable[[Tensor], Tensor]) -> Beliefs:
    """The sample's subspace cannot judge them, so all their values are trusted, apart from narrow spikes.

    Args:
        rejected: ``(1, height, width)``: how many values of each pixel the subspace contradicts.
        fit: The scene's estimate of spectra ``(bands, 1, pixels)``.
    """
    outliers, usual = beliefs.outliers, rejected.sum() / cube.present.sum().clamp_min(1)
    is_strange = (outliers.misfit > _PLAIN_MISFIT) | (
        rejected > usual + _STANDARD_ERRORS * usual.sqrt() + _FEWEST_REJECTED
    )
    if not has_any(is_strange):
        return beliefs
    pixels = is_strange.flatten().nonzero()[:, 0]
    parts = cube.values, cube.usable, beliefs.residual, outliers.inlier
    values, usable, residual, inlier = (part.flatten(1)[:, None, pixels] for part in parts)
    weight = as_numbers(usable, values)
    with torch.no_grad():
        filled = values - residual * (1 - weight)
        score = (filled - fit(filled)).square() * weight / beliefs.residual_variance
        window = mirrored(score, BANDS, _WIDEST_SPIKE)
        around = median_of([window[shift : shift + len(score)] for shift in range(2 * _WIDEST_SPIKE + 1)])
        around = torch.maximum(around, score.median(BANDS).values).clamp_min(MEDIAN_CHI_SQUARED) / MEDIAN_CHI_SQUARED
        trusted = torch.maximum(inlier, weight * indicator(torch.lt, score, _SPIKE**2 * around))
    # A cut value may be an impulse, which the rounds can tell better.
    band, _, pixel = (trusted * cube.exact.flatten(1)[:, None, pixels]).nonzero().T
    if not len(band):
        return beliefs
    places = band * cube.present.numel() + pixels[pixel]
    inlier = outliers.inlier.flatten().index_fill_(0, places, 1).view_as(cube.values)
    return beliefs._replace(outliers=outliers._replace(inlier=inlier, trust=inlier, rescued=places))
