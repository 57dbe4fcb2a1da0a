"""Brightness that flickers from line to line, alike in all bands. Only the image reveals it."""

import torch
from torch import Tensor

from .profiles import offsets_from_steps
from .sample import Sample

_LEAST_FLICKER, _LARGEST_FLICKER, _LEAST_AGREEMENT = 0.012, 0.22, 0.4
_MOST_PEAKED = 4
_MEDIAN_POWER = 0.69  # of white noise at one frequency, over its mean


def find_flicker(sample: Sample) -> tuple[Tensor, float] | None:
    """What each column's gain adds, and the gains' spread."""
    present, cube = sample.present, sample.cleaned
    spread = sample.centred(cube).square().mean((1, 2), keepdim=True).sqrt().clamp_min(1e-12)
    black = spread * (cube / spread).mean(0)[present].min().clamp_max(0)
    columns = torch.arange(present.shape[1], device=cube.device).expand_as(present)

    def gains(rows: slice, variance: Tensor | float, bands: slice = slice(None)) -> Tensor:
        brightness = ((cube[bands, rows] - black[bands]) / spread[bands]).mean(0, keepdim=True)
        prior = torch.ones_like(cube[0, :1]) * variance
        return offsets_from_steps(brightness, columns[rows], present[rows], prior, brightness)[0]

    # Crop rows and cloth are alike from end to end too, but only at a few frequencies.
    window = torch.hann_window(present.shape[1], periodic=False, device=cube.device, dtype=cube.dtype)
    halves = slice(len(present) // 2), slice(len(present) // 2, None)
    # The halves share no band either, or stripes of single bands would add up to flicker.
    measured = torch.stack([gains(rows, 1.0, slice(first, None, 2)) for first, rows in enumerate(halves)])
    first, second = torch.fft.rfft(measured * window)[:, len(window) // 8 :]
    shared, own = (first * second.conj()).real, (first.abs().square() + second.abs().square()) / 2
    variance, agreement = shared.median() / (_MEDIAN_POWER * window.square().sum()), (shared / (own + 1e-20)).mean()
    # Fields have a few steps, and flicker has one at every line.
    steps = measured.diff()
    agreement = agreement.minimum(1.5 * (2 * steps.prod(0) / (steps.square().sum(0) + 1e-20)).mean())
    is_even = shared.mean() < _MOST_PEAKED * shared.median()
    if not (_LEAST_FLICKER**2 < variance < _LARGEST_FLICKER**2 and agreement > _LEAST_AGREEMENT and is_even):
        return None
    for _ in range(2):
        # Scaling has moved each band's black, which the steps that go with the gains reveal.
        steps, is_pair = gains(slice(None), variance).diff(), present[:, 1:] & present[:, :-1]
        misfit = cube.diff() - steps * ((cube[..., 1:] + cube[..., :-1]) / 2 - black)
        roughness = (misfit / spread).square().mean(0)
        weight = is_pair * steps / (roughness + roughness[is_pair].median() + 1e-12)
        black = black - (weight * misfit).sum((1, 2), keepdim=True) / (weight * steps).sum().clamp_min(1e-12)
    gain = gains(slice(None), variance).clamp_min(-0.8)
    if gain.std() < _LEAST_FLICKER:
        return None
    return (cube - black) * present * gain / (1 + gain), float(gain.std())
