"""Impulses and spikes: single values that the rest of their spectrum contradicts."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...estimation.coherence import clustered_outliers
from ...estimation.regression import QUICK_SAMPLE
from ...estimation.robust import pixel_misfit, sampled
from ...ops.differences import IMAGE
from .state import Beliefs, Measured

_BINS = 16
_LARGEST_SHARE, _IMPOSSIBLE = 0.45, -6.0


class Outliers(NamedTuple):
    inlier: Tensor
    """Each value's chance of being no outlier; zero where it is not usable."""
    rescued: Tensor
    """A mask of outliers that lie so close together that they are taken for signal."""
    misfit: Tensor
    """``(1, height, width)``, at least 1: the residual's variance across a pixel's spectrum, over the expected."""
    share: Tensor
    """``(bands, 1, 1)``."""
    density: Tensor
    """Of the values that outliers take, in each bin."""
    bins: Tensor
    """Each value's bin. They span twice the bands' typical range, and the end bins take all beyond."""
    bin_width: Tensor
    thinning: Tensor
    """Beyond the bins, the logarithm of how much thinner outliers lie. Else a loud band's tails would pass for them."""

    @staticmethod
    def first_guess(cube: Measured, clean: Tensor, inlier: Tensor) -> "Outliers":
        sample = sampled(clean, QUICK_SAMPLE)
        low, high = sample.amin(-1).median(), sample.amax(-1).median()
        width = 2 * (high - low).clamp_min(1e-6) / _BINS
        place = (cube.values - (low + high) / 2) / width + (_BINS + 1) / 2
        return Outliers(
            inlier=inlier,
            rescued=torch.zeros_like(cube.usable),
            misfit=torch.ones_like(clean[:1]),
            share=_share(inlier, cube.weight - inlier).clamp_min(0.002),
            density=(1 / (_BINS * width)).expand(_BINS),
            # Narrow indices save a copy of the cube, but the backward pass of torch 2.6 refuses them.
            bins=place.detach().clamp(0, _BINS - 1).to(torch.long if place.requires_grad else torch.int).flatten(),
            bin_width=width,
            thinning=2 * torch.log1p((place - place.clamp(0, _BINS)).abs()),
        )

    @staticmethod
    def refit(cube: Measured, beliefs: Beliefs) -> Beliefs:
        """A step of expectation-maximisation.

        A pixel that fits badly in most bands is a rare material, so its values are judged against that misfit.
        """
        earlier = beliefs.outliers
        # However quiet the band, a value one count off is no outlier.
        variance = torch.maximum(beliefs.gaussian.variance * beliefs.gaussian.relative, cube.step.square() / 4)
        score = beliefs.residual.square() / variance
        misfit = pixel_misfit(score, cube.usable)
        odds = -torch.logit(earlier.share) - torch.log(2 * math.pi * variance * misfit) / 2
        odds = odds - earlier.density.log().index_select(0, earlier.bins).view_as(score) + earlier.thinning
        odds = torch.addcdiv(odds, score, misfit, value=-0.5)
        if cube.cut is not None and beliefs.clipping is not None:
            chance = beliefs.clipping.log_chance
            odds = torch.where(cube.cut == 0, odds, chance - _impulses_at_ends(cube, cube.cut, earlier, chance).logit())
        inlier = torch.sigmoid(odds.clamp_min(-40)) * cube.weight
        outlier = cube.weight - inlier if cube.cut is None else (cube.weight - inlier) * (cube.cut == 0)

        histogram = outlier.new_zeros(_BINS).index_add(0, earlier.bins, outlier.flatten())
        histogram = histogram + (0.02 * histogram.sum() + 100) / _BINS
        density = histogram / (earlier.bin_width * histogram.sum())
        return beliefs._replace(
            outliers=earlier._replace(inlier=inlier, misfit=misfit, share=_share(inlier, outlier), density=density)
        )

    @staticmethod
    def rescue(cube: Measured, beliefs: Beliefs) -> Beliefs:
        rescued = clustered_outliers(beliefs.residual, cube.weight - beliefs.outliers.inlier, cube.weight)
        return beliefs._replace(outliers=beliefs.outliers._replace(rescued=rescued | beliefs.outliers.rescued))

    @property
    def trust(self) -> Tensor:
        """How far each value counts as a measurement of the scene."""
        return self.inlier.masked_fill(self.rescued, 1)


def _share(inlier: Tensor, outlier: Tensor) -> Tensor:
    inliers, outliers = inlier.sum(IMAGE, keepdim=True), outlier.sum(IMAGE, keepdim=True)
    return ((outliers + 0.1) / (outliers + inliers + 1)).clamp_max(_LARGEST_SHARE)


def _impulses_at_ends(cube: Measured, cut: Tensor, outliers: Outliers, log_chance: Tensor) -> Tensor:
    """The share of values that impulses set to a band's lowest or highest.

    Most of a dark band's would fit either account. So the rate is that of the other outliers, which for salt and
    pepper is the same, or that of the values at this end which cannot have been cut.
    """
    total, outlier = cube.weight.sum(IMAGE, keepdim=True) + 1, cube.weight - outliers.inlier
    others = [(outlier * (cut != side)).sum(IMAGE, keepdim=True) / total for side in (-1, 1)]
    impossible = cube.usable & (log_chance < _IMPOSSIBLE)
    low, high = ((impossible & (cut == side)).sum(IMAGE, keepdim=True) / total for side in (-1, 1))
    return torch.maximum(torch.minimum(*others), torch.where(cut < 0, low, high)).clamp(1e-3, _LARGEST_SHARE)
