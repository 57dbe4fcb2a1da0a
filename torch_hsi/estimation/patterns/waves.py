"""Periodic interference: one sine across the whole image, with its own amplitude and phase in each band."""

import math

import torch
from torch import Tensor

from ...ops.portable import solve_positive
from .power import Power
from .sample import Components, Sample

Frequency = tuple[float, float]
_LEAST_OUTSIDE, _LEAST_COHERENCE = 0.03, 0.75
_PARTS = 3
_NEARBY = ((0, 2), (2, 0), (0, -2), (-2, 0), (2, 2), (2, -2), (-2, 2), (-2, -2))  # cycles per image


def _turns(frequencies: Tensor, size: int) -> Tensor:
    return torch.exp(-2j * math.pi * frequencies[:, None] * torch.arange(size, device=frequencies.device))


def _refined(images: Tensor, frequency: Frequency) -> Frequency:
    height, width = images.shape[1:]
    images, steps = images.to(torch.complex64), torch.linspace(-1, 1, 9, device=images.device)
    for reach in (1, 1 / 4, 1 / 16, 1 / 64):
        down, across = frequency[0] + steps * reach / height, frequency[1] + steps * reach / width
        power = (_turns(down, height) @ images @ _turns(across, width).T).abs().square()
        row, column = divmod(int(power.sum(0).argmax()), len(steps))
        frequency = float(down[row]), float(across[column])
        images = images[power[:, row, column].argsort(descending=True)[:8]]
    return frequency


def _carriers(frequency: Frequency, present: Tensor) -> Tensor:
    """``(2, pixels)``: the cosine and the sine."""
    rows, columns = (torch.arange(size, device=present.device) for size in present.shape)
    phase = 2 * math.pi * ((frequency[0] * rows % 1)[:, None] + frequency[1] * columns % 1)
    return (torch.stack([phase.cos(), phase.sin()]) * present).flatten(1)


def _amplitudes(spectra: Tensor, carriers: Tensor) -> Tensor:
    gram = carriers @ carriers.T
    ridge = 1e-3 * gram.trace() * torch.eye(2, device=gram.device) * (gram.det() < 1e-2 * gram.trace() ** 2)
    return solve_positive(gram + ridge, carriers @ spectra.T).T


def find_wave(sample: Sample, power: Power, near: Frequency) -> tuple[Tensor, Frequency] | None:
    """Crop rows and cloth are periodic too. But their spectra are the scene's, and they are not alike everywhere."""
    frequency, (_, height, width) = _refined(power.images, near), sample.values.shape
    spectra = sample.centred(sample.cleaned).flatten(1)
    carriers = _carriers(frequency, sample.present).to(spectra.dtype)
    amplitudes = _amplitudes(spectra, carriers)
    rest = spectra - amplitudes @ carriers
    found = Components.of(rest, sample.present.sum())

    # A change of brightness alone is scene, even if nothing else in the image has that spectrum.
    mean = found.outside((sample.cleaned * sample.present).sum((1, 2))[:, None])
    outside = found.outside(amplitudes)
    novel = outside - mean @ (mean.T @ outside) / mean.square().sum().clamp_min(1e-12)
    by_chance = 4 * len(spectra) / sample.present.sum()
    if novel.square().sum() < _LEAST_OUTSIDE * (amplitudes / found.scale).square().sum() + 3 * by_chance:
        return None
    seen = (outside.T @ (spectra / found.scale) * carriers).sum(0).view(height, width)
    expected = (outside @ carriers).square().sum(0).view(height, width)
    parts = [
        torch.stack([p.sum() for rows in x.tensor_split(_PARTS) for p in rows.tensor_split(_PARTS, 1)])
        for x in (seen, expected)
    ]
    if parts[0].sum() ** 2 < _LEAST_COHERENCE * (parts[0].square() / parts[1].clamp_min(1e-9)).sum() * parts[1].sum():
        return None

    # The scene has some power at this frequency too, about as much as at those nearby.
    images, inside = found.basis.T @ (rest / found.scale), found.basis.T @ (amplitudes / found.scale)
    nearby = [(frequency[0] + down / height, frequency[1] + across / width) for down, across in _NEARBY]
    scene = (
        torch.stack([_amplitudes(images, _carriers(f, sample.present).to(images.dtype)) for f in nearby])
        .square()
        .mean((0, 2))
    )
    wave = torch.maximum(
        outside.square().sum() / (2 * (len(spectra) - found.rank)), inside.square().mean(1) - 4 * scene
    )
    amplitudes = found.scale * (outside + found.basis @ (inside * (wave / (wave + scene))[:, None]))
    sign = -1 if frequency[1] < 0 else 1
    return (amplitudes @ carriers).view_as(sample.values), (sign * frequency[0], sign * frequency[1])
