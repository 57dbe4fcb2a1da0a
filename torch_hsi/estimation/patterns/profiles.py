"""Offsets of groups of pixels that only the image reveals: as steps between neighbours where the scene is calm."""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from ...ops.portable import solve_positive
from .sample import group_sums

_ROUNDS, _LARGEST_SYSTEM = 3, 2**22
# An edge in the scene runs on for several pixels, so neighbouring steps say less than independent ones would.
_DEPENDENCE = 2.0
_PLAIN_HARM = 3.0  # standard errors


def without_new_steps(offsets: Tensor, images: Tensor, labels: Tensor, present: Tensor) -> Tensor:
    """The ``offsets`` ``(images, groups)``, with zero for those whose removal would plainly draw a line in an image."""
    steps, firsts, seconds = [], [], []
    for dim in (-2, -1):
        size = labels.shape[dim] - 1
        (first, second), both = ((x.narrow(dim, 0, size), x.narrow(dim, 1, size)) for x in (labels, present))
        is_step = both[0] & both[1] & (first != second)
        steps.append(images.diff(dim=dim)[:, is_step])
        firsts.append(first[is_step])
        seconds.append(second[is_step])
    step, first, second, groups = torch.cat(steps, 1), torch.cat(firsts), torch.cat(seconds), offsets.shape[1]
    for _ in range(_ROUNDS):
        # Each offset is judged with its neighbours' taken out.
        left, harm = step - offsets[:, second] + offsets[:, first], []
        for group, own in ((first, -offsets[:, first]), (second, offsets[:, second])):
            added = left.abs() - (left + own).abs()
            harm.append(torch.stack([group_sums(x, group, groups) for x in (added, added.square())]))
        total, squares = harm[0] + harm[1]
        offsets = offsets * (total <= _PLAIN_HARM * squares.sqrt())
    return offsets


def offsets_from_steps(
    images: Tensor, labels: Tensor, present: Tensor, prior: Tensor, light: Tensor | None = None
) -> Tensor:
    """The offsets ``(images, groups)``, of ``prior`` variance, whose removal makes each image smoothest.

    With an image of the ``light``, they are multiples of that instead.
    """
    count, groups = prior.shape
    if count > 1 and count * groups**2 > _LARGEST_SYSTEM:  # one at a time, to bound the memory
        each = zip(images.split(1), prior.split(1), strict=True)
        return torch.cat([offsets_from_steps(image, labels, present, one, light) for image, one in each])
    offsets = torch.zeros_like(prior)
    for _ in range(_ROUNDS):
        system, target = images.new_zeros(count, groups * groups), torch.zeros_like(prior)
        for dim in (-2, -1):
            size = labels.shape[dim] - 1
            (first, second), (left, right), both = (
                (x.narrow(dim, 0, size), x.narrow(dim, 1, size)) for x in (labels, images, present)
            )
            is_pair = both[0] & both[1]
            is_step = is_pair & (first != second)
            lever = (
                torch.ones_like(left)
                if light is None
                else (light.narrow(dim, 0, size) + light.narrow(dim, 1, size)).expand_as(left) / 2
            )
            step = right - left
            misfit = (step - lever * (offsets[:, second] - offsets[:, first])).square() * is_pair
            around = avg_pool2d(misfit, 5, 1, 2) / avg_pool2d(is_pair[None].to(step.dtype), 5, 1, 2).clamp_min(0.04)
            weight = (lever / (_DEPENDENCE * (0.7 * around + 0.3 * misfit) + 1e-4 * misfit.mean() + 1e-12))[:, is_step]
            first, second, pull, weight = (
                first[is_step],
                second[is_step],
                weight * step[:, is_step],
                weight * lever[:, is_step],
            )
            target += group_sums(pull, second, groups) - group_sums(pull, first, groups)
            system.index_add_(1, first * groups + second, weight)
        links = system.view(count, groups, groups)
        links = links + links.mT
        matrix = torch.diag_embed(links.sum(-1) * (1 + 1e-6) + 1 / prior.clamp_min(1e-12)) - links
        offsets = solve_positive(matrix, target[..., None])[..., 0]
    return offsets
