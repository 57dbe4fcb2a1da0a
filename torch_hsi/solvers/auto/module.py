"""AutoDenoiser: blind removal of mixed noise."""

import copy
from dataclasses import fields
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from ... import progress
from ...checks import check_count, check_number
from ...estimation.subspace import Statistics
from ..denoiser import Denoiser, Observation, TileDenoiser, computing_on
from .appraisal import Appraisal
from .findings import Findings, findings_of
from .patterns import agreed_on, without_patterns
from .rounds import final_rounds, fit_rounds
from .state import Measured, Pattern


class Study(NamedTuple):
    statistics: Statistics
    patterns: tuple[Pattern, ...]


class AutoDenoiser(Denoiser):
    """Removes Gaussian and shot noise, outliers, stripes, interference and dead lines, all estimated from the cube.

    It alternates between a model of the noise and a whitened subspace model of the scene, filters the eigen-images
    non-locally, and gives back what is coherent in the residual. :meth:`decompose` returns :class:`Findings`.

    Args:
        rank: The dimension of the subspace. ``None`` estimates it.
        iterations: Rounds of that alternation, of which the last two filter non-locally.
        tol: Go on to those last two once the estimate changes by less than this fraction.

    >>> AutoDenoiser().decompose(torch.rand(20, 16, 16)).sigma.shape
    torch.Size([20])
    """

    cubes_in_memory = 50
    tiles_to_study = 12
    reads_values = "AutoDenoiser chooses its rank and its model of the noise from the values of each cube"
    _others: Statistics | None = None
    _patterns: tuple[Pattern, ...] | None = None

    def __init__(self, *, rank: int | None = None, iterations: int = 8, tol: float | None = None) -> None:
        super().__init__()
        self.rank = None if rank is None else check_count("rank", rank)
        self.iterations = check_count("iterations", iterations)
        self.tol = None if tol is None else check_number("tol", tol)

    def study(self, tile: Tensor, mask: Tensor | None) -> Study:
        with computing_on(tile):
            cube, _, whitened = Appraisal.of(Observation.of(tile, None, mask)[0], self.rank, correlated=False)
            statistics = whitened.subspace.statistics(whitened.scale.flatten())
            return Study(Statistics(*(part.cpu() for part in statistics)), cube.patterns)

    def fitted(self, sigma: Tensor | None, others: list[Study], own: Study | None) -> TileDenoiser:
        # Noise follows the signal, so the scene's sigma would not do for a tile.
        informed = copy.copy(self)
        if others:
            parts = zip(*(study.statistics for study in others), strict=True)
            informed._others = Statistics(*(torch.stack(part).sum(0) for part in parts))
            informed._patterns = agreed_on([study.patterns for study in (*others, own) if study is not None])
        return informed

    def _decompose(self, observation: Observation) -> Findings:
        # Each cube has its own rank, so cubes go one at a time.
        each = observation.for_each_cube(self._decompose_cube)
        names = [field.name for field in fields(Findings) if field.name not in ("iterations", "residuals")]
        residuals = pad_sequence([one.residuals for one in each], batch_first=True)
        stacked = {name: torch.stack([getattr(one, name) for one in each]) for name in names}
        return Findings(iterations=residuals.shape[1], residuals=residuals, **stacked)

    def _decompose_cube(self, observation: Observation) -> Findings:
        cube, beliefs = without_patterns(Measured.of(observation, self.rank, self._others), self._patterns)
        with progress.between(0, 0.6):
            beliefs, changes = fit_rounds(cube, beliefs, max(self.iterations - 2, 0), self.tol)
        beliefs, last_changes = final_rounds(cube, beliefs, self.iterations)
        return findings_of(observation, cube, beliefs, torch.stack(changes + last_changes))
