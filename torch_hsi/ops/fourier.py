"""Linear systems in first differences, solved where they are diagonal.

``Dz`` is the difference along the bands and ``Δ = DhᵀDh + DvᵀDv`` the spatial Laplacian. Cubes are
``(..., bands, height, width)``; a weight has one value for each cube, shaped ``(..., 1, 1, 1)``.
"""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from .differences import HEIGHT, WIDTH, difference
from .kernels import opaque

# A CPU transforms a few images at a time faster than the whole cube, as they stay in cache.
_CACHED_VALUES = 2**19
_SMALLEST_PADDED_SIDE = 64


def solve_spatial(rhs: Tensor) -> Tensor:
    """Solve ``(I + Δ) x = rhs``."""
    return _SpatialSolve.apply(rhs, rhs.new_ones(()), 1.0)


def solve_spectral(rhs: Tensor, weight: Tensor) -> Tensor:
    """Solve ``(I + weight DzᵀDz) x = rhs``."""
    basis, eigenvalues = _band_transform(rhs)
    return _mix_bands(basis.T @ (basis / (1 + weight * eigenvalues)[..., 0]), rhs)


def solve_3d(rhs: Tensor, spectral_weight: Tensor) -> Tensor:
    """Solve ``(I + Δ + spectral_weight DzᵀDz) x = rhs``."""
    basis, eigenvalues = _band_transform(rhs)
    inverse = 1 / (1 + spectral_weight * eigenvalues)
    return _mix_bands(basis.T, _SpatialSolve.apply(_mix_bands(basis * inverse[..., 0], rhs), inverse, 1.0))


def solve_cross(rhs: Tensor, weight: Tensor) -> Tensor:
    """Solve ``(I + weight DzᵀDz Δ) x = rhs`` for a weight of at most 1."""
    basis, eigenvalues = _band_transform(rhs)
    return _mix_bands(basis.T, _SpatialSolve.apply(_mix_bands(basis, rhs), weight * eigenvalues, 4.0))


def _mix_bands(matrix: Tensor, cube: Tensor) -> Tensor:
    pixels = cube.flatten(-2)
    return (matrix.expand(*pixels.shape[:-1], -1) @ pixels).view(cube.shape)


def _eigenvalues(size: int, like: Tensor) -> Tensor:
    """Eigenvalues of the periodic ``DᵀD`` in the order of the Fourier frequencies."""
    return 4 * torch.sin(torch.arange(size, dtype=like.dtype, device=like.device) * (math.pi / size)) ** 2


def _band_transform(cube: Tensor) -> tuple[Tensor, Tensor]:
    """The orthonormal cosine transform along the bands, and the eigenvalues of ``DzᵀDz``, which it diagonalises.

    Band counts are often prime and always strided, so a matrix product beats an FFT along that axis.
    """
    bands = cube.shape[-3]
    index = torch.arange(bands, device=cube.device)
    angle = (index[:, None] * (2 * index + 1) % (4 * bands)).to(cube.dtype) * (math.pi / (2 * bands))
    norm = ((1 + (index > 0).to(cube.dtype)) / bands).sqrt()
    return angle.cos() * norm[:, None], _eigenvalues(2 * bands, cube)[:bands, None, None]


def _has_only_factors(size: int, primes: tuple[int, ...]) -> bool:
    for prime in primes:
        while size % prime == 0:
            size //= prime
    return size == 1


def _fast_size(size: int, margin: int) -> int:
    """``size`` if the FFT is quick there, else a quick size with room for ``margin`` on both sides."""
    if size < _SMALLEST_PADDED_SIDE or _has_only_factors(size, (2, 3, 5, 7, 11, 13)):
        return size
    padded = size + 2 * margin
    while padded % 4 or not _has_only_factors(padded, (2, 3, 5, 7)):
        padded += 1
    return padded if padded <= 2 * size else size


@opaque("spatial_solve(Tensor rhs, Tensor weight, float largest) -> Tensor", lambda rhs, *_: rhs.new_empty(rhs.shape))
def _spatial_solve(rhs: Tensor, weight: Tensor, largest: float) -> Tensor:
    """Solve ``(I + weight Δ) x = rhs`` with real FFTs, for weights up to ``largest``.

    The inverse's kernel decays geometrically. Sides with a large prime factor are therefore wrapped round to a
    quick size, by as many pixels as the kernel needs to fall below rounding error.
    """
    height, width = rhs.shape[-2:]
    margin = math.ceil(-math.log(torch.finfo(rhs.dtype).eps) / math.acosh(1 + 0.5 / largest))
    rows, columns = _fast_size(height, margin), _fast_size(width, margin)
    top, left = (rows - height) // 2, (columns - width) // 2
    laplacian = _eigenvalues(rows, rhs)[:, None] + _eigenvalues(columns, rhs)[: columns // 2 + 1]
    laplacian = laplacian.repeat_interleave(2, -1)  # once for the real part, once for the imaginary

    images = rhs.reshape(-1, height, width)
    weights = weight.expand(*rhs.shape[:-2], 1, 1).reshape(-1, 1, 1)
    solution = rhs.new_empty(rhs.shape)
    count = max(1, _CACHED_VALUES // (rows * columns) if rhs.is_cpu else len(images))
    targets = solution.view(images.shape).split(count)
    for part, part_weight, target in zip(images.split(count), weights.split(count), targets, strict=True):
        if (rows, columns) != (height, width):
            part = pad(part, (left, columns - width - left, top, rows - height - top), mode="circular")
        spectrum = torch.fft.rfft2(part).contiguous()
        torch.view_as_real(spectrum).flatten(-2).div_((part_weight * laplacian).add_(1))
        target.copy_(torch.fft.irfft2(spectrum, s=(rows, columns))[:, top : top + height, left : left + width])
    return solution


class _SpatialSolve(torch.autograd.Function):
    """The system is symmetric, so its backward pass is the same solve."""

    @staticmethod
    def forward(ctx: Any, rhs: Tensor, weight: Tensor, largest: float) -> Tensor:
        solution = _spatial_solve(rhs, weight, largest)
        ctx.save_for_backward(solution, weight)
        ctx.largest = largest
        return solution

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor | None, None]:
        solution, weight = ctx.saved_tensors
        grad_rhs = _SpatialSolve.apply(grad, weight, ctx.largest)
        if not ctx.needs_input_grad[1]:
            return grad_rhs, None, None
        vertical, horizontal = (
            (difference(grad_rhs, dim) * difference(solution, dim)).sum_to_size(weight.shape) for dim in (HEIGHT, WIDTH)
        )
        return grad_rhs, -(vertical + horizontal), None
