"""Gaussian noise, whose variance in each band is linear in the signal."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...estimation.regression import QUICK_SAMPLE
from ...estimation.robust import robust_scale, sampled
from ...ops.differences import IMAGE
from ...ops.portable import median
from .state import Beliefs, Measured

# Of the scene's spread. In a cube with less, rounding errors would make every value an outlier.
_LEAST_NOISE = 5e-4


class Gaussian(NamedTuple):
    variance: Tensor
    """``(bands, 1, 1)``: of the residual, at the band's mean signal. It includes the prediction's own error."""
    slope: Tensor
    """Of the variance by the signal, relative to that variance."""
    level: Tensor
    """The mean signal."""
    floor: Tensor

    def relative(self, signal: Tensor) -> Tensor:
        """Each value's variance over its band's."""
        return (self.slope * signal).add_(1 - self.slope * self.level).clamp_min(0.2)

    @staticmethod
    def first_guess(cube: Measured, residual: Tensor) -> "Gaussian":
        spread = robust_scale(sampled(residual, QUICK_SAMPLE).abs(), sampled(cube.exact, QUICK_SAMPLE))
        variance = spread[..., None].square()
        scene = sampled(cube.values, QUICK_SAMPLE)
        scene_spread = robust_scale((scene - median(scene, -1, keepdim=True)).abs())[..., None]
        floor = 1e-6 * variance.mean() + (_LEAST_NOISE * scene_spread).square() + 1e-12
        return Gaussian(variance + floor, torch.zeros_like(variance), torch.zeros_like(variance), floor)

    @staticmethod
    def refit(cube: Measured, beliefs: Beliefs) -> Beliefs:
        if beliefs.scene.source == "sample":  # whose own residual has told more
            return beliefs
        earlier, inlier = beliefs.gaussian, beliefs.outliers.plain_inlier(cube.rows)
        signal, residual = beliefs.scene.clean[:, cube.rows], beliefs.residual[:, cube.rows]
        count = inlier.sum(IMAGE, keepdim=True) + 1e-3
        weighted = inlier * residual.square()
        variance = (weighted.sum(IMAGE, keepdim=True) + 1e-3 * earlier.variance) / count + earlier.floor

        level = (inlier * signal).sum(IMAGE, keepdim=True) / count
        deviation = signal - level
        spread = (inlier * deviation.square()).sum(IMAGE, keepdim=True) + 1e-8
        slope = (weighted * deviation).sum(IMAGE, keepdim=True) / (spread * variance)
        t_squared = slope.square() * spread / 2
        return beliefs._replace(gaussian=Gaussian(variance, slope * t_squared / (t_squared + 9), level, earlier.floor))
