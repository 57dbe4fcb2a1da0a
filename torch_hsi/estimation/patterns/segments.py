"""Which pixels share a stripe. Resampling leaves stripes of any width and phase, so their borders are found too."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from .sample import group_means, group_sums

_CERTAINTY = (0.0, 2.0, 4.5)  # standard errors; the likeliest neighbours merge first
_PLAINLY_BETTER = 12.0


def places_across(present: Tensor, angle: float) -> Tensor:
    """Of each present pixel, across lines that are ``angle`` off the columns."""
    rows, columns = present.nonzero().T
    places = columns * math.cos(angle) + rows * math.sin(angle)
    return places - places.min()


def binned(places: Tensor, width: float) -> Tensor:
    return torch.unique((places / width + 0.5).long(), return_inverse=True)[1]


def refined_angle(images: Tensor, present: Tensor, angle: float) -> float:
    """The nearby angle along which ``images`` are most nearly constant."""

    def energy(values: Tensor, angle: float, width: float) -> Tensor:
        means, sizes = group_means(values, binned(places_across(present, angle), width))
        return (means.square() * sizes).sum(1) - len(sizes)

    values = images[:, present]
    values = values[(energy(values, angle, 0.5) - energy(values, angle, 4)).argsort(descending=True)[:16]]
    for reach, width in ((1.5, 0.5), (0.4, 0.2), (0.1, 0.1)):
        angles = [angle + reach * step / (4 * max(present.shape)) for step in range(-4, 5)]
        angle = angles[int(torch.stack([energy(values, near, width).sum() for near in angles]).argmax())]
    return angle


def merged(values: Tensor, labels: Tensor) -> Tensor:
    """Join neighbouring groups whose means of ``values``, which have unit noise, do not plainly differ."""
    means, sizes = group_means(values, labels)
    totals, renamed = means * sizes, torch.arange(len(sizes), device=labels.device)
    for certainty in _CERTAINTY:
        limit = len(values) + certainty * (2 * len(values)) ** 0.5 + certainty**2 / 2
        while len(sizes) > 1:
            cost = (totals / sizes).diff().square().sum(0) / (1 / sizes[1:] + 1 / sizes[:-1])
            around = pad(cost, (1, 1), value=torch.inf)
            joins = (cost < limit) & (cost <= around[:-2]) & (cost < around[2:])
            if not joins.any():
                break
            new = pad(~joins, (1, 0)).cumsum(0)
            totals, sizes = (group_sums(x, new, int(new[-1]) + 1) for x in (totals, sizes))
            renamed = new[renamed]
    return renamed[labels]


def reassigned(values: Tensor, labels: Tensor) -> Tensor:
    """Move each pixel to a neighbouring group that fits it plainly better, as real stripes are not quite straight."""
    means, sizes = group_means(values, labels)
    # A small group fits its own few pixels too well.
    handicap = 2 * len(values) / sizes
    options = torch.stack([(labels + shift).clamp(0, len(sizes) - 1) for shift in (0, -1, 1, -2, 2, -3, 3)])
    costs = torch.stack([(values - means[:, option]).square().sum(0) + handicap[option] for option in options])
    costs[0] -= _PLAINLY_BETTER
    return torch.unique(options.gather(0, costs.argmin(0, keepdim=True))[0], return_inverse=True)[1]
