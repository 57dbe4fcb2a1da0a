"""Values that were cut at black or at saturation. Each only says that the measurement lay beyond it."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...ops.differences import BANDS, IMAGE
from ...ops.parts import in_parts
from .state import Beliefs, Cut, Measured

_STEPS, _FEWEST_COUNTS = 3, 1.5


class Clipping(NamedTuple):
    values: Tensor
    """The cube's, with each cut one as it is expected to have been."""
    excess: Tensor
    """Of each cut value: how far that is beyond its bound."""
    log_chance: Tensor
    """Of each cut value: of being cut."""
    variance: Tensor
    """``(bands, 1, 1)``: of the residual, had nothing been cut."""

    @staticmethod
    def first_guess(cube: Measured, variance: Tensor) -> "Clipping":
        none = cube.values.new_zeros(0 if cube.cut is None else len(cube.cut.at))
        return Clipping(cube.values, none, none, variance)

    @staticmethod
    def refit(cube: Measured, beliefs: Beliefs) -> Beliefs:
        # Where neighbouring bands share the noise, they have told more about a cut value than the scene's estimate can.
        if (cut := cube.cut) is None or beliefs.correlation is not None:
            return beliefs
        # With noise of about a count, values pile up at the lowest level by rounding alone.
        side = cut.side * cut.each(beliefs.gaussian.variance > (_FEWEST_COUNTS * cube.step).square())
        earlier = beliefs.clipping or Clipping.first_guess(cube, beliefs.gaussian.variance)
        variance, residual, scene = earlier.variance, beliefs.residual, beliefs.scene
        at_bound = cut.taken(residual) - earlier.excess
        # After a spatial filter the residual understates the noise. A few cuts leave a sample's fit as it is.
        if scene.source != "images" and (scene.source != "sample" or cube.is_much_cut):
            shift, variance = _uncut_moments(cut, side, at_bound, variance, beliefs)
            moved = residual, scene.clean
            residual, clean = in_parts(BANDS, lambda a, b, by: (a - by, b + by), *moved, shift, into=cube.spare(*moved))
            at_bound, scene = at_bound - cut.each(shift), scene._replace(clean=clean)
        excess, log_chance, _ = _beyond(at_bound, side, cut.each(variance))
        if earlier.values is not cube.values and cube.spare(earlier.values):
            values = earlier.values.view(-1).index_copy_(0, cut.at, cut.taken(cube.values) + excess).view_as(residual)
        else:
            values = cut.added(cube.values, excess)
        clipping = Clipping(values, excess, log_chance, variance)
        residual = cut.added(residual, excess - earlier.excess, in_place=bool(cube.spare(residual)))
        return beliefs._replace(scene=scene, clipping=clipping, residual=residual)


def _beyond(at_bound: Tensor, side: Tensor, variance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The expected excess, the logarithm of the chance of being cut, and the expected square of the residual."""
    spread = variance.sqrt()
    beyond = (-side * at_bound / spread).clamp(-6, 6)
    chance = torch.erfc(-beyond / math.sqrt(2)) / 2
    mills = torch.exp(-beyond.square() / 2) / (math.sqrt(2 * math.pi) * chance)
    squared = torch.where(side == 0, at_bound.square(), variance * (1 - beyond * mills))
    return side * spread * (beyond + mills), chance.log(), squared


def _uncut_moments(
    cut: Cut, side: Tensor, at_bound: Tensor, variance: Tensor, beliefs: Beliefs
) -> tuple[Tensor, Tensor]:
    """The residual's mean and variance in each band, by expectation-maximisation."""

    def moments(inlier: Tensor, residual: Tensor) -> tuple[Tensor, ...]:
        weighted = inlier * residual
        return tuple(x.sum(IMAGE, keepdim=True) for x in (inlier, weighted, weighted * residual))

    bands, inlier, residual = len(variance), cut.taken(beliefs.outliers.inlier), cut.taken(beliefs.residual)
    of_all = in_parts(BANDS, moments, beliefs.outliers.inlier, beliefs.residual)
    uncut, total, squares = (x - cut.totals(inlier * residual**power, bands) for power, x in enumerate(of_all))
    count, has_cuts, shift = of_all[0] + 1e-3, cut.totals(side.abs().to(inlier.dtype), bands) > 0, 0 * variance
    for _ in range(_STEPS):
        shifted = at_bound - cut.each(shift)
        excess, _, squared = _beyond(shifted, side, cut.each(variance))
        squared = (squares - shift * (2 * total - shift * uncut)).clamp_min(0) + cut.totals(inlier * squared, bands)
        shift = shift + has_cuts * (total - shift * uncut + cut.totals(inlier * (shifted + excess), bands)) / count
        variance = squared / count + beliefs.gaussian.floor
    return shift, variance
