"""Values that betray themselves by repeating exactly, which noisy measurements never do.

Cubes are ``(bands, height, width)``, and results are masks.
"""

import torch
from torch import Tensor
from torch.nn.functional import max_pool2d, pad

from ..ops.differences import HEIGHT, IMAGE, WIDTH
from ..ops.filters import mirrored
from ..ops.portable import median
from .robust import sampled

_SHORTEST_LINE, _COMPARED_PAIRS = 8, 32
_MOST_SPIKES = 3
_TIES_OF_FEW_LEVELS = 0.01
_FLAT_SIDE = 5
_SMALLEST_PILE, _CLOSE, _MANY_IMPULSES = 10, 0.1, 0.2
WIDEST_DEAD_LINE = 3
FEWEST_CONSTANT_BANDS = 8  # for one value in all of them to be no chance


def _dilated(mask: Tensor, side: int) -> Tensor:
    return max_pool2d(mask[None].float(), side, 1, side // 2)[0] > 0


def flat_areas(cube: Tensor, valid: Tensor) -> Tensor:
    """``(height, width)``: fill, such as around a flight line, apart from thin lines that are dead in every band.

    It is an area whose pixels share one spectrum, any other pixel of that spectrum, or a pixel of one value.
    """
    differs = torch.zeros_like(valid[0])
    differs[1:] |= (cube[:, 1:] != cube[:, :-1]).any(0)
    differs[:, 1:] |= (cube[:, :, 1:] != cube[:, :, :-1]).any(0)
    flat = _dilated(~_dilated(differs, _FLAT_SIDE), _FLAT_SIDE)
    # The first row and column of an area differ from what precedes them, but not from what follows.
    flat[:-1] |= flat[1:] & (cube[:, 1:] == cube[:, :-1]).all(0)
    flat[:, :-1] |= flat[:, 1:] & (cube[:, :, 1:] == cube[:, :, :-1]).all(0)
    if len(cube) >= FEWEST_CONSTANT_BANDS:
        first = cube.flatten(1).index_select(1, flat.flatten().byte().argmax()[None])
        alike = (cube == first[..., None]).all(0) & flat.any() | (cube == cube[:1]).all(0)
        for along in (HEIGHT, WIDTH):
            whole = alike.all(along, keepdim=True)
            flat |= whole & ~_in_thin_run(whole.flatten()).view_as(whole)
        flat |= alike & ~alike.all(HEIGHT, keepdim=True) & ~alike.all(WIDTH, keepdim=True)
    return flat & valid.any(0)


def _in_thin_run(marked: Tensor) -> Tensor:
    """The marked lines in runs no wider than a dead line, and away from both ends."""
    width = WIDEST_DEAD_LINE + 1
    wide = pad(marked, (width - 1, width - 1), value=True).unfold(0, width, 1).all(-1)
    return marked & ~wide.unfold(0, width, 1).any(-1)


def dead_lines(cube: Tensor, valid: Tensor, along: int) -> Tensor:
    """Lines along ``HEIGHT`` or ``WIDTH`` that are stuck at one value, in a band whose other lines vary."""
    length = cube.shape[along] - 1
    places = torch.arange(0, length, max(1, length // _COMPARED_PAIRS), device=cube.device)
    pairs = valid.index_select(along, places) & valid.index_select(along, places + 1)
    equal = cube.index_select(along, places) == cube.index_select(along, places + 1)
    repeats, count = (mask.sum(along, keepdim=True, dtype=torch.int16) for mask in (equal & pairs, pairs))
    # Impulses may have hit a dead line too, so not every value need repeat.
    share = repeats / count.clamp_min(1)
    stuck = (share > 0.5) & (count >= _SHORTEST_LINE - 1)
    across = HEIGHT + WIDTH - along
    typical = (repeats * ~stuck).sum(across, keepdim=True) / (count * ~stuck).sum(across, keepdim=True)
    # Values clipped in a dark area repeat too, but then many lines do so in part.
    is_clear_cut = ((share > 0.2) & ~stuck).sum(across, keepdim=True) <= stuck.sum(across, keepdim=True) // 2
    return stuck & is_clear_cut & (typical < 0.2) & (stuck.float().mean(across, keepdim=True) < 0.7)


def repeated_values(cube: Tensor, valid: Tensor, pixels: int = 4000) -> Tensor:
    """Values far more frequent in their band than the next higher and lower: salt, pepper, or a fill value.

    A band's lowest and highest value are left alone, as they may be measurements that were clipped.
    """
    values = sampled(cube, pixels).masked_fill(~sampled(valid, pixels), torch.inf).sort(1).values
    # Each band's distinct values in order, and how often each occurs, with an empty place at either end
    run = pad(values[:, 1:] != values[:, :-1], (1, 0), value=True).cumsum(1)
    levels = values.new_zeros(len(values), values.shape[1] + 2).scatter(1, run, values)
    counts = torch.zeros_like(levels).scatter_add(1, run, values.isfinite().to(values.dtype))
    top, place = counts[:, 1:-1].topk(min(_MOST_SPIKES, values.shape[1]))
    below, above = counts.gather(1, place), counts.gather(1, place + 2)
    is_varied = ((counts > 0).sum(1, keepdim=True) >= 32) & (below > 0) & (above > 0)
    stands_out = top > 4 * torch.maximum(below, above) + 4
    spikes = levels.gather(1, place + 1).masked_fill(~(is_varied & stands_out), torch.nan)
    found = torch.zeros_like(valid)
    for spike in spikes.T:
        found = found | (cube == spike[:, None, None])
    return found & valid


def stuck_values(cube: Tensor, valid: Tensor) -> Tensor:
    """The repeated values that are no part of the scene.

    In a band of few levels, such as dark water with noise under a count, measurements repeat too. But they lie as
    close to their neighbours as any other value does.
    """
    repeated, step = repeated_values(cube, valid), cube.diff(dim=WIDTH).abs()
    pairs = valid[..., 1:] & valid[..., :-1]
    borders, others = (
        pairs & (repeated[..., 1:] ^ repeated[..., :-1]),
        pairs & ~(repeated[..., 1:] | repeated[..., :-1]),
    )

    def mean(values: Tensor, where: Tensor) -> Tensor:
        return (values * where).sum(IMAGE, keepdim=True) / where.sum(IMAGE, keepdim=True).clamp_min(1)

    has_few_levels = mean(step == 0, others) > _TIES_OF_FEW_LEVELS
    return repeated & ~(has_few_levels & (mean(step, borders) < 2 * mean(step, others)))


def piled_ends(cube: Tensor, valid: Tensor) -> tuple[Tensor, Tensor]:
    """Where many values share a band's lowest or highest one: -1 or 1 if they were cut there, and a mask of impulses.

    Cut values have others close to them, or lie together in the image. Salt and pepper does neither.
    """
    cut, impulses = torch.zeros_like(cube), torch.zeros_like(valid)
    count = valid.sum(IMAGE, keepdim=True)
    for side in (-1, 1):
        depth = (side * cube).masked_fill(~valid, -torch.inf)
        depth = depth.amax(IMAGE, keepdim=True) - depth
        at_end = depth == 0
        pile = at_end.sum(IMAGE, keepdim=True)
        if cube.is_meta or not (pile >= _SMALLEST_PILE).any():
            continue
        step = depth.masked_fill(at_end, torch.inf).amin(IMAGE, keepdim=True)
        # The tail of rounded noise has fewer values at its end than next to it.
        is_pile = (pile >= _SMALLEST_PILE) & (pile > 2 * (depth == step).sum(IMAGE, keepdim=True)) & (pile < count)
        typical = median(sampled(depth.masked_fill(at_end | ~valid, torch.nan), 1000), -1)[:, None, None]
        close = ((depth < _CLOSE * typical) & ~at_end).sum(IMAGE, keepdim=True)
        together = (at_end[..., 1:] & at_end[..., :-1]).sum(IMAGE, keepdim=True) / pile
        is_salt = (pile > 0.05 * count) & (close < 0.02 * pile) & (together < 1.2 * pile / count + 0.02)
        # Fewer are better left to be judged one by one.
        impulses |= at_end & is_pile & is_salt & (pile > _MANY_IMPULSES * count)
        cut += side * (at_end & is_pile & ~is_salt)
    return cut, impulses


def cut_lines(cut: Tensor, along: int) -> Tensor:
    """Dead lines in a band that was cut at black, where their repeats alone do not betray them."""
    if cut.shape[along] < 4 * _SHORTEST_LINE:
        return torch.zeros_like(cut.narrow(along, 0, 1), dtype=torch.bool)
    share = (cut < 0).sum(along, keepdim=True) / (cut <= 0).sum(along, keepdim=True).clamp_min(1)
    across = HEIGHT + WIDTH - along
    around = mirrored(share, across, 2 * WIDEST_DEAD_LINE).unfold(across, 4 * WIDEST_DEAD_LINE + 1, 1)
    return (share > 0.95) & (around.sort(-1).values[..., WIDEST_DEAD_LINE - 1] < 0.6)


def rounding_step(cube: Tensor, valid: Tensor) -> Tensor:
    """``(bands, 1, 1)``: the least difference between neighbours, which is one count in a band that was rounded."""
    step = pad(cube.detach().diff(dim=WIDTH).abs() * (valid[..., 1:] & valid[..., :-1]), (0, 1))
    return step.masked_fill(step == 0, torch.inf).amin(IMAGE, keepdim=True).nan_to_num(posinf=0)


def without_dead_lines(batch: Tensor, valid: Tensor | None) -> Tensor:
    """``valid`` less the dead lines, for a batch of cubes."""
    valid = torch.ones_like(batch, dtype=torch.bool) if valid is None else valid
    return valid & ~dead_lines(batch, valid, HEIGHT) & ~dead_lines(batch, valid, WIDTH)


def without_defects(batch: Tensor, valid: Tensor | None) -> Tensor:
    """``valid`` less the dead lines and the repeated values, for a batch of cubes."""
    usable = without_dead_lines(batch, valid)
    return usable & ~repeated_values(batch.detach().flatten(0, 1), usable.flatten(0, 1), pixels=1000).view_as(batch)
