"""Slanted stripes whose offsets change along their length."""

import math

import torch
from torch import Tensor

from ...ops.differences import HEIGHT, WIDTH
from ...ops.filters import mirrored
from ...ops.portable import median
from .sample import Components, Sample
from .segments import places_across

_REACH = 7  # pixels
_LOUD, _FEWEST_QUIET = 2.0, 0.25


def drift(sample: Sample, labels: Tensor, angle: float, variance: Tensor) -> Tensor:
    """In the bands whose offsets had a large ``variance``: what runs along a stripe, and the quiet bands lack."""
    present, found = sample.present, torch.zeros_like(sample.values)
    spectra = sample.centred(sample.cleaned)[:, present]
    noise = Components.of(spectra, present.sum()).scale
    # Stripes that neighbouring bands share were partly taken for scene, so a band is judged with its neighbours.
    own = (variance.sqrt() / noise)[:, 0]
    around = median(mirrored(own, 0, _REACH).unfold(0, 2 * _REACH + 1, 1), 1)
    is_loud, is_quiet = torch.maximum(own, around) > _LOUD, (own < _LOUD) & (around < _LOUD / 2)
    if not is_loud.any() or is_quiet.float().mean() < _FEWEST_QUIET:
        return found
    quiet = Components.of(spectra[is_quiet], present.sum())
    images = (quiet.basis / quiet.energy[: quiet.rank].sqrt()).T @ (spectra[is_quiet] / quiet.scale)
    measured = (spectra + ((sample.values - sample.cleaned) * sample.usable)[:, present])[is_loud]
    misfits = measured - (spectra[is_loud] @ images.T / present.sum()) @ images

    windows, across = _windows(present, labels, angle), WIDTH if abs(angle) < math.pi / 4 else HEIGHT
    is_long = torch.bincount(labels)[labels] > _REACH
    for band, misfit in zip(is_loud.nonzero()[:, 0].tolist(), misfits, strict=True):
        along = sample.as_image(median(misfit[windows], 1))
        # What is as smooth across the stripes is scene.
        padded = mirrored(along.masked_fill(~present, torch.nan), across, 2 * _REACH)
        along = (along - median(padded.unfold(across, 4 * _REACH + 1, 1), -1))[present] * is_long
        found[band] = sample.as_image(along * torch.relu(1 - noise[band].square() / (2 * along.square() + 1e-20)))
    return found


def _windows(present: Tensor, labels: Tensor, angle: float) -> Tensor:
    """For each present pixel, its neighbours along its stripe. Near an end, the window slides back in."""
    along = places_across(present, angle + math.pi / 2).argsort()
    order, sizes = along[labels[along].argsort(stable=True)], torch.bincount(labels)
    start, end = (sizes.cumsum(0) - sizes)[labels, None], sizes.cumsum(0)[labels, None]
    first = (order.argsort()[:, None] - _REACH).minimum(end - 2 * _REACH - 1).maximum(start)
    return order[(first + torch.arange(2 * _REACH + 1, device=order.device)).minimum(end - 1)]
