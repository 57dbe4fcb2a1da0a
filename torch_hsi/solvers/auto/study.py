"""What one tile tells the others of its scene."""

from typing import NamedTuple

from torch import Tensor

from ...estimation.subspace import Statistics
from ..denoiser import Observation
from .effort import Effort
from .patterns import without_patterns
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
        whole = Measured.of(Observation.of(tile, None, mask)[0], rank, effort=effort)
        cube, beliefs = without_patterns(whole.part(*whole.probe), first_beliefs)
        if whole.is_large:
            return Study(None, cube.patterns)
        whitened = Whitened.of(cube, fit_rounds(cube, beliefs, _ROUNDS))
        statistics = whitened.subspace.statistics(whitened.scale.flatten())
        return Study(Statistics(*(part.cpu() for part in statistics)), cube.patterns)
