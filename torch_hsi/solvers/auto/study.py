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
    """``None`` for a large tile, which has pixels enough of its own."""
    patterns: tuple[Pattern, ...]

    @staticmethod
    def of(tile: Tensor, mask: Tensor | None, rank: int | None, effort: Effort) -> "Study":
        present = any_along(torch.ones_like(tile, dtype=torch.bool) if mask is None else mask, BANDS)
        if effort.samples(len(tile), present.numel()):
            window = slice(None), *effort.probe(present, len(tile))
            cube = Measured.of(Observation.of(tile[window], None, None if mask is None else mask[window])[0])
            return Study(None, without_patterns(cube, first_beliefs, kinds=SCENE_WIDE)[0].patterns)
        cube, beliefs = without_patterns(
            Measured.of(Observation.of(tile, None, mask)[0], rank, effort=effort), first_beliefs
        )
        whitened = Whitened.of(cube, fit_rounds(cube, beliefs, _ROUNDS))
        statistics = whitened.subspace.statistics(whitened.scale.flatten())
        return Study(Statistics(*(part.cpu() for part in statistics)), cube.patterns)
