"""Thresholding of the Fourier slices of third-order tensors (the t-SVD)."""

import math

import torch
from torch import Tensor

from .spectrum import Spectrum, gram_matrix
from .thresholding import apply_gain, soft_gain


def threshold_tubal(tensors: Tensor, threshold: Tensor, rank: int | None = None) -> tuple[Tensor, Tensor]:
    """Transform ``(..., depth, rows, columns)`` along ``depth``, threshold each slice, and transform back.

    Only ``depth // 2 + 1`` slices are decomposed, as the others are their conjugates. The real ones (frequency zero
    and, for an even depth, the highest) come first, then the complex ones by rising frequency.

    Args:
        threshold: It broadcasts to ``(..., slices, singular values)``.

    Returns:
        The result, and its slices' singular values.
    """
    *batch, depth, rows, columns = tensors.shape
    if rows > columns:
        shrunk, values = threshold_tubal(tensors.mT, threshold, rank)
        return shrunk.mT.contiguous(), values
    tubes = tensors.reshape(-1, depth, rows * columns)
    real_count = 2 - depth % 2
    threshold = threshold.expand(*batch, depth // 2 + 1, -1).flatten(0, -3)
    to_real, to_complex = (part.expand(len(tubes), -1, -1) for part in _real_dft(depth, tensors))

    slices = (to_real @ tubes).view(len(tubes), real_count, rows, columns)
    spectrum = Spectrum.of_gram(gram_matrix(slices))
    gain, slope = soft_gain(spectrum.values[..., :rank], threshold[:, :real_count])
    values = (gain * spectrum.values[..., :rank]).to(tensors.dtype)
    result = (to_real.mT / depth) @ apply_gain(spectrum, gain, slope, slices).flatten(-2)
    if depth > 2:
        slices = (to_complex @ tubes).view(len(tubes), -1, 2 * rows, columns)
        slices, more_values = _threshold_stacked(slices, threshold[:, real_count:], rank)
        result = torch.baddbmm(result, to_complex.mT, slices.view(len(tubes), -1, rows * columns), alpha=2 / depth)
        values = torch.cat([values, more_values], 1)
    return result.view(tensors.shape), values.unflatten(0, batch) if batch else values[0]


def _threshold_stacked(slices: Tensor, threshold: Tensor, rank: int | None) -> tuple[Tensor, Tensor]:
    """For complex matrices stored as the real part above the imaginary: real products are faster."""
    (real_real, real_imag), (imag_real, imag_imag) = (half.chunk(2, -1) for half in (slices @ slices.mT).chunk(2, -2))
    spectrum = Spectrum.of_gram(torch.complex(real_real + imag_imag, imag_real - real_imag))
    values = spectrum.values[..., :rank]
    gain, slope = soft_gain(values, threshold)
    real, imag = torch.view_as_real(spectrum.operator(gain, slope)).unbind(-1)
    return torch.cat([torch.cat([real, -imag], -1), torch.cat([imag, real], -1)], -2) @ slices, gain * values


def _real_dft(size: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """The rows of ``rfft``'s matrix: the real ones, and the others' real and imaginary parts interleaved."""
    index = torch.arange(size, device=like.device)
    angle = (index[: size // 2 + 1, None] * index % size).to(like.dtype) * (2 * math.pi / size)
    paired = angle[1 : (size + 1) // 2]
    real = torch.cat([angle[:1], angle[(size + 1) // 2 :]]).cos()
    return real, torch.stack([paired.cos(), -paired.sin()], 1).flatten(0, 1)
