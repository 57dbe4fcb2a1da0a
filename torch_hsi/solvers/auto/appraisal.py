"""The default's first rounds, as a yardstick for what another denoiser did."""

from typing import NamedTuple

from ...estimation.subspace import with_nearest
from ..denoiser import Observation
from .correlation import find_correlation
from .patterns import without_patterns
from .rounds import fit_rounds
from .scene import Whitened
from .shapes import Shapes, shapes_of
from .state import Beliefs, Measured

_ROUNDS = 4


class Appraisal(NamedTuple):
    """The noise of one cube, and its subspace."""

    cube: Measured
    beliefs: Beliefs
    whitened: Whitened

    @staticmethod
    def of(observation: Observation, rank: int | None = None, *, correlated: bool = True) -> "Appraisal":
        cube, beliefs = without_patterns(Measured.of(observation, rank))
        beliefs = fit_rounds(cube, beliefs, _ROUNDS)[0]
        beliefs = find_correlation(cube, beliefs) if correlated else beliefs
        return Appraisal(cube, beliefs, Whitened.of(cube, beliefs))

    def shapes(self) -> Shapes:
        scene = self.beliefs.scene._replace(pixel_correlation=with_nearest(self.whitened.subspace.pixel_correlation()))
        return shapes_of(self.cube, self.beliefs._replace(scene=scene))
