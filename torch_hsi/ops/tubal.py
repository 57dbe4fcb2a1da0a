"""Thresholding of the Fourier slices of third-order tensors (the t-SVD)."""

import math

import torch
from torch import Tensor

from .spectrum import Spectrum
from .thresholding import soft_gain


def threshold_tubal(tensors: Tensor, threshold: Tensor, rank: int | None = None) -> tuple[Tensor, Tensor]:
    """Transform ``(..., depth, rows, columns)`` along ``depth``, threshold each slice, and transform back.

    Only the ``depth // 2 + 1`` slices of a real FFT are decomposed; the others are their conjugates.

    Args:
        threshold: It broadcasts to ``(..., slices, singular values)``.

    Returns:
        The result, and its slices' singular values.
    """
    depth, rows, columns = tensors.shape[-3:]
    if rows > columns:
        shrunk, values = threshold_tubal(tensors.mT, threshold, rank)
        return shrunk.mT, values
    forward, inverse = _real_dft(depth, tensors)
    # Each slice is kept as its real part above its imaginary part: real products are faster, and compile.
    slices = (forward @ tensors.flatten(-2)).view(*tensors.shape[:-3], -1, 2 * rows, columns)
    (real_real, real_imag), (imag_real, imag_imag) = (half.chunk(2, -1) for half in (slices @ slices.mT).chunk(2, -2))
    spectrum = Spectrum.of_gram(torch.complex(real_real + imag_imag, imag_real - real_imag))
    values = spectrum.values[..., :rank]
    gain, slope = soft_gain(values, threshold)
    real, imag = torch.view_as_real(spectrum.operator(gain, slope)).unbind(-1)
    slices = torch.cat([torch.cat([real, -imag], -1), torch.cat([imag, real], -1)], -2) @ slices
    return (inverse @ slices.view(*tensors.shape[:-3], -1, rows * columns)).view(tensors.shape), gain * values


def _real_dft(size: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """``rfft`` and ``irfft`` as matrices, with real and imaginary parts interleaved, one for each tensor of a batch."""
    frequency = torch.arange(size // 2 + 1, device=like.device)[:, None]
    angle = (frequency * torch.arange(size, device=like.device) % size).to(like.dtype) * (2 * math.pi / size)
    has_conjugate = (frequency > 0) & (2 * frequency < size)
    forward = torch.stack([angle.cos(), -angle.sin() * has_conjugate], 1)
    inverse = (forward * (1 + has_conjugate[..., None]) / size).flatten(0, 1).T
    batch = like.shape[:-3]
    return forward.flatten(0, 1).expand(*batch, -1, -1), inverse.expand(*batch, -1, -1)
