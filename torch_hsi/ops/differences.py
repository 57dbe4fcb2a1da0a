"""Periodic first differences and their adjoints."""

from typing import Any

import torch
from torch import Tensor

BANDS, HEIGHT, WIDTH = -3, -2, -1


def difference(x: Tensor, dim: int) -> Tensor:
    """``x[i + 1] - x[i]`` along ``dim``; the last element wraps round to the first.

    >>> difference(torch.tensor([1.0, 2.0, 4.0]), -1)
    tensor([ 1.,  2., -3.])
    """
    return _neighbour_minus_self(x, dim, True)


def difference_adjoint(x: Tensor, dim: int) -> Tensor:
    """The transpose of :func:`difference`: ``x[i - 1] - x[i]``."""
    return _neighbour_minus_self(x, dim, False)


def _neighbour_minus_self(x: Tensor, dim: int, ahead: bool) -> Tensor:
    if torch.compiler.is_compiling():
        return x.roll(-1 if ahead else 1, dim) - x
    return _Difference.apply(x, dim, ahead)


class _Difference(torch.autograd.Function):
    """One pass over memory, where ``roll`` and a subtraction take two."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, dim: int, ahead: bool) -> Tensor:
        ctx.dim, ctx.ahead = dim, ahead
        last = x.shape[dim] - 1
        own, neighbour = (0, 1) if ahead else (1, 0)
        edge, opposite = (last, 0) if ahead else (0, last)
        out = torch.empty_like(x)
        torch.sub(x.narrow(dim, neighbour, last), x.narrow(dim, own, last), out=out.narrow(dim, own, last))
        torch.sub(x.narrow(dim, opposite, 1), x.narrow(dim, edge, 1), out=out.narrow(dim, edge, 1))
        return out

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        return _neighbour_minus_self(grad, ctx.dim, not ctx.ahead), None, None
