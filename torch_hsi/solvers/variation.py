"""The split ``V = D X`` of a total variation term, as 3DATVLR, SDTVLA and LLxRGTV update it."""

from collections.abc import Iterable

import torch
from torch import Tensor

from ..ops.differences import BANDS, difference_into, plus_adjoint
from ..ops.shrinkage import soft_split
from .admm import Problem

Split = tuple[int, Tensor, Tensor]
"""The axis of ``D``, ``V``, and its multiplier."""


def pulled_towards(
    problem: Problem, anchor: Tensor, splits: Iterable[Split], carry: Tensor, spectral_scale: Tensor | None = None
) -> Tensor:
    """``anchor + Σ Dᵀ (V - multiplier)``."""
    rhs = anchor
    for axis, gradient, dual in splits:
        out = problem.spare(gradient)
        pull = _scaled(torch.addcmul(gradient, dual, -carry, out=out), axis, spectral_scale, out)
        rhs = plus_adjoint(rhs, pull, axis, None if rhs is anchor else problem.spare(rhs))
    return rhs


def split_anew(
    problem: Problem, cube: Tensor, split: Split, carry: Tensor, threshold: Tensor, spectral_scale: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """The next ``V`` and multiplier, from ``D cube``."""
    axis, out, dual = split[0], problem.spare(split[1]), split[2]
    gradient = _scaled(difference_into(cube, axis, out), axis, spectral_scale, out)
    return soft_split(torch.addcmul(gradient, dual, carry, out=out), threshold, problem.spare(dual))


def _scaled(x: Tensor, axis: int, spectral_scale: Tensor | None, out: Tensor | None) -> Tensor:
    return x if axis != BANDS or spectral_scale is None else torch.mul(x, spectral_scale, out=out)
