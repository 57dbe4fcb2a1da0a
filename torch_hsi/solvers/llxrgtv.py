"""LLxRGTV: non-convex low tensor rank in patches, and global total variation."""

from typing import ClassVar, Literal, NamedTuple

import torch
from torch import Tensor, addcmul

from ..checks import check_choice, check_count
from ..ops.differences import BANDS, HEIGHT, WIDTH, difference, difference_adjoint
from ..ops.fourier import solve_3d
from ..ops.patches import Patches
from ..ops.shrinkage import soft_split
from ..ops.tubal import threshold_tubal
from .admm import ADMMSolver, Default, Problem, Start, Weight, band_scales
from .denoiser import Observation

AXES = (HEIGHT, WIDTH, BANDS)


class Weights(NamedTuple):
    sparse_weight: Tensor
    tv_weight: Tensor
    spectral_weight: Tensor
    gaussian_weight: Tensor
    gamma: Tensor
    low_rank_weight: Tensor
    penalty: Tensor


class Layout(NamedTuple):
    patches: Patches
    noisy: Tensor  # O, in patches


class State(NamedTuple):
    clean: Tensor  # X
    gradients: tuple[Tensor, ...]  # U
    copy_dual: Tensor  # Λx / μ
    gradient_duals: tuple[Tensor, ...]  # -Λ / μ
    # The rest are in patches.
    merged: Tensor  # J
    sparse: Tensor  # S
    gaussian: Tensor  # N
    data_dual: Tensor  # Λo / μ
    patch_dual: Tensor  # Λl / μ
    singular_values: Tensor  # of L
    penalty: Tensor


def _for_patches(patches: Patches, weight: Tensor) -> Tensor:
    """A weight for each cube, band or value, in the layout of the patches."""
    return weight.movedim(1, -1)[:, None] if weight.shape[-2:] == (1, 1) else patches.extract(weight)


