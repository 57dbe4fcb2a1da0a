"""Values that betray themselves by repeating exactly, which noisy measurements never do.

Cubes are ``(bands, height, width)``, and results are masks.
"""

import torch
from torch import Tensor
from torch.nn.functional import max_pool2d, pad

from ..ops.differences import BANDS, HEIGHT, IMAGE, WIDTH
from ..ops.masks import any_along, as_numbers, has_any, indicator
from ..ops.parts import in_parts
from ..ops.portable import in_order
from .robust import sampled

SHORTEST_LINE, _COMPARED_PAIRS = 8, 32
_MOST_SPIKES = 3
_TIES_OF_FEW_LEVELS = 0.01
_FLAT_SIDE = 5
_TELLING_BANDS = 8
WIDEST_DEAD_LINE = 3
FEWEST_CONSTANT_BANDS = 8  # for one value in all of them to be no chance


def _dilated(mask: Tensor, side: int) -> Tensor:
    return max_pool2d(mask[None].float(), side, 1, side // 2)[0] > 0


def _same_spectra(first: Tensor, second: Tensor) -> Tensor:
    """A few bands nearly always settle it."""
    first, second = torch.broadcast_tensors(first, second)
    step = max(1, len(first) // _TELLING_BANDS)
    same = ~any_along(first[::step] != second[::step], BANDS)
    if step > 1 and has_any(same):
        same = in_parts(HEIGHT, lambda a, b: indicator(torch.ne, a, b).amax(BANDS), first, second) == 0
    return same


def flat_areas(cube: Tensor, valid: Tensor) -> Tensor:
    """``(height, width)``: fill, such as around a flight line, apart from thin lines that are dead in every band.

    It is an area whose pixels share one spectrum, any other pixel of that spectrum, or a pixel of one value.
    """
    as_above, as_before = _same_spectra(cube[:, 1:], cube[:, :-1]), _same_spectra(cube[..., 1:], cube[..., :-1])
    differs = pad(~as_above, (0, 0, 1, 0)) | pad(~as_before, (1, 0))
    flat = _dilated(~_dilated(differs, _FLAT_SIDE), _FLAT_SIDE)
    # The first row and column of an area differ from what precedes them, but not from what follows.
    flat[:-1] |= flat[1:] & as_above
    flat[:, :-1] |= flat[:, 1:] & as_before
    if len(cube) >= FEWEST_CONSTANT_BANDS:
        alike = _same_spectra(cube, cube[:1])
        if has_any(flat):
            alike |= _same_spectra(cube, cube.flatten(1)[:, flat.flatten().byte().argmax(), None, None])
        for along in (HEIGHT, WIDTH):
            whole = alike.all(along, keepdim=True)
            flat |= whole & ~_in_thin_run(whole.flatten()).view_as(whole)
        flat |= alike & ~alike.all(HEIGHT, keepdim=True) & ~alike.all(WIDTH, keepdim=True)
    return flat & any_along(valid, BANDS)


def _in_thin_run(marked: Tensor) -> Tensor:
    """The marked lines in runs no wider than a dead line, and away from both ends."""
    width = WIDEST_DEAD_LINE + 1
    wide = pad(marked, (width - 1, width - 1), value=True).unfold(0, width, 1).all(-1)
    return marked & ~wide.unfold(0, width, 1).any(-1)


def dead_lines(cube: Tensor, valid: Tensor, along: int) -> Tensor:
    """Lines along ``HEIGHT`` or ``WIDTH`` that are stuck at one value, in a band whose other lines vary."""
    length = cube.shape[along] - 1
    places = [slice(first, first + length, max(1, length // _COMPARED_PAIRS)) for first in (0, 1)]
    first, second = ((..., place) if along == WIDTH else (..., place, slice(None)) for place in places)
    pairs, equal = valid[first] & valid[second], cube[first] == cube[second]
    repeats, count = (mask.sum(along, keepdim=True, dtype=torch.int16) for mask in (equal & pairs, pairs))
    # Impulses may have hit a dead line too, so not every value need repeat.
    share = repeats / count.clamp_min(1)
    stuck = (share > 0.5) & (count >= SHORTEST_LINE - 1)
    across = HEIGHT + WIDTH - along
    typical = (repeats * ~stuck).sum(across, keepdim=True) / (count * ~stuck).sum(across, keepdim=True)
    # Values clipped in a dark area repeat too, but then many lines do so in part.
    is_clear_cut = ((share > 0.2) & ~stuck).sum(across, keepdim=True) <= stuck.sum(across, keepdim=True) // 2
    return stuck & is_clear_cut & (typical < 0.2) & (stuck.float().mean(across, keepdim=True) < 0.7)


def _repeated_levels(cube: Tensor, valid: Tensor, pixels: int) -> Tensor:
    """``(bands, a few)``, with NaN where a band has fewer."""
    values = in_order(sampled(cube, pixels).masked_fill(~sampled(valid, pixels), torch.inf))
    # Each band's distinct values in order, and how often each occurs, with an empty place at either end
    run = pad(values[:, 1:] != values[:, :-1], (1, 0), value=True).cumsum(1)
    levels = values.new_zeros(len(values), values.shape[1] + 2).scatter(1, run, values)
    counts = torch.zeros_like(levels).scatter_add(1, run, indicator(torch.lt, values, torch.inf))
    top, place = counts[:, 1:-1].topk(min(_MOST_SPIKES, values.shape[1]))
    below, above = counts.gather(1, place), counts.gather(1, place + 2)
    is_varied = (counts.sign().sum(1, keepdim=True) >= 32) & (below > 0) & (above > 0)
    stands_out = top > 4 * torch.maximum(below, above) + 4
    return levels.gather(1, place + 1).masked_fill(~(is_varied & stands_out), torch.nan)


def _at_levels(cube: Tensor, levels: Tensor) -> Tensor:
    first, *others = (indicator(torch.eq, cube, level) for level in levels.view(len(cube), 1, -1).split(1, -1))
    return sum(others, first)


def repeated_values(cube: Tensor, valid: Tensor, pixels: int = 4000) -> Tensor:
    """Values far more frequent in their band than the next higher and lower: salt, pepper, or a fill value.

    A band's lowest and highest value are left alone, as they may be measurements that were clipped.
    """
    return _at_levels(cube, _repeated_levels(cube, valid, pixels)).bool() & valid


def without_stuck_values(cube: Tensor, valid: Tensor, rows: slice, pixels: int) -> Tensor:
    """``valid`` less the repeated values that are no part of the scene, going by these ``rows``.

    In a band of few levels, such as dark water with noise under a count, measurements repeat too. But they lie as
    close to their neighbours as any other value does.
    """
    levels = _repeated_levels(cube, valid, pixels)
    if not has_any(~levels.isnan()):
        return valid
    levels, sample = levels.sort(1).values[:, : int((~levels.isnan()).sum(1).max())], cube[:, rows]
    repeated, step, weight = _at_levels(sample, levels), sample.diff().abs(), as_numbers(valid[:, rows], cube)
    pairs, count = weight[..., 1:] * weight[..., :-1], repeated[..., 1:] + repeated[..., :-1]
    borders, others = (pairs * indicator(torch.eq, count, number) for number in (1, 0))

    def mean(values: Tensor, where: Tensor) -> Tensor:
        return (values * where).sum(IMAGE, keepdim=True) / where.sum(IMAGE, keepdim=True).clamp_min(1)

    has_few_levels = mean(1 - step.sign(), others) > _TIES_OF_FEW_LEVELS
    levels = levels[:, None].masked_fill(has_few_levels & (mean(step, borders) < 2 * mean(step, others)), torch.nan)
    return in_parts(BANDS, lambda part, valid, levels: valid & ~_at_levels(part, levels).bool(), cube, valid, levels)


def rounding_step(cube: Tensor, valid: Tensor) -> Tensor:
    """``(bands, 1, 1)``: the least difference between neighbours, which is one count in a band that was rounded."""
    step = pad(cube.diff().abs() * as_numbers(valid[..., 1:] & valid[..., :-1], cube), (0, 1))
    return (step / step.sign()).nan_to_num(torch.inf).amin(IMAGE, keepdim=True).nan_to_num(posinf=0)


def without_dead_lines(batch: Tensor, valid: Tensor | None) -> Tensor:
    """``valid`` less the dead lines, for a batch of cubes."""
    valid = torch.ones_like(batch, dtype=torch.bool) if valid is None else valid
    return valid & ~dead_lines(batch, valid, HEIGHT) & ~dead_lines(batch, valid, WIDTH)


def without_defects(batch: Tensor, valid: Tensor | None, pixels: int = 1000) -> Tensor:
    """``valid`` less the dead lines and the repeated values, for a batch of cubes."""
    usable = without_dead_lines(batch, valid)
    return usable & ~repeated_values(batch.detach().flatten(0, 1), usable.flatten(0, 1), pixels).view_as(batch)
