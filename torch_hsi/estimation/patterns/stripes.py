"""Offsets along parallel lines at any angle, from single lines to wide banding."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...ops.differences import IMAGE
from ...ops.filters import mirrored
from ...ops.portable import inverse_positive, median
from ...ops.spectrum import Spectrum
from ..lines import stripe_prior
from .drift import drift
from .gains import line_gains
from .profiles import offsets_from_steps, without_new_steps
from .sample import Components, Sample, group_means, group_sums
from .segments import binned, merged, places_across, reassigned

_PIXELS_PER_BIN, _MOST_BINS = 4, 16000
_FEWEST_GROUPS, _WIDEST_STRIPE = 4, 3.5
_STRIP_CONTRAST, _LEAST_NOVELTY = 10, 0.25
_LARGEST_INFLATION = 10


class Stripes(NamedTuple):
    offsets: Tensor
    width: float
    """Of a typical stripe, in pixels."""


def find_stripes(sample: Sample, angle: float, least_power: float, may_have_strips: bool = True) -> Stripes | None:
    """If their power, outside the scene's subspace and over the noise's, is at least ``least_power``.

    For upright stripes that is in most bands, as sparse ones are better left to the rounds.
    """
    is_upright = angle == 0
    places, spectra = places_across(sample.present, angle), sample.centred(sample.tamed)[:, sample.present]
    labels = binned(places, 1 if is_upright else 0.25)
    means, sizes = group_means(spectra, labels)
    found = Components.of(spectra - means[:, labels], sizes.sum() - len(sizes))
    power = (found.outside(means).square() * sizes).sum(1) / sizes.sum() - len(sizes) / sizes.sum()
    if (power.median() if is_upright else power.mean()) < least_power:
        return None
    # What the subspace misses of the scene changes slowly from line to line.
    rough = (found.outside(means).diff().square() / 2 - 1 / sizes[1:]).mean(1)
    in_strip = _in_strip(found.outside(spectra), binned(places, 1))
    if in_strip.any() and may_have_strips:
        present = sample.present.clone()
        present[sample.present] = ~in_strip
        return find_stripes(sample._replace(present=present), angle, least_power, may_have_strips=False)
    if not is_upright:
        labels = places.argsort().argsort() // max(_PIXELS_PER_BIN, len(places) // _MOST_BINS)
    for _ in range(1 if is_upright else 2):
        evidence = _evidence(found.outside(spectra), labels)
        labels = merged(evidence, labels)
        if not is_upright:
            labels = merged(evidence, reassigned(evidence, reassigned(evidence, labels)))
        means, sizes = group_means(spectra, labels)
        found = Components.of(spectra - means[:, labels], sizes.sum() - len(sizes))
    scatter = group_means((places - group_means(places, labels)[0][labels]).square(), labels)[0]
    width = float((12 * scatter + is_upright).sqrt()[labels].median())
    if len(sizes) < _FEWEST_GROUPS:
        return None
    if width > _WIDEST_STRIPE:
        if not _is_banding(sample, spectra, labels, found):
            return None
    elif is_upright and rough.sort().values[len(rough) // 4] < least_power:
        return None

    offsets = _fitted(sample, labels, is_upright)
    if is_upright:  # their gains and breaks have searches of their own
        return Stripes(offsets, width)
    variance = offsets[:, sample.present].square().mean(1, keepdim=True)
    if gains := line_gains(sample, labels, angle, variance):
        offsets = gains[0] + _fitted(sample.without(gains[0]), labels, is_upright)
    for _ in range(2):
        offsets = offsets + drift(sample.without(offsets), labels, angle, variance)
    # Nothing says which lines are right, so each band keeps its mean.
    return Stripes(sample.centred(offsets), width)


def _fitted(sample: Sample, labels: Tensor, is_upright: bool) -> Tensor:
    spectra, found = _robust_means(sample, labels)
    offsets = _offsets(sample, spectra, labels, found) * found.scale
    # A very strong stripe spoils the fit of the scene, and so the offsets of bands that lack it.
    if not is_upright:  # the rounds refit upright ones
        offsets = without_new_steps(offsets, sample.values, sample.as_image(labels), sample.present)
    return sample.as_image(offsets[:, labels])


def _in_strip(outside: Tensor, lines: Tensor) -> Tensor:
    """Pixels of several lines in a row that stand far out in most bands, as a reference tile or a wide road does."""
    means, sizes = group_means(outside, lines)
    common = median(mirrored(means - median(means, 1, keepdim=True), 1, 3).unfold(1, 7, 1), -1)
    strength = median(common.square(), 0)
    return (strength > _STRIP_CONTRAST * torch.maximum(strength.median(), 1 / sizes))[lines]


def _evidence(outside: Tensor, labels: Tensor) -> Tensor:
    """The combinations of bands in which the groups differ, at unit noise."""
    means, sizes = group_means(outside, labels)
    noise = (outside.square().sum() - (means.square() * sizes).sum()) / (len(outside) * (sizes.sum() - len(sizes)))
    spectrum = Spectrum.of_gram((means * sizes) @ means.T / (len(sizes) * noise))
    count = int((spectrum.values > 1.1 * (1 + (len(outside) / len(sizes)) ** 0.5)).sum().clamp_min(1))
    evidence = spectrum.vectors[:, :count].T @ outside
    within = evidence - group_means(evidence, labels)[0][:, labels]
    return evidence / (within.square().sum(1, keepdim=True) / (sizes.sum() - len(sizes))).sqrt().clamp_min(1e-6)


def _is_banding(sample: Sample, spectra: Tensor, labels: Tensor, found: Components) -> bool:
    """Unlike a slow drift, it comes in steps. Unlike the edges of fields, these have no spectrum of the scene's."""
    image, places = sample.as_image(spectra), sample.as_image(labels + 1)
    steps, counts = spectra.new_zeros(()), labels.new_zeros(())
    for dim in IMAGE:
        first, second = (places.narrow(dim, start, places.shape[dim] - 1) for start in (0, 1))
        is_step = ((second - first).abs() == 1) & (first.minimum(second) > 0)
        at, sign = first.minimum(second)[is_step] - 1, (second - first)[is_step]
        steps = steps + group_sums(image.diff(dim=dim)[:, is_step] * sign, at, int(labels.max()))
        counts = counts + torch.bincount(at, minlength=int(labels.max()))
    blocks = found.outside(group_means(spectra, labels)[0])
    outside = found.outside(steps / counts.clamp_min(1)).square().sum(0)
    sharpness, novelty = (
        outside / blocks.diff().square().sum(0),
        outside / (steps / counts.clamp_min(1) / found.scale).square().sum(0),
    )
    typical = (blocks - median(blocks, 1, keepdim=True)).square().mean(0)[labels].median()
    is_weaker = 0.02 < typical < 3 * (found.energy[: found.rank] - 1).sum() / len(spectra)
    return bool(sharpness.nanmedian() > 0.6 and novelty.nanmedian() > _LEAST_NOVELTY and is_weaker)


