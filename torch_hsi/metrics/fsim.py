"""Feature similarity (Zhang, Zhang, Mou and Zhang, IEEE Trans. Image Process. 20(8), 2011)."""

import math

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, conv2d

from ..ops.portable import median

_SCALES, _ORIENTATIONS, _SHORTEST_WAVELENGTH = 4, 4, 6
_CONGRUENCY_CONSTANT, _GRADIENT_CONSTANT = 0.85, 160.0


def feature_similarity(first: Tensor, second: Tensor) -> Tensor:
    """FSIM of images ``(count, 1, height, width)`` whose grey levels span 0 to 255."""
    if min(first.shape[-2:]) < 2:
        raise ValueError(f"FSIM needs at least 2 x 2 pixels, got {tuple(first.shape[-2:])}")
    images = avg_pool2d(torch.cat([first, second]), max(1, round(min(first.shape[-2:]) / 256)))
    congruency, gradient = _phase_congruency(images).chunk(2), _gradient_magnitude(images).chunk(2)
    similarity = _agreement(*congruency, constant=_CONGRUENCY_CONSTANT) * _agreement(
        *gradient, constant=_GRADIENT_CONSTANT
    )
    weight = torch.maximum(*congruency)
    return (similarity * weight).sum((-2, -1)) / weight.sum((-2, -1))


def _agreement(a: Tensor, b: Tensor, *, constant: float) -> Tensor:
    return (2 * a * b + constant) / (a.square() + b.square() + constant)


def _gradient_magnitude(images: Tensor) -> Tensor:
    scharr = torch.outer(images.new_tensor([3, 10, 3]), images.new_tensor([1, 0, -1])) / 16
    return torch.linalg.vector_norm(conv2d(images, torch.stack([scharr, scharr.T])[:, None], padding=1), dim=1)


def _log_gabor_bank(like: Tensor) -> Tensor:
    """Frequency responses ``(orientations, scales, height, width)``."""
    down, across = (
        torch.fft.fftfreq(size, dtype=like.dtype, device=like.device) * size / (size - size % 2)
        for size in like.shape[-2:]
    )
    radius, angle = torch.hypot(down[:, None], across), torch.atan2(-across, down[:, None])
    wavelengths = _SHORTEST_WAVELENGTH * 2 ** torch.arange(_SCALES, device=like.device)[:, None, None]
    radial = torch.exp(-torch.log(radius * wavelengths).square() / (2 * math.log(0.55) ** 2)) / (
        1 + (radius / 0.45) ** 30
    )
    spacing = math.pi / _ORIENTATIONS
    turn = angle - spacing * torch.arange(_ORIENTATIONS, dtype=like.dtype, device=like.device)[:, None, None]
    angular = torch.exp(-torch.atan2(turn.sin(), turn.cos()).square() / (2 * (spacing / 1.2) ** 2))
    return angular[:, None] * radial


def _phase_congruency(images: Tensor) -> Tensor:
    """Kovesi's measure: the share of the filters' response that agrees in phase, above what noise would give."""
    tiny = torch.finfo(images.dtype).eps
    spectrum = torch.fft.fft2(images)
    pixels = images.shape[-2] * images.shape[-1]
    energy = amplitude = torch.zeros_like(images[:, 0])
    for filters in _log_gabor_bank(images):
        responses = torch.fft.ifft2(spectrum * filters)
        total = responses.sum(1, keepdim=True)
        aligned = responses * (total / (total.abs() + tiny)).conj()
        # The finest scale is taken to be mostly noise, whose energy is Rayleigh distributed.
        finest = median(responses[:, 0].abs().square().flatten(1), 1)
        power = finest / math.log(2) / filters[0].square().sum()
        rayleigh = (power * pixels * torch.fft.ifft2(filters.sum(0)).real.square().sum()).sqrt()
        threshold = rayleigh * (math.sqrt(math.pi / 2) + 2 * math.sqrt(2 - math.pi / 2)) / 1.7
        energy = energy + torch.relu((aligned.real - aligned.imag.abs()).sum(1) - threshold[:, None, None])
        amplitude = amplitude + responses.abs().sum(1)
    return (energy + tiny) / (amplitude + tiny)
