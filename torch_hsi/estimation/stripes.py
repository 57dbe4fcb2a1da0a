"""Offsets of whole columns (``along=HEIGHT``) or rows (``along=WIDTH``) of one cube ``(bands, height, width)``."""

import torch
from torch import Tensor

from ..ops.differences import HEIGHT, WIDTH
from ..ops.filters import median_of_five

_SHORTEST_STRIPE, _FEWEST_LINES = 16, 5
_SEGMENTS = 4


def stripe_directions(cube: Tensor) -> list[int]:
    """The directions in which the image is large enough to tell a stripe from the scene."""
    enough_lines = min(cube.shape[HEIGHT:]) >= _FEWEST_LINES
    return [along for along in (HEIGHT, WIDTH) if enough_lines and cube.shape[along] >= _SHORTEST_STRIPE]


def likely_offsets(measured: Tensor, variance: Tensor, along: int) -> Tensor:
    """The posterior mean of offsets that were ``measured`` with this error ``variance``.

    The prior is a mixture of zero and a Gaussian, fitted to each band. So a band may have no stripes, a few strong
    ones, or a weak one in every line.
    """
    across = HEIGHT + WIDTH - along
    power = measured.square()
    striped = torch.sigmoid((power / variance - 9) / 2)
    for _ in range(4):
        count = striped.sum(across, keepdim=True)
        share = (count + 0.01) / (measured.shape[across] + 2)
        spread = ((striped * power).sum(across, keepdim=True) / (count + 1e-3)).maximum(3 * variance)
        evidence = power * (1 / variance - 1 / spread) - torch.log(spread / variance)
        striped = torch.sigmoid(evidence / 2 + torch.logit(share))
    return measured * striped * (1 - variance / spread)


def line_contrast(cube: Tensor, along: int) -> Tensor:
    """How far each line's mean stands out from those of its neighbours."""
    profile = cube.mean(along, keepdim=True)
    return profile - median_of_five(profile, HEIGHT + WIDTH - along)


def shared_offsets(whitened: Tensor, along: int) -> Tensor:
    """Stripes in so many bands that their spectrum looks like the scene's.

    Only the image can tell them from a road: they stand out from their neighbours by the same amount from end to end.
    """
    contrasts = torch.stack([line_contrast(part, along) for part in whitened.tensor_split(_SEGMENTS, along)])
    offsets = contrasts.mean(0)
    strength = offsets.square().sum(0)
    disagreement = (contrasts - offsets).square().sum(1).mean(0)
    typical = contrasts.square().sum(1).mean(0).median()
    return offsets * ((strength > 10 * disagreement) & (strength > 10 * typical))
