"""The default's first rounds, as a yardstick for what another denoiser did."""

from typing import NamedTuple

from ..denoiser import Observation
from .correlation import find_correlation
from .rounds import first_rounds
from .shapes import Shapes, shapes_of
from .state import Beliefs, Measured
from .whitened import Whitened

_ROUNDS = 4


class Appraisal(NamedTuple):
    """The noise of one cube, and its subspace."""

    cube: Measured
    beliefs: Beliefs
    whitened: Whitened

    @staticmethod
    def of(observation: Observation) -> "Appraisal":
        cube, beliefs = first_rounds(Measured.of(observation), _ROUNDS)
        beliefs = find_correlation(cube, beliefs)
        return Appraisal(cube, beliefs, Whitened.of(cube, beliefs))

    def shapes(self) -> Shapes:
        return shapes_of(self.cube, self.beliefs, self.whitened.pixel_correlation(self.cube))
