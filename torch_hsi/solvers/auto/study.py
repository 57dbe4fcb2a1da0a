"""What one tile tells the others of its scene."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...estimation.subspace import Statistics
from ...ops.differences import BANDS
from ...ops.masks import any_along
from ..denoiser import Observation
from .effort import Effort
from .patterns import SCENE_WIDE, without_patterns
from .rounds import fit_rounds
from .start import first_beliefs
from .state import Measured, Pattern
from .whitened import Whitened

_ROUNDS = 4


class Study(NamedTuple):
    statistics: Statistics | None
    """``None`` without the non-local filter, as only that leaves errors small enough for them to matter."""
    patterns: tuple[Pattern, ...]

    @staticmethod
    def of(tile: Tensor, mask: Tensor | None, rank: int | None, effort: Effort) -> "Study":
        """A large tile is studied through one window."""
        present = any_along(torch.ones_like(tile, dtype=torch.bool) if mask is None else mask, BANDS)
        if effort.samples(len(tile), present.numel()):
            window = slice(None), *effort.probe(present, len(tile))
            tile, mask = tile[window], None if mask is None else mask[window]
        cube = Measured.of(Observation.of(tile, None, mask)[0], rank, effort=effort._replace(small_pixels=tile.numel()))
        if not effort.is_non_local:
            return Study(None, without_patterns(cube, first_beliefs, kinds=SCENE_WIDE)[0].patterns)
        cube, beliefs = without_patterns(cube, first_beliefs)
        whitened = Whitened.of(cube, fit_rounds(cube, beliefs, _ROUNDS))
        statistics = whitened.subspace.statistics(whitened.scale.flatten())
        return Study(Statistics(*(part.cpu() for part in statistics)), cube.patterns)
