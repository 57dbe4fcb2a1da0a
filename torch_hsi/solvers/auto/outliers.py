"""Impulses and spikes: single values that the rest of their spectrum contradicts."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...estimation.clusters import clustered_outliers
from ...estimation.regression import QUICK_SAMPLE
from ...estimation.robust import misfit_limit, pixel_misfit, pixel_variance, sampled
from ...ops.differences import HEIGHT, IMAGE
from ...ops.masks import as_numbers, indicator
from ...ops.parts import in_parts
from .state import Beliefs, Cut, Measured

_BINS, _OUTER_BINS = 16, 4096
_LARGEST_SHARE, _IMPOSSIBLE = 0.45, -6.0


class Outliers(NamedTuple):
    inlier: Tensor
    """Each value's chance of being no outlier; zero where it is not usable."""
    trust: Tensor
    """How far each value counts as a measurement of the scene: that chance, or 1 if it was rescued."""
    rescued: Tensor | None
    """Rising places in the flattened cube, of outliers that lie so close together that they are taken for signal."""
    misfit: Tensor
    """``(1, height, width)``, at least 1: the residual's variance across a pixel's spectrum, over the expected."""
    share: Tensor
    """``(bands, 1, 1)``."""
    density: Tensor
    """Of the values that outliers take, in each bin. The bins span twice the bands' typical range."""
    middle: Tensor
    bin_width: Tensor
    others: Tensor | None = None
    """In a cube with cut values: each band's share of outliers, without those at the end that has more."""

    @staticmethod
    def first_guess(cube: Measured, clean: Tensor, inlier: Tensor) -> "Outliers":
        sample = sampled(clean, QUICK_SAMPLE)
        low, high = sample.amin(-1).median(), sample.amax(-1).median()
        width = 2 * (high - low).clamp_min(1e-6) / _BINS
        share = _share(inlier, cube.weight - inlier).clamp_min(0.002)
        density = (1 / (_BINS * width)).expand(_BINS)
        return Outliers(inlier, inlier, None, torch.ones_like(clean[:1]), share, density, (low + high) / 2, width)

    def _bins(self, values: Tensor, outer: int) -> Tensor:
        """Counted from ``outer`` bins below the first."""
        start = (self.middle / self.bin_width).detach() - (_BINS + 1) / 2 - outer
        place = (values.detach() / self.bin_width.detach()).sub_(start).clamp_(0, _BINS + 2 * outer - 1)
        # Narrow indices are quicker, but the backward pass of torch 2.6 refuses them.
        return place.to(torch.long if self.density.requires_grad else torch.int).flatten()

    def _rarity(self) -> Tensor:
        """Minus the log density. It thins out beyond the bins, or a loud band's tails would pass for outliers."""
        place = torch.arange(-_OUTER_BINS, _BINS + _OUTER_BINS, device=self.density.device)
        inner = place.clamp(0, _BINS - 1)
        return 2 * torch.log1p(((place - inner).abs().to(self.density.dtype) - 0.5).relu()) - self.density.log()[inner]

    def with_inlier(self, inlier: Tensor, rescued: Tensor | None) -> "Outliers":
        trust = inlier
        if rescued is not None:
            trust = inlier.flatten().index_fill(0, rescued, 1).view(inlier.shape)
        return self._replace(inlier=inlier, trust=trust, rescued=rescued)

    def plain_inlier(self, rows: slice = slice(None)) -> Tensor:
        """``inlier``, but zero where a value is trusted only because it was rescued."""
        inlier = self.inlier[:, rows]
        return inlier if self.rescued is None else inlier * indicator(torch.eq, inlier, self.trust[:, rows])

    @staticmethod
    def refit(cube: Measured, beliefs: Beliefs) -> Beliefs:
        """A step of expectation-maximisation.

        A pixel that fits badly in most bands is a rare material, so its values are judged against that misfit.
        """
        earlier, gaussian, rows = beliefs.outliers, beliefs.gaussian, cube.rows
        residual, clean, rarity = beliefs.residual, beliefs.scene.clean, earlier._rarity()
        # However quiet the band, a value one count off is no outlier.
        least, variance = cube.step.square() / 4, beliefs.residual_variance

        def scored(residual: Tensor, clean: Tensor, usable: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            relative = torch.maximum(gaussian.relative(clean), least / variance)
            return (residual * variance.rsqrt()).square() / relative, as_numbers(usable, residual), relative

        fitted = scored(*(x[:, rows] for x in (residual, clean, cube.usable)))
        limit = misfit_limit(pixel_variance(*fitted[:2]), len(clean))
        prior = -torch.logit(earlier.share) - torch.log(2 * math.pi * torch.maximum(variance, least)) / 2

        def judged(residual: Tensor, clean: Tensor, usable: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
            score, weight, relative = scored(residual, clean, usable)
            misfit = pixel_misfit(score, weight, limit)
            odds = rarity.index_select(0, earlier._bins(values, _OUTER_BINS)).view_as(score)
            odds = odds.add_(prior).sub_((relative * misfit).log(), alpha=0.5).addcmul_(score, -0.5 / misfit)
            return torch.sigmoid(odds.clamp_min(-40)) * weight, misfit

        others = earlier.others if beliefs.scene.source == "sample" else None
        if others is None and cube.cut is not None:
            others = _other_outliers(cube, cube.cut, earlier.inlier)
        inlier, misfit = in_parts(
            HEIGHT, judged, residual, clean, cube.usable, cube.values, into=cube.spare(earlier.inlier)
        )
        if cube.cut is not None and others is not None and beliefs.clipping is not None:
            chance = beliefs.clipping.log_chance
            odds = chance - _impulses_at_ends(cube, cube.cut, others, chance).logit()
            inlier.view(-1).index_copy_(0, cube.cut.at, torch.sigmoid(odds.clamp_min(-40)))
        outlier = (fitted[1] - inlier[:, rows]) * as_numbers(cube.exact[:, rows], inlier)

        histogram = outlier.new_zeros(_BINS).index_add(0, earlier._bins(cube.values[:, rows], 0), outlier.flatten())
        histogram = histogram + (0.02 * histogram.sum() + 100) / _BINS
        density = histogram / (earlier.bin_width * histogram.sum())
        outliers = earlier._replace(
            misfit=misfit, share=_share(inlier[:, rows], outlier), density=density, others=others
        )
        return beliefs._replace(outliers=outliers.with_inlier(inlier, earlier.rescued))

    @staticmethod
    def rescue(cube: Measured, beliefs: Beliefs) -> Beliefs:
        earlier = beliefs.outliers
        rescued = clustered_outliers(beliefs.residual, earlier.inlier, cube.usable)
        if rescued is None:
            return beliefs
        rescued = rescued if earlier.rescued is None else torch.cat([rescued, earlier.rescued]).unique()
        return beliefs._replace(outliers=earlier.with_inlier(earlier.inlier, rescued))


def _share(inlier: Tensor, outlier: Tensor) -> Tensor:
    inliers, outliers = inlier.sum(IMAGE, keepdim=True), outlier.sum(IMAGE, keepdim=True)
    return ((outliers + 0.1) / (outliers + inliers + 1)).clamp_max(_LARGEST_SHARE)


def _other_outliers(cube: Measured, cut: Cut, inlier: Tensor) -> Tensor:
    outlier, bands = 1 - cut.taken(inlier), len(inlier)
    at_ends = (cut.totals(outlier * (cut.side == side), bands) for side in (-1, 1))
    return (cube.totals - inlier.sum(IMAGE, keepdim=True) - torch.maximum(*at_ends)) / (cube.totals + 1)


def _impulses_at_ends(cube: Measured, cut: Cut, others: Tensor, log_chance: Tensor) -> Tensor:
    """For each cut value, the share of values that impulses set to its end of its band.

    Most of a dark band's would fit either account. So the rate is that of the ``others``, which for salt and pepper is
    the same, or that of the values at this end which cannot have been cut.
    """
    ends = [(cut.side == side).to(others.dtype) for side in (-1, 1)]
    low, high = (
        cut.each(cut.totals(end * (log_chance < _IMPOSSIBLE), len(others)) / (cube.totals + 1)) for end in ends
    )
    return torch.maximum(cut.each(others), low * ends[0] + high * ends[1]).clamp(1e-3, _LARGEST_SHARE)