class LLxRGTV(ADMMSolver[State, Weights]):
    """LLxRGTV (Zeng, Xie and Ning, "Hyperspectral image denoising via global spatial-spectral total variation
    regularized nonconvex local low-rank tensor approximation").

    ``min Σ (‖L_ij‖γ + λ ‖S_ij‖₁ + β ‖N_ij‖²) + τ (‖Dh L‖₁ + ‖Dv L‖₁ + w3 ‖Dz L‖₁)`` subject to ``O = L + S + N`` in
    each patch, where ``‖·‖γ`` sums ``1 - exp(-γσ)`` over the singular values of the patch's Fourier slices.

    A weight may be a number, a tensor or an ``nn.Parameter``. ``None`` derives it from the noise.

    Args:
        sparse_weight: λ.
        tv_weight: τ.
        spectral_weight: w3; w1 and w2 are 1.
        gaussian_weight: β.
        gamma: γ.
        penalty: The first μ (0.01 in the paper).
        penalty_growth: ρ, by which μ is multiplied after each iteration (1.5 in the paper).
        rank: A cap on the rank of each slice. The paper has none.
        patch_size: m1 and n1.
        stride: The distance between patches.
        fft_axis: ``"spatial"`` makes slices of pixels by bands. ``"spectral"`` is as printed, and denoises less well.
        fft_length: How many neighbouring pixels the spatial FFT spans. A short one leaves more pixels in each slice,
            from which to learn its spectra; ``patch_size`` transforms whole rows.
        iterations: The number of iterations.
        tol: Stop once the estimate changes by less than this fraction.
        start: ``"warm"`` (a spectral median), ``"subspace"`` (whitened principal components) or the paper's ``"zero"``.
        mask_dead_lines: Find lines that are stuck at one value, and treat them as missing. The paper does not.
        compile: Fuse the step with ``torch.compile``.
        checkpointing: Recompute the iterations in the backward pass, which saves memory.
    """

    weights_type = Weights
    per_band = ("sparse_weight", "tv_weight", "low_rank_weight", "gaussian_weight")
    defaults: ClassVar = {
        "sparse_weight": Default(0.39, -0.72, -0.5, -0.84),
        "tv_weight": Default(0.014, -0.31, -0.5),
        "spectral_weight": Default(5.1, 0.14),
        "gaussian_weight": Default(133.0, 0.69, -0.5),
        "gamma": Default(0.34, -0.47),
        "low_rank_weight": Default(1.0),
        "penalty": Default(0.21, -1.38, -0.5),
        "penalty_growth": Default(1.3),
    }

    def __init__(
        self,
        *,
        sparse_weight: Weight = None,
        tv_weight: Weight = None,
        spectral_weight: Weight = None,
        gaussian_weight: Weight = None,
        gamma: Weight = None,
        penalty: Weight = None,
        penalty_growth: Weight = None,
        rank: int | None = None,
        patch_size: int = 20,
        stride: int = 16,
        fft_axis: Literal["spatial", "spectral"] = "spatial",
        fft_length: int = 4,
        iterations: int = 25,
        tol: float | None = None,
        start: Start = "subspace",
        mask_dead_lines: bool = False,
        compile: bool = False,
        checkpointing: bool = False,
    ) -> None:
        super().__init__(
            sparse_weight=sparse_weight,
            tv_weight=tv_weight,
            spectral_weight=spectral_weight,
            gaussian_weight=gaussian_weight,
            gamma=gamma,
            penalty=penalty,
            penalty_growth=penalty_growth,
            rank=rank,
            iterations=iterations,
            tol=tol,
            start=start,
            mask_dead_lines=mask_dead_lines,
            compile=compile,
            checkpointing=checkpointing,
        )
        self.patch_size = check_count("patch_size", patch_size)
        self.stride = check_count("stride", stride)
        self.fft_axis = check_choice("fft_axis", fft_axis, ("spatial", "spectral"))
        self.fft_length = check_count("fft_length", fft_length)

    @property
    def cubes_in_memory(self) -> float:  # type: ignore[override]
        return 28 + 28 * max(self.patch_size / self.stride, 1) ** 2

    def slope(self, singular_values: Tensor, gamma: Tensor) -> Tensor:
        """∇φ at the last iterate's singular values."""
        return gamma * torch.exp(-gamma * singular_values)

    def low_rank(self, problem: Problem, patches: Tensor, threshold: Tensor) -> tuple[Tensor, Tensor]:
        """Thresholded patches and their singular values ``(batch, patches, slices, values)``."""
        if self.fft_axis == "spatial":
            return threshold_tubal(patches, threshold, self.rank)
        shrunk, values = threshold_tubal(patches.movedim(-1, -3), threshold, self.rank)
        return shrunk.movedim(-3, -1).contiguous(), values

    def _run_length(self, width: int) -> int | None:
        """The length of the spatial FFT: at most ``fft_length``, and dividing the patch's width."""
        side = min(self.patch_size, width)
        lengths = (length for length in range(min(self.fft_length, side), 0, -1) if side % length == 0)
        return next(lengths) if self.fft_axis == "spatial" else None

    def size(self, bands: int, height: int, width: int) -> float:
        """The largest squared singular value that unit noise gives a slice."""
        depth, rows, columns = bands, min(self.patch_size, height), min(self.patch_size, width)
        if run := self._run_length(width):
            depth, rows, columns = run, rows * columns // run, bands
        return depth * (rows**0.5 + columns**0.5) ** 2

    def layout(self, observation: Observation, guide: Tensor) -> Layout:
        patches = Patches(observation.noisy, self.patch_size, self.stride, self._run_length(guide.shape[WIDTH]))
        return Layout(patches, patches.extract(observation.noisy))

    def initial_state(self, problem: Problem, start: Tensor, weights: Weights) -> State:
        patches, mu = problem.layout.patches, weights.penalty
        merged = patches.extract(start)
        sparse = patches.extract(problem.first_sparse(start, weights.sparse_weight / mu, self.start))
        _, values = self.low_rank(problem, merged, torch.zeros_like(mu))
        scales: tuple[Tensor | int, ...] = (1, 1, weights.spectral_weight)
        gradients = tuple(scale * difference(start, axis) for axis, scale in zip(AXES, scales, strict=True))
        zero, none = torch.zeros_like(start), torch.zeros_like(merged)
        return State(start, gradients, zero, (zero,) * 3, merged, sparse, none, none, none, values, mu)

    def step(self, problem: Problem, state: State, weights: Weights) -> State:
        patches, observed = problem.layout
        mu, w3 = weights.penalty, weights.spectral_weight
        carry = state.penalty / mu
        patch_carry = _for_patches(patches, carry)

        # L, equations 23 to 31
        data = addcmul(observed, state.data_dual, patch_carry) - state.gaussian  # O + Λo/μ - N
        target = torch.lerp(data - state.sparse, addcmul(state.merged, state.patch_dual, -patch_carry), 0.5)
        slope = self.slope(state.singular_values, weights.gamma)
        level, share = band_scales(weights.low_rank_weight)
        if share is None:
            low_rank, values = self.low_rank(problem, target, level * slope / (2 * mu))
        else:
            low_rank, values = self.low_rank(problem, target / _for_patches(patches, share), level * slope / (2 * mu))
            low_rank = low_rank * _for_patches(patches, share)

        # S, equation 33
        threshold = _for_patches(patches, problem.where_valid(weights.sparse_weight / mu))
        sparse, rest = soft_split(data - low_rank, threshold)

        # N, equation 35, and Λo
        rest = rest + state.gaussian  # O - L - S + Λo/μ
        gaussian = rest * _for_patches(patches, mu / (mu + 2 * weights.gaussian_weight))
        data_dual = rest - gaussian

        # J, equation 38, and Λl
        offered = addcmul(low_rank, state.patch_dual, patch_carry)
        merged = (addcmul(state.clean, state.copy_dual, -carry) + patches.add_up(offered)) / (1 + patches.coverage)
        merged_patches = patches.extract(merged)

        # X, equation 41
        rhs = anchor = addcmul(merged, state.copy_dual, carry)
        for axis, gradient, dual in zip(AXES, state.gradients, state.gradient_duals, strict=True):
            pull = difference_adjoint(addcmul(gradient, dual, -carry), axis)
            rhs = addcmul(rhs, pull, w3) if axis == BANDS else rhs + pull
        clean = solve_3d(rhs, w3.square())

        # U, equation 43, and Λ
        splits = []
        for axis, dual in zip(AXES, state.gradient_duals, strict=True):
            gradient = w3 * difference(clean, axis) if axis == BANDS else difference(clean, axis)
            splits.append(soft_split(addcmul(gradient, dual, carry), weights.tv_weight / mu))
        gradients, gradient_duals = zip(*splits, strict=True)

        local = (merged_patches, sparse, gaussian, data_dual, offered - merged_patches, values)
        return State(clean, gradients, anchor - clean, gradient_duals, *local, mu)
