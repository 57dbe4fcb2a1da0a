"""Values that were cut at black or at saturation. Each only says that the measurement lay beyond it."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...ops.differences import IMAGE
from .state import Beliefs, Measured

_STEPS, _FEWEST_COUNTS = 3, 1.5


class Clipping(NamedTuple):
    excess: Tensor
    """How far beyond its bound each measurement is expected to have been. Zero where it was not cut."""
    log_chance: Tensor
    """Of being cut, for a value that was."""
    variance: Tensor
    """``(bands, 1, 1)``: of the residual, had nothing been cut."""

    @staticmethod
    def refit(cube: Measured, beliefs: Beliefs) -> Beliefs:
        # Where neighbouring bands share the noise, they have told more about a cut value than the scene's estimate can.
        if cube.cut is None or beliefs.correlation is not None:
            return beliefs
        # With noise of about a count, values pile up at the lowest level by rounding alone.
        cut = cube.cut * (beliefs.gaussian.variance > (_FEWEST_COUNTS * cube.step).square())
        none = cube.values.new_zeros(())
        earlier = beliefs.clipping or Clipping(none, none, beliefs.gaussian.variance)
        inlier, residual, variance = beliefs.outliers.inlier, beliefs.residual - earlier.excess, earlier.variance
        count = inlier.sum(IMAGE, keepdim=True) + 1e-3
        is_spectral, shift = beliefs.scene.rank == 0, torch.zeros_like(variance)
        for _ in range(_STEPS if is_spectral else 1):  # expectation-maximisation, of the band's mean too
            spread = variance.sqrt()
            beyond = (-cut * residual / spread).clamp(-6, 6)
            log_chance = torch.special.log_ndtr(beyond)
            mills = torch.exp(-beyond.square() / 2 - log_chance) / math.sqrt(2 * math.pi)
            squared = torch.where(cut == 0, residual.square(), variance * (1 - beyond * mills))
            excess = cut * spread * (beyond + mills)
            if is_spectral:  # after a non-local filter, the residual understates the noise
                step = (
                    (inlier * (residual + excess)).sum(IMAGE, keepdim=True)
                    / count
                    * cut.any(-1, keepdim=True).any(-2, keepdim=True)
                )
                residual, shift = residual - step, shift + step
                variance = (inlier * squared).sum(IMAGE, keepdim=True) / count + beliefs.gaussian.floor
        scene = beliefs.scene._replace(clean=beliefs.scene.clean + shift)
        return beliefs._replace(
            scene=scene, clipping=Clipping(excess, log_chance, variance), residual=residual + excess
        )
