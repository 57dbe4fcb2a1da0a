"""A first estimate that assumes nothing about the shape of a spectrum."""

import torch
from torch import Tensor

from ...estimation.lines import without_lines
from ...estimation.regression import innovation_filter, regressor_blocks
from ...estimation.robust import pixel_misfit, robust_scale, sampled
from ...ops.differences import BANDS, HEIGHT, IMAGE, WIDTH
from ...ops.filters import fill_missing, median_of_five, mirrored
from ...ops.masks import indicator
from ...ops.portable import median
from ...ops.spectrum import precise_gram
from .gaussian import Gaussian
from .outliers import Outliers
from .scene import Scene
from .state import Beliefs, Measured
from .stripes import Stripes

_SPATIAL_CUT = 3.0
# Strict at first, since a band with many outliers starts with a poor fit and too wide a spread.
_REGRESSION_CUTS = (1.8, 2.5, 3.5)
_WIDEST_SPIKE = 4
_SAMPLED_PIXELS = 1000


def first_beliefs(cube: Measured) -> Beliefs:
    """From a median across the image, regress each band on the others a few times, with outliers replaced."""
    measured, cube = cube.values, cube._replace(values=fill_missing(cube.values, cube.usable))
    prediction = median_of_five(median_of_five(cube.values, HEIGHT), WIDTH)
    inlier = _inliers(cube, prediction, _SPATIAL_CUT)
    if not cube.has_few_bands:
        cleaned = fill_missing(prediction.lerp(cube.values, inlier), cube.usable)
        pixels = cube.present.sum().clamp_min(1)
        blocks = regressor_blocks(len(cleaned), pixels[None])
        for cut in _REGRESSION_CUTS:
            centred = cleaned - (cleaned * cube.present).sum(IMAGE, keepdim=True) / pixels
            evidence = without_lines(centred, cube.present, 0).flatten(1)
            innovation = innovation_filter(precise_gram(evidence), blocks).to(centred.dtype) @ centred.flatten(1)
            innovation = innovation.view_as(cleaned)
            prediction = cleaned - innovation + _common_error(innovation, cube.present)
            inlier = _inliers(cube, prediction, cut)
            cleaned = prediction.lerp(cube.values, inlier)
    residual = measured - prediction
    gaussian = Gaussian.first_guess(cube, residual)
    return Beliefs(
        scene=Scene(prediction, torch.zeros_like(residual[:, :1, :1]), "start"),
        stripes=Stripes.first_guess(cube, prediction, gaussian.variance),
        gaussian=gaussian,
        outliers=Outliers.first_guess(cube, prediction, inlier),
        residual=residual,
    )


def _common_error(innovation: Tensor, present: Tensor) -> Tensor:
    """A strip that the regression does not fit drags the bands' means, and so puts every other pixel off."""
    sample = sampled(innovation, _SAMPLED_PIXELS)
    present = sampled(present, _SAMPLED_PIXELS).expand_as(sample)
    middle = median(sample.masked_fill(~present, torch.nan), -1, keepdim=True).nan_to_num(0)
    return (middle * (2 * middle.abs() > robust_scale((sample - middle).abs(), present)))[..., None]


@torch.no_grad()
def _inliers(cube: Measured, prediction: Tensor, cut: float) -> Tensor:
    """An error that the pixel's other bands or the band's neighbours share is the prediction's, not an outlier."""
    weight = cube.weight
    distance = (cube.values - prediction).abs() * weight
    scale = robust_scale(sampled(distance, _SAMPLED_PIXELS), sampled(cube.exact, _SAMPLED_PIXELS))[..., None]
    # A rough prediction errs alike in all bands. Judged by their own noise, the quiet ones alone would be replaced.
    spread = sampled(prediction, _SAMPLED_PIXELS).std(-1, keepdim=True, correction=0)[..., None] + 1e-12
    scale = torch.maximum(torch.maximum(scale, cube.step / 2), spread * (scale / spread).median())
    score = (distance / scale.masked_fill(scale == 0, torch.inf)).square()
    far = indicator(torch.gt, score, cut**2 * pixel_misfit(score, weight))
    if not cube.has_few_bands:
        # Over the running median, which is to say over most of the window
        window, level = mirrored(score, BANDS, _WIDEST_SPIKE), score / cut**2
        smaller = torch.zeros_like(far)
        for shift in range(2 * _WIDEST_SPIKE + 1):
            smaller += indicator(torch.lt, window.narrow(BANDS, shift, len(score)), level)
        far *= indicator(torch.gt, smaller, _WIDEST_SPIKE)
    return weight * (1 - far)
