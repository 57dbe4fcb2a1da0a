"""The papers' baselines: the same steps with a term dropped or changed. docs/methods/baselines.md compares each
with its original."""

from typing import Any, ClassVar

import torch
from torch import Tensor

from ..ops.differences import HEIGHT, WIDTH
from ..ops.fourier import solve_spatial
from ..ops.thresholding import threshold_singular_values
from .admm import Default, Problem
from .atvlr import ATVLR
from .denoiser import Observation
from .glsstv import GLSSTV
from .llxrgtv import LLxRGTV
from .sdtvla import SDTVLA


class LRTV(ATVLR):
    """Low rank and band-by-band total variation: :class:`ATVLR` without the spectral difference."""

    dropped = ("spectral_weight",)
    axes = (HEIGHT, WIDTH)
    defaults: ClassVar = ATVLR.defaults | {
        "spectral_weight": Default(0.0),
        "tv_weight": Default(0.6, 0.5, -0.5),
        "sparse_weight": Default(4.0, 0.0, -0.5, -0.3),
    }

    def solve(self, rhs: Tensor) -> Tensor:
        return solve_spatial(rhs)


class TV3D(ATVLR):
    """3DTV: :class:`ATVLR` without the nuclear norm and the rank cap."""

    dropped = ("rank",)
    defaults: ClassVar = ATVLR.defaults | {
        "tv_weight": Default(1.5, 0.5, -0.5),
        "spectral_weight": Default(5.0, 0.0),
        "penalty": Default(20.0, -1.0, -0.5),
    }

    def low_rank(self, problem: Problem, cube: Tensor, threshold: Tensor) -> Tensor:
        return cube


class LRRSDS(SDTVLA):
    """Low rank in the spectral difference space: :class:`SDTVLA` without total variation."""

    dropped = ("tv_weight",)
    axes = ()
    defaults: ClassVar = SDTVLA.defaults | {"tv_weight": Default(0.0)}


class SSTV(GLSSTV):
    """Spatial-spectral total variation: :class:`GLSSTV` without the low-rank term."""

    dropped: tuple[str, ...] = ("rank", "patch_size", "stride", "group_size", "search_radius")
    defaults: ClassVar = GLSSTV.defaults | {"tv_weight": Default(6.0, 0.5, -0.5)}

    def layout(self, observation: Observation, guide: Tensor) -> Any:
        return None

    def low_rank(self, problem: Problem, cube: Tensor, threshold: Tensor) -> Tensor:
        return cube


class LSSTV(SSTV):
    """:class:`SSTV` with one nuclear norm and rank cap over the whole cube."""

    dropped = ("patch_size", "stride", "group_size", "search_radius")
    defaults: ClassVar = GLSSTV.defaults | {}

    def size(self, bands: int, height: int, width: int) -> float:
        return height * width

    def low_rank(self, problem: Problem, cube: Tensor, threshold: Tensor) -> Tensor:
        return problem.low_rank(cube, threshold)


class LLRSSTV(LLxRGTV):
    """:class:`LLxRGTV` with the plain nuclear norm of each patch's pixels-by-bands matrix, and a rank cap."""

    dropped = ("gamma", "fft_axis", "fft_length")
    defaults: ClassVar = LLxRGTV.defaults | {
        "sparse_weight": Default(4.0, 0.0, -0.5, -1.0),
        "tv_weight": Default(0.3, 0.3, -0.5),
        "gaussian_weight": Default(1000.0, 0.0, -0.5),
        "penalty": Default(4.0, -1.0, -0.5),
    }
    rank_rule = (0.5, 1.0)

    def slope(self, singular_values: Tensor, gamma: Tensor) -> Tensor:
        return torch.ones_like(gamma)

    def low_rank(self, problem: Problem, patches: Tensor, threshold: Tensor) -> tuple[Tensor, Tensor]:
        threshold = threshold[..., 0] + problem.rank_barrier[:, None]
        shrunk = threshold_singular_values(patches.flatten(2, 3), threshold, rank=problem.rank)
        return shrunk.reshape(patches.shape), threshold
