"""Gains of single detector elements, or of whole scan lines in each band."""

import torch
from torch import Tensor

from ...ops.portable import in_order
from .profiles import offsets_from_steps
from .sample import Components, Sample, group_means, group_sums
from .segments import binned, places_across

_ROUNDS, _STRONG = 4, 3.0
_LEAST_GAIN, _LEAST_POWER, _LEAST_AGREEMENT = 0.015, 0.007, 0.15
_FAR_OFF, _LARGEST_VARIANCE = 20, 0.3
_SAMPLED_PIXELS, _USUAL_SHARE, _BRIGHTEST = 4000, 0.97, 2.0


def line_gains(
    sample: Sample, labels: Tensor, angle: float, offsets: Tensor | float = 0
) -> tuple[Tensor, float] | None:
    """What a gain for each band and group of the present pixels adds, and the gains' spread.

    Args:
        offsets: ``(bands, 1)``: the variance of the groups' offsets. Bands that have them say less about the scene.
    """
    means, sizes = group_means(sample.cleaned[:, sample.present], labels)
    cleaned, tamed = (x[:, sample.present] for x in (sample.cleaned, sample.tamed))
    cleaned, tamed = cleaned - means[:, labels], tamed - group_means(tamed, labels)[0][:, labels]
    gains, freedom = torch.zeros_like(means), sizes.sum() - len(sizes)
    for index in range(_ROUNDS):
        corrected = cleaned / (1 + gains)[:, labels]
        found = Components.of(corrected, freedom, _STRONG, offsets)
        scene = corrected / found.scale - found.outside(corrected)
        residual = tamed / found.scale - scene
        if index == 0:
            shared = _shared_by_halves(residual, scene, labels, places_across(sample.present, angle + torch.pi / 2))
            if shared is None:
                return None
            variance = shared
        squares = group_sums(scene.square(), labels, len(sizes)) + 1e-3
        measured = group_sums(residual * scene, labels, len(sizes)) / squares
        noise = (residual.square().sum(1) - (measured.square() * squares).sum(1))[:, None] / (freedom - len(sizes))
        error = noise.clamp_min(1e-6) / squares
        weight, excess = (variance + error) ** -2, measured.square() - error
        prior = (weight * excess).sum(1, keepdim=True) / weight.sum(1, keepdim=True)
        # One element may be far off in a band whose others agree.
        prior = torch.maximum(prior, excess - _FAR_OFF * error).clamp(0, _LARGEST_VARIANCE)
        gains = (measured * prior / (prior + error)).clamp_min(-0.8)

    # The groups' means reveal the level that a gain leaves as it is.
    added = found.outside(means - (means * sizes).sum(1, keepdim=True) / sizes.sum()) * found.scale
    weight = gains * sizes
    black = (weight * (gains * (means - added) - added)).sum(1) / (weight * gains).sum(1).clamp_min(1e-9)
    # Gains that ordinary ground revealed are too uncertain to carry over to a far brighter target.
    ordered = in_order(scene[:, :: max(1, scene.shape[1] // _SAMPLED_PIXELS)].abs())
    reach = _BRIGHTEST * ordered[:, int(_USUAL_SHARE * ordered.shape[1]), None]
    light = scene.clamp(-reach, reach) * found.scale + (means - added - black[:, None])[:, labels]
    # What the slopes leave of the means tells the rest.
    lever, left = (
        group_means(light, labels)[0] / found.scale,
        (added - gains * (means - added - black[:, None])) / found.scale,
    )
    doubt = prior * error / (prior + error)
    gains = gains + doubt * lever * left / (doubt * lever.square() + 1 / sizes)
    removed = light * gains[:, labels]

    # The part of the gains that lies in the subspace shows only in the image.
    whitened = (cleaned + means[:, labels] - removed) / found.scale
    brightness = (light / found.scale).square().mean(0).sqrt()
    leak = (
        found.basis.square().T @ (variance * (light / found.scale).square().mean(1, keepdim=True))
    ) / brightness.square().mean()
    images, places, lit = (sample.as_image(x) for x in (found.basis.T @ whitened, labels, brightness))
    inside = offsets_from_steps(images, places, sample.present, leak.expand(-1, len(sizes)), lit)
    return sample.as_image(removed + found.scale * (found.basis @ inside)[:, labels] * brightness), float(
        gains.square().mean().sqrt()
    )


def _shared_by_halves(residual: Tensor, scene: Tensor, labels: Tensor, along: Tensor) -> Tensor | None:
    """The gains' variance, if plain. A line's halves show different ground, so only a gain is alike in both."""
    halves = 2 * labels + (along > group_means(along, labels)[0][labels])
    count = 2 * int(labels.max()) + 2
    # About the whole line's mean, one half's error would mirror the other's.
    scene = scene - group_means(scene, halves)[0][:, halves]
    products, squares = (group_sums(x * scene, halves, count).unflatten(1, (-1, 2)) for x in (residual, scene))
    return plain_gains(products, squares, scene.square().mean(1))


def plain_gains(products: Tensor, squares: Tensor, power: Tensor, strictness: float = 1) -> Tensor | None:
    """Their variance, from sums ``(bands, lines, 2)`` over each half of a line, and each band's ``power`` of scene."""
    # Unlike a drift across the image, it also differs from the next line's.
    steps, errors = (products / (squares + 1)).diff(dim=1), (1 / (squares + 1)).sum(-1)
    weight = 1 / (errors[:, 1:] + errors[:, :-1])
    shared = (weight * steps.prod(-1)).sum(1)
    own = (weight * steps.square().mean(-1)).sum(1)
    variance = shared / (2 * weight.sum(1))
    agreement, power = shared.sum() / own.sum(), (variance * power).mean()
    measures = (variance.mean(), _LEAST_GAIN**2), (power, _LEAST_POWER), (agreement, _LEAST_AGREEMENT)
    is_plain = all(measure > strictness * least for measure, least in measures)
    return variance.clamp_min(_LEAST_GAIN**2)[:, None] if is_plain else None


def find_gains(sample: Sample) -> tuple[Tensor, float] | None:
    """Of the columns."""
    return line_gains(sample, binned(places_across(sample.present, 0), 1), 0)
