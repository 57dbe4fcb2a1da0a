"""The scene from each pixel's own spectrum."""

import torch
from torch import Tensor

from ...ops.differences import BANDS
from ...ops.masks import as_numbers, indicator
from .scene import LARGEST_LEVERAGE, Scene
from .state import Beliefs, Measured
from .whitened import Whitened, through

_HEAVY_TAIL = 8  # degrees of freedom of the Student's t that two fits of a pixel are compared by


def filter_spectra(cube: Measured, beliefs: Beliefs) -> Beliefs:
    """The residual is from the other bands alone, so no value vouches for itself.

    Values that were rejected together would keep each other out. So each pixel is also fitted with all of them back,
    and the better fit stands.
    """
    whitened = Whitened.of(cube, beliefs)
    wiener, mean = whitened.wiener(), whitened.mean
    leverage = whitened.subspace.wiener.diagonal()[:, None, None].clamp_max(LARGEST_LEVERAGE)
    reach, precision = 1 / (1 - leverage), 1 / (_HEAVY_TAIL * beliefs.gaussian.variance.detach())

    def fitted(values: Tensor, trust: Tensor, usable: Tensor, *parts: Tensor) -> tuple[Tensor, Tensor]:
        observed, weight = (parts[0] - parts[1]).sub_(parts[2]), as_numbers(usable, values)
        clean = through(wiener, values - mean, mean)
        residual = observed - torch.lerp(values, clean, reach)
        returned = (observed - values) * indicator(torch.gt, weight - trust, 0.5)
        change = through(wiener, returned)
        gained = torch.lerp(returned, change, reach)
        weight *= precision
        first, second = (fit.detach().square().mul_(weight).add_(1) for fit in (residual, residual - gained))
        better = indicator(torch.lt, second.div_(first).log_().sum(BANDS), 0)
        return clean.addcmul(change, better), residual.addcmul(gained, -better)

    arguments = beliefs.outliers.trust, cube.usable, *beliefs.observed_parts(cube)
    clean, residual = whitened.values.map(fitted, *arguments, into=cube.spare(beliefs.scene.clean, beliefs.residual))
    outside = whitened.to_units(whitened.from_units(whitened.subspace.outside()))
    return beliefs._replace(scene=Scene(clean, leverage, "spectra", outside), residual=residual)
