"""Thresholding of the Fourier slices of third-order tensors (the t-SVD)."""

import math

import torch
from torch import Tensor

from .spectrum import gram_matrix
from .thresholding import apply_gain, soft_gain
from .tracking import Path, spectrum_by


def threshold_tubal(
    tensors: Tensor, threshold: Tensor, rank: int | None, path: Path, earlier: tuple[Tensor, ...]
) -> tuple[Tensor, ...]:
    """Transform ``(..., depth, rows, columns)`` along ``depth``, threshold each slice, and transform back.

    Only ``depth // 2 + 1`` slices are decomposed, as the others are their conjugates. The real ones (frequency zero
    and, for an even depth, the highest) come first, then the complex ones by rising frequency.

    Args:
        threshold: It broadcasts to ``(..., slices, singular values)``.

    Returns:
        The result, its slices' singular values, and the vectors that are the next call's ``earlier``.
    """
    *batch, depth, rows, columns = tensors.shape
    if rows > columns:
        shrunk, *rest = threshold_tubal(tensors.mT, threshold, rank, path, earlier)
        return shrunk.mT, *rest
    tubes = tensors.reshape(-1, depth, rows * columns)
    real_count = 2 - depth % 2
    threshold = threshold.expand(*batch, depth // 2 + 1, -1)
    to_real, to_complex = (part.expand(len(tubes), -1, -1) for part in _real_dft(depth, tensors))

    real = (to_real @ tubes).view(*batch, real_count, rows, columns)
    spectrum, vectors = spectrum_by(path, lambda: gram_matrix(real), lambda: real, earlier[0] if earlier else None)
    gain, slope = soft_gain(spectrum.values[..., :rank], threshold[..., :real_count, :])
    values = (gain * spectrum.values[..., :rank]).to(tensors.dtype)
    result = (to_real.mT / depth) @ apply_gain(spectrum, gain, slope, real).reshape(len(tubes), real_count, -1)
    if depth <= 2:
        return result.view(tensors.shape), values, vectors
    slices = (to_complex @ tubes).view(*batch, -1, 2 * rows, columns)
    known = earlier[1] if earlier else None
    slices, more_values, more_vectors = _threshold_stacked(slices, threshold[..., real_count:, :], rank, path, known)
    result = torch.baddbmm(result, to_complex.mT, slices.view(len(tubes), -1, rows * columns), alpha=2 / depth)
    return result.view(tensors.shape), torch.cat([values, more_values], -2), vectors, more_vectors


def _threshold_stacked(
    slices: Tensor, threshold: Tensor, rank: int | None, path: Path, earlier: Tensor | None
) -> tuple[Tensor, Tensor, Tensor]:
    """For complex matrices and vectors stored as the real part above the imaginary: real products are faster."""

    def gram() -> Tensor:
        halves = (half.chunk(2, -1) for half in (slices @ slices.mT).chunk(2, -2))
        (real_real, real_imag), (imag_real, imag_imag) = halves
        return torch.complex(real_real + imag_imag, imag_real - real_imag)

    known = None if earlier is None else torch.complex(*earlier.chunk(2, -2))
    spectrum, vectors = spectrum_by(path, gram, lambda: torch.complex(*slices.chunk(2, -2)), known)
    values = spectrum.values[..., :rank]
    gain, slope = soft_gain(values, threshold)
    real, imag = torch.view_as_real(spectrum.operator(gain, slope)).unbind(-1)
    shrunk = torch.cat([torch.cat([real, -imag], -1), torch.cat([imag, real], -1)], -2) @ slices
    return shrunk, gain * values, torch.cat([vectors.real, vectors.imag], -2)


def _real_dft(size: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """The rows of ``rfft``'s matrix: the real ones, and the others' real and imaginary parts interleaved."""
    index = torch.arange(size, device=like.device)
    angle = (index[: size // 2 + 1, None] * index % size).to(like.dtype) * (2 * math.pi / size)
    paired = angle[1 : (size + 1) // 2]
    real = torch.cat([angle[:1], angle[(size + 1) // 2 :]]).cos()
    return real, torch.stack([paired.cos(), -paired.sin()], 1).flatten(0, 1)
