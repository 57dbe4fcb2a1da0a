"""Singular-value thresholding of groups of similar patches."""

import torch
from torch import Tensor

from .matching import match_patches
from .patches import PatchGrid, gather, scatter_add_, to_cube, to_pixels
from .spectrum import Spectrum, gram_matrix
from .thresholding import soft_gain

_VALUES_PER_CHUNK = 2**22


class PatchGroups:
    """One group for each patch of a grid: that patch and the ones nearest to it in ``guide``.

    The products are taken on *blocks*. Patches that overlap by halves are cut into four, which they share with their
    neighbours; any other patch is one block.
    """

    def __init__(self, guide: Tensor, patch_size: int, stride: int, group_size: int, search_radius: int) -> None:
        grid, device = PatchGrid.over(guide, patch_size, stride), guide.device
        self.members = match_patches(to_pixels(guide.detach()), grid, grid, group_size, search_radius)
        self.memberships = _counts(self.members, self.members.shape[1], guide)
        self.coverage = _counts(grid.pixels(grid.corners(device))[None], grid.height * grid.width, guide)
        rows, down = _blocks_along(grid.tops, grid.patch_height, stride, device)
        columns, across = _blocks_along(grid.lefts, grid.patch_width, stride, device)
        self.block_pixels = _both_axes(rows, columns, grid.width)
        self.patch_blocks = _both_axes(down, across, len(columns))

    def threshold(self, cube: Tensor, threshold: Tensor, rank: int) -> Tensor:
        """Threshold each group's pixels-by-bands matrix, then average each patch's copies and the overlaps.

        No group is ever stacked. Its Gram matrix is the sum of its blocks', and thresholding it multiplies each of
        them by one bands-by-bands matrix, so those matrices are averaged in place of the patches.
        """
        table = to_pixels(cube)
        batch, _, bands = table.shape
        blocks = gather(table, self.block_pixels)
        block_grams = gram_matrix(blocks.mT).flatten(-2)
        grams = _sum_of_rows(block_grams, self.patch_blocks)
        operators = torch.zeros_like(grams)
        for members in self.members.split(max(1, _VALUES_PER_CHUNK // (batch * bands * bands)), 1):
            spectrum = Spectrum.of_gram(_sum_of_rows(grams, members).unflatten(-1, (bands, bands)))
            operators = _add_to_rows_(
                operators, members, spectrum.operator(*soft_gain(spectrum.values[..., :rank], threshold))
            )
        operators = _add_to_rows_(torch.zeros_like(block_grams), self.patch_blocks, operators / self.memberships)
        blocks = blocks @ operators.unflatten(-1, (bands, bands)).to(cube.dtype)
        total = scatter_add_(torch.zeros_like(table), self.block_pixels, blocks)
        return to_cube(total / self.coverage, *cube.shape[-2:])


def _blocks_along(starts: list[int], size: int, stride: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Along one axis, the positions in each block and the blocks of each patch."""
    length = size // 2 if len(starts) > 1 and size % (2 * stride) == 0 else size
    parts = [range(start, start + size, length) for start in starts]
    numbers = {start: number for number, start in enumerate(sorted({start for part in parts for start in part}))}
    positions = [list(range(start, start + length)) for start in numbers]
    blocks = [[numbers[start] for start in part] for part in parts]
    return torch.tensor(positions, device=device), torch.tensor(blocks, device=device)


def _both_axes(down: Tensor, across: Tensor, width: int) -> Tensor:
    """From ``(items, parts)`` along each axis to ``(1, items, parts)`` of the image, numbered row by row."""
    return (down[:, None, :, None] * width + across[:, None]).flatten(2).flatten(0, 1)[None]


def _counts(index: Tensor, size: int, like: Tensor) -> Tensor:
    return scatter_add_(like.new_zeros(len(index), size, 1), index, like.new_ones(index.shape))


def _sum_of_rows(table: Tensor, index: Tensor) -> Tensor:
    """Sum over the last axis of ``index``."""
    first, *others = index.unbind(-1)
    total = gather(table, first)
    for column in others:
        total = total + gather(table, column)
    return total


def _add_to_rows_(table: Tensor, index: Tensor, rows: Tensor) -> Tensor:
    """The adjoint of :func:`_sum_of_rows`, added to ``table``."""
    for column in index.unbind(-1):
        table = scatter_add_(table, column, rows)
    return table