def _robust_means(sample: Sample, labels: Tensor) -> tuple[Tensor, Components]:
    """A strong stripe's values pass for outliers, so they are judged against their group's median instead."""
    values, cleaned, usable = (x[:, sample.present] for x in (sample.values, sample.cleaned, sample.usable))
    means, sizes = group_means(cleaned, labels)
    found = Components.of(cleaned - means[:, labels], sizes.sum() - len(sizes))
    within = found.scale * found.basis @ (found.basis.T @ ((cleaned - means[:, labels]) / found.scale))
    order, probes = labels.argsort(), (torch.arange(33, device=labels.device) + 0.5) / 33
    probed = order[((sizes.cumsum(0) - sizes)[:, None] + probes * sizes[:, None]).long()]
    medians = median((values - within).masked_fill(~usable, torch.nan)[:, probed], -1)
    expected = within + torch.where(medians.isnan(), means, medians)[:, labels]
    distance = (values - expected).abs()
    cleaned = torch.where(usable & (distance < 5 * median(distance, 1, keepdim=True)), values, expected)
    means = group_means(cleaned, labels)[0]
    found = Components.of(cleaned - means[:, labels], sizes.sum() - len(sizes))
    return cleaned, found


def _offsets(sample: Sample, spectra: Tensor, labels: Tensor, found: Components) -> Tensor:
    """Whitened. What lies in the subspace follows from the bands without stripes, and then from the image."""
    whitened, basis = spectra / found.scale, found.basis
    means, sizes = group_means(whitened, labels)
    level, error = (means * sizes).sum(1, keepdim=True) / sizes.sum(), (1 / sizes).expand_as(means)
    variance = found.outside((means - level) * found.scale).square().mean(1, keepdim=True).expand_as(means)
    for _ in range(8):
        weight = 1 / (variance + error)
        precision = torch.einsum("bg,bi,bj->gij", weight, basis, basis) + torch.diag(1 / found.energy[: found.rank])
        covariance = inverse_positive(precision)
        scene = (covariance @ ((weight * (means - level)).T @ basis)[..., None])[..., 0].T
        level = (weight * (means - basis @ scene)).sum(1, keepdim=True) / weight.sum(1, keepdim=True)
        residual = means - level - basis @ scene
        free = (1 - weight * torch.einsum("bi,gij,bj->bg", basis, covariance, basis)).clamp_min(0.1)
        striped, spread = stripe_prior(residual / free.sqrt(), error, 1)
        variance = striped * (spread - error).clamp_min(0)
    gain = variance / (variance + error)
    offsets = gain * residual

    # Offsets that neighbouring bands share lie in the subspace more often than independent ones.
    alike = ((offsets[1:] * offsets[:-1]).sum() / offsets.square().sum().clamp_min(1e-12)).clamp(0, 0.99)
    prior = covariance.diagonal(dim1=1, dim2=2).T * ((1 + alike) / (1 - alike)).clamp_max(_LARGEST_INFLATION)
    images, places = sample.as_image(basis.T @ (whitened - offsets[:, labels])), sample.as_image(labels)
    return offsets + gain * (basis @ offsets_from_steps(images, places, sample.present, prior))
