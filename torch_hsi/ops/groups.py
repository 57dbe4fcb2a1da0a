"""Singular-value thresholding of groups of similar patches."""

import torch
from torch import Tensor

from .matching import match_patches
from .patches import Patches, gather, scatter_add_, to_pixels
from .spectrum import Spectrum, gram_matrix
from .thresholding import soft_gain

_VALUES_PER_CHUNK = 2**22


class PatchGroups:
    """One group for each patch of a grid: that patch and the ones nearest to it in ``guide``."""

    def __init__(self, guide: Tensor, patch_size: int, stride: int, group_size: int, search_radius: int) -> None:
        self.patches = Patches(guide, patch_size, stride)
        grid = self.patches.grid
        self.members = match_patches(to_pixels(guide.detach()), grid, grid, group_size, search_radius)
        counts = guide.new_zeros(*self.members.shape[:2], 1)
        self.memberships = scatter_add_(counts, self.members, guide.new_ones(self.members.shape))

    def threshold(self, cube: Tensor, threshold: Tensor, rank: int) -> Tensor:
        """Threshold each group's pixels-by-bands matrix, then average each patch's copies and the overlaps.

        No group is ever stacked. Its Gram matrix is the sum of its patches', and thresholding it multiplies each of
        them by one bands-by-bands matrix, so those matrices are averaged in place of the patches.
        """
        patches = self.patches.extract(cube).flatten(2, 3)
        batch, _, _, bands = patches.shape
        grams = gram_matrix(patches.mT).flatten(-2)
        operators = torch.zeros_like(grams)
        for members in self.members.split(max(1, _VALUES_PER_CHUNK // (batch * bands * bands)), 1):
            spectrum = Spectrum.of_gram(gather(grams, members).sum(2).unflatten(-1, (bands, bands)))
            operator = spectrum.operator(*soft_gain(spectrum.values[..., :rank], threshold))
            for member in members.unbind(-1):
                scatter_add_(operators, member, operator)
        mean_operators = (operators / self.memberships).unflatten(-1, (bands, bands)).to(cube.dtype)
        return self.patches.add_up(patches @ mean_operators) / self.patches.coverage
