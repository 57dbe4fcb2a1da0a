"""Block matching."""

from bisect import bisect_left, bisect_right

import torch
from torch import Tensor

from .patches import PatchGrid, gather


@torch.no_grad()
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
    pixels = pixels - pixels.mean(1, keepdim=True)  # lessens cancellation in |a|² - 2ab
    row_blocks, fewest_rows = _blocks(references.tops, candidates.tops, radius, references.stride, device)
    column_blocks, fewest_columns = _blocks(references.lefts, candidates.lefts, radius, references.stride, device)
    group_size = min(group_size, fewest_rows * fewest_columns)
    reference_corners, candidate_corners = references.corners(device), candidates.corners(device)
    numbers = torch.arange(candidate_corners.numel(), device=device).view_as(candidate_corners)
    matches = numbers.new_empty(len(pixels), *reference_corners.shape, group_size)

    for rows, near_rows, row_offsets in row_blocks:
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
            matches[:, rows, columns] = found.unflatten(1, offsets.shape[:2])
    return matches.flatten(1, 2)


def _blocks(
    references: list[int], candidates: list[int], radius: int, stride: int, device: torch.device
) -> tuple[list[tuple[slice, slice, Tensor]], int]:
    """Along one axis: each block's references, candidates and their offsets; and the fewest candidates in reach."""
    step = min(max(radius // stride, 6), 12)
    blocks = []
    for first in range(0, len(references), step):
        own = references[first : first + step]
        near = slice(bisect_left(candidates, own[0] - radius), bisect_right(candidates, own[-1] + radius))
        offsets = (torch.tensor(own)[:, None] - torch.tensor(candidates[near])).abs()
        blocks.append((slice(first, first + step), near, offsets.to(device, torch.int32)))
    in_reach = (bisect_right(candidates, at + radius) - bisect_left(candidates, at - radius) for at in references)
    return blocks, min(in_reach)
