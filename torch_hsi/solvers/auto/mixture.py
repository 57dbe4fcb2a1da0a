"""A model of one cube's noise, refitted to each new residual by expectation-maximisation."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...ops.differences import HEIGHT, WIDTH

IMAGE = (HEIGHT, WIDTH)
_BINS = 16
_LARGEST_OUTLIER_SHARE = 0.45


class ValueBins(NamedTuple):
    """For a histogram of the values that outliers take. It spans twice the bands' typical range; its end bins take
    all beyond."""

    of_value: Tensor
    width: Tensor

    @staticmethod
    def of(cube: Tensor, sample: Tensor) -> "ValueBins":
        """``sample`` is ``(bands, pixels)`` and free of outliers."""
        low, high = sample.amin(-1).median(), sample.amax(-1).median()
        width = 2 * (high - low).clamp_min(1e-6) / _BINS
        index = ((cube - (low + high) / 2) / width + (_BINS + 1) / 2).detach().clamp(0, _BINS - 1).long()
        return ValueBins(index.flatten(), width)


class NoiseMixture(NamedTuple):
    """Each value is an outlier, or carries Gaussian noise whose variance is linear in the signal."""

    variance: Tensor
    """``(bands, 1, 1)``, at the band's mean signal."""
    relative_variance: Tensor
    """For each value, over the band's."""
    outlier_share: Tensor
    """``(bands, 1, 1)``."""
    outlier_density: Tensor
    """For each bin of values."""

    @staticmethod
    def first_guess(variance: Tensor, outlier_share: Tensor, bins: ValueBins) -> "NoiseMixture":
        share = outlier_share.clamp(0.002, _LARGEST_OUTLIER_SHARE)
        return NoiseMixture(variance, torch.ones_like(variance), share, (1 / (_BINS * bins.width)).expand(_BINS))

    def inlier_probability(self, squared: Tensor, bins: ValueBins) -> Tensor:
        variance = self.variance * self.relative_variance
        odds = -torch.logit(self.outlier_share) - torch.log(2 * math.pi * variance) / 2
        odds = odds - self.outlier_density.log().index_select(0, bins.of_value).view_as(squared)
        return torch.sigmoid(torch.addcdiv(odds, squared, variance, value=-0.5).clamp_min(-40))

    def refit(
        self, squared: Tensor, signal: Tensor, inlier: Tensor, outlier: Tensor, bins: ValueBins, floor: Tensor
    ) -> "NoiseMixture":
        """``inlier`` and ``outlier`` are probabilities, and both zero at missing values."""
        count, outliers = inlier.sum(IMAGE, keepdim=True) + 1e-3, outlier.sum(IMAGE, keepdim=True)
        weighted = inlier * squared
        variance = (weighted.sum(IMAGE, keepdim=True) + 1e-3 * self.variance) / count + floor

        deviation = signal - (inlier * signal).sum(IMAGE, keepdim=True) / count
        spread = (inlier * deviation.square()).sum(IMAGE, keepdim=True) + 1e-8
        slope = (weighted * deviation).sum(IMAGE, keepdim=True) / (spread * variance)
        t_squared = slope.square() * spread / 2
        relative = (slope * t_squared / (t_squared + 9) * deviation + 1).clamp_min(0.2)

        histogram = outlier.new_zeros(_BINS).scatter_add(0, bins.of_value, outlier.flatten())
        histogram = histogram + (0.02 * histogram.sum() + 100) / _BINS
        share = ((outliers + 0.1) / (outliers + count + 1)).clamp_max(_LARGEST_OUTLIER_SHARE)
        return NoiseMixture(variance, relative, share, histogram / (bins.width * histogram.sum()))
