"""SDTVLA: total variation and low rank in the spectral difference space."""

from typing import ClassVar, NamedTuple

import torch
from torch import Tensor, addcmul

from ..ops.differences import BANDS, HEIGHT, WIDTH, difference, difference_adjoint
from ..ops.fourier import solve_spatial, solve_spectral
from ..ops.shrinkage import soft_split, soft_threshold
from .admm import ADMMSolver, Default, Problem, Start, Weight


class Weights(NamedTuple):
    sparse_weight: Tensor
    low_rank_weight: Tensor
    tv_weight: Tensor
    relaxation: Tensor
    penalty: Tensor


class State(NamedTuple):
    clean: Tensor  # X
    sparse: Tensor  # S
    low_rank: Tensor  # Q1
    smooth: Tensor  # Q2
    gradients: tuple[Tensor, ...]  # Q3, Q4
    low_rank_dual: Tensor  # B1
    smooth_dual: Tensor  # B2
    gradient_duals: tuple[Tensor, ...]  # B3, B4
    penalty: Tensor


class SDTVLA(ADMMSolver[State, Weights]):
    """SDTVLA (Sun, Zhan, Wu, Xiao and Jeon, Remote Sens. 10(12):1956, 2018).

    ``min ‖Y - X - S‖² + λ1 ‖S‖₁ + λ2 (‖Dz X‖* + ρ ‖Dh Dz X‖₁ + ρ ‖Dv Dz X‖₁)`` subject to ``rank Dz X ≤ r``.

    A weight may be a number, a tensor or an ``nn.Parameter``. ``None`` derives it from the noise and the image size.

    Args:
        rank: r.
        sparse_weight: λ1.
        low_rank_weight: λ2.
        tv_weight: ρ, which is relative to λ2.
        penalty: The first μ (1 in the paper).
        penalty_growth: What μ is multiplied by after each iteration (1 in the paper).
        relaxation: S is fitted to X carried on by this many of its last steps (1 in the paper, and below 2).
        iterations: k_max.
        tol: Stop once the estimate changes by less than this fraction.
        start: ``"warm"`` (a spectral median), ``"subspace"`` (whitened principal components) or the paper's ``"zero"``.
        mask_dead_lines: Find lines that are stuck at one value, and treat them as missing. The paper does not.
        compile: Fuse the step with ``torch.compile``.
        checkpointing: Recompute the iterations in the backward pass, which saves memory.
    """

    weights_type = Weights
    axes: ClassVar[tuple[int, ...]] = (HEIGHT, WIDTH)
    defaults: ClassVar = {
        "sparse_weight": Default(0.03, 0.5, 0.0, -1.1),
        "low_rank_weight": Default(0.011, 0.96, 0.5),
        "tv_weight": Default(3.8, 0.0, -0.5),
        "relaxation": Default(1.75),
        "penalty": Default(0.07, 0.1),
        "penalty_growth": Default(1.44),
    }
    rank_rule = (1.0, 1.0)
    largest_penalty = 1e5  # beyond it, the data term drowns in the rounding error of equation 11

    def __init__(
        self,
        *,
        rank: int | None = None,
        sparse_weight: Weight = None,
        low_rank_weight: Weight = None,
        tv_weight: Weight = None,
        penalty: Weight = None,
        penalty_growth: Weight = None,
        relaxation: Weight = None,
        iterations: int = 25,
        tol: float | None = None,
        start: Start = "warm",
        mask_dead_lines: bool = False,
        compile: bool = False,
        checkpointing: bool = False,
    ) -> None:
        super().__init__(
            rank=rank,
            sparse_weight=sparse_weight,
            low_rank_weight=low_rank_weight,
            tv_weight=tv_weight,
            penalty=penalty,
            penalty_growth=penalty_growth,
            relaxation=relaxation,
            iterations=iterations,
            tol=tol,
            start=start,
            mask_dead_lines=mask_dead_lines,
            compile=compile,
            checkpointing=checkpointing,
        )

    def initial_state(self, problem: Problem, start: Tensor, weights: Weights) -> State:
        zero = torch.zeros_like(start)
        sparse = problem.first_sparse(start, weights.sparse_weight / 2, self.start)
        change = difference(start, BANDS)
        gradients = tuple(difference(change, axis) for axis in self.axes)
        return State(start, sparse, change, change, gradients, zero, zero, (zero,) * len(self.axes), weights.penalty)

    def step(self, problem: Problem, state: State, weights: Weights) -> State:
        mu = weights.penalty
        carry = state.penalty / mu

        # X, equation 11
        pull = addcmul(state.low_rank + state.smooth, state.low_rank_dual + state.smooth_dual, -carry)
        clean = solve_spectral(addcmul(problem.noisy - state.sparse, difference_adjoint(pull, BANDS), mu), 2 * mu)
        change = difference(clean, BANDS)

        # S, equation 13
        ahead = torch.lerp(state.clean, clean, weights.relaxation)
        sparse = soft_threshold(problem.noisy - ahead, problem.where_valid(weights.sparse_weight / 2))

        # Q1, equation 15, and B1
        target = addcmul(change, state.low_rank_dual, carry)
        low_rank = problem.low_rank(target, weights.low_rank_weight / (2 * mu))
        low_rank_dual = target - low_rank

        # Q2, equation 19, and B2
        rhs = anchor = addcmul(change, state.smooth_dual, carry)
        for axis, gradient, dual in zip(self.axes, state.gradients, state.gradient_duals, strict=True):
            rhs = rhs + difference_adjoint(addcmul(gradient, dual, -carry), axis)
        smooth = solve_spatial(rhs) if self.axes else rhs

        # Q3 and Q4, equation 20, and B3 and B4
        threshold = weights.low_rank_weight * weights.tv_weight / (2 * mu)
        splits = [
            soft_split(addcmul(difference(smooth, axis), dual, carry), threshold)
            for axis, dual in zip(self.axes, state.gradient_duals, strict=True)
        ]
        gradients, gradient_duals = tuple(split[0] for split in splits), tuple(split[1] for split in splits)

        return State(clean, sparse, low_rank, smooth, gradients, low_rank_dual, anchor - smooth, gradient_duals, mu)
