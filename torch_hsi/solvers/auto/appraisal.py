"""The default's first rounds, as a yardstick for what another denoiser did."""

from typing import NamedTuple

from ..denoiser import Observation
from .correlation import find_correlation
from .rounds import fit_rounds
from .scene import Whitened
from .start import first_beliefs
from .state import Beliefs, Measured

_ROUNDS = 4


class Appraisal(NamedTuple):
    """The noise of one cube, and its subspace."""

    cube: Measured
    beliefs: Beliefs
    whitened: Whitened

    @staticmethod
    def of(observation: Observation, rank: int | None = None, *, correlated: bool = True) -> "Appraisal":
        cube = Measured.of(observation, rank)
        beliefs = fit_rounds(cube, first_beliefs(cube), _ROUNDS)[0]
        beliefs = find_correlation(cube, beliefs) if correlated else beliefs
        return Appraisal(cube, beliefs, Whitened.of(cube, beliefs))
