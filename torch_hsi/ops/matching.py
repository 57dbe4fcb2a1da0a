"""Block matching."""

import torch
from torch import Tensor

from .patches import PatchGrid, gather


def match_patches(pixels: Tensor, references: PatchGrid, candidates: PatchGrid, group_size: int, radius: int) -> Tensor:
    """For each reference patch, the nearest candidates (in the Frobenius norm) within ``radius`` pixels.

    A block of references is compared with every candidate near it in one matrix product, so time and memory are
    linear in the pixel count. Every reference must also be a candidate.

    Args:
        pixels: A pixel table ``(batch, height * width, bands)``.

    Returns:
        Candidate numbers ``(batch, references, group)``: the reference itself, then by rising distance.
        ``group`` is ``group_size``, or what the smallest search window holds if that is less.
    """
    device = pixels.device
    pixels = (pixels - pixels.mean(1, keepdim=True)).detach()  # lessens cancellation in |a|² - 2ab
    row_blocks, fewest_rows = _blocks(references.tops, candidates.tops, radius, references.stride, device)
    column_blocks, fewest_columns = _blocks(references.lefts, candidates.lefts, radius, references.stride, device)
    group_size = min(group_size, fewest_rows * fewest_columns)
    reference_corners, candidate_corners = references.corners(device), candidates.corners(device)
    numbers = torch.arange(candidate_corners.numel(), device=device).view_as(candidate_corners)
    matches: list[list[Tensor]] = []

    for rows, near_rows, row_offsets in row_blocks:
        matches.append([])
        for columns, near_columns, column_offsets in column_blocks:
            own = gather(pixels, references.pixels(reference_corners[rows, columns].flatten())[None]).flatten(2)
            near_corners = candidate_corners[near_rows, near_columns].flatten()
            near = gather(pixels, candidates.pixels(near_corners)[None]).flatten(2)
            distance = torch.baddbmm(near.norm(dim=-1).square()[:, None], own, near.mT, alpha=-2)
            offsets = torch.maximum(row_offsets[:, None, :, None], column_offsets[None, :, None, :])
            flat_offsets = offsets.view(distance.shape[1:])
            distance.masked_fill_(flat_offsets > radius, torch.inf).masked_fill_(flat_offsets == 0, -torch.inf)
            nearest = distance.topk(group_size, largest=False).indices
            found = numbers[near_rows, near_columns].flatten()[nearest]
            matches[-1].append(found.unflatten(1, offsets.shape[:2]))
    return torch.cat([torch.cat(row, 2) for row in matches], 1).flatten(1, 2)


def _count_below(places: list[int], limit: int) -> int:
    """The compiler cannot trace ``bisect``."""
    return len([place for place in places if place < limit])


def _blocks(
    references: list[int], candidates: list[int], radius: int, stride: int, device: torch.device
) -> tuple[list[tuple[slice, slice, Tensor]], int]:
    """Along one axis: each block's references, candidates and their offsets; and the fewest candidates in reach."""
    step = min(max(radius // stride, 4), 12)
    blocks = []
    for first in range(0, len(references), step):
        own = references[first : first + step]
        near = slice(_count_below(candidates, own[0] - radius), _count_below(candidates, own[-1] + radius + 1))
        offsets = (torch.tensor(own)[:, None] - torch.tensor(candidates[near])).abs()
        blocks.append((slice(first, first + step), near, offsets.to(device, torch.int32)))
    in_reach = [_count_below(candidates, at + radius + 1) - _count_below(candidates, at - radius) for at in references]
    return blocks, min(in_reach)
