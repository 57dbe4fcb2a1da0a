"""AutoDenoiser: blind removal of mixed noise."""

import copy
from collections.abc import Callable
from dataclasses import fields
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from ... import progress
from ...checks import check_count, check_number
from ...estimation.subspace import Statistics
from ..denoiser import Denoiser, Observation, TileDenoiser, computing_on
from .effort import QUICK, THOROUGH
from .findings import Findings, findings_of, result_of
from .patterns import agreed_on
from .rounds import final_steps, first_rounds, glimpse, with_change
from .state import Beliefs, Measured, Pattern
from .study import Study

_ROUGH_SAMPLE = 1500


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

    cubes_in_memory = 20  # while patterns are taken out; half that without
    tiles_to_study = 8
    effort = THOROUGH
    reads_values = "AutoDenoiser chooses its rank and its model of the noise from the values of each cube"
    _others: Statistics | None = None
    _patterns: tuple[Pattern, ...] | None = None

    def __init__(self, *, rank: int | None = None, iterations: int = 8, tol: float | None = None) -> None:
        super().__init__()
        self.rank = None if rank is None else check_count("rank", rank)
        self.iterations = check_count("iterations", iterations)
        self.tol = None if tol is None else check_number("tol", tol)

    def pixels_to_scale(self, pixels: int) -> int:
        # It whitens the bands itself, so rough scales will do.
        return _ROUGH_SAMPLE if pixels > self.effort.small_pixels else super().pixels_to_scale(pixels)

    def study(self, tile: Tensor, mask: Tensor | None) -> Study:
        with computing_on(tile):
            return Study.of(tile, mask, self.rank, self.effort.for_tiles())

    def fitted(self, sigma: Tensor | None, others: list[Study], own: Study | None) -> TileDenoiser:
        # Noise follows the signal, so the scene's sigma would not do for a tile.
        informed = copy.copy(self)
        if known := [study.statistics for study in others if study.statistics is not None]:
            informed._others = Statistics(*(torch.stack(part).sum(0) for part in zip(*known, strict=True)))
        if others:
            informed.effort = self.effort.for_tiles()
            informed._patterns = agreed_on([study.patterns for study in (*others, own) if study is not None])
        return informed

    def _restore(self, observation: Observation) -> Tensor:
        # Each cube has its own rank, so cubes go one at a time.
        each = observation.for_each_cube(partial(self._with_beliefs, result_of))
        return each[0][None] if len(each) == 1 else torch.stack(each)

    def _decompose(self, observation: Observation) -> Findings:
        each = observation.for_each_cube(partial(self._with_beliefs, findings_of))
        names = [field.name for field in fields(Findings) if field.name not in ("iterations", "residuals")]
        residuals = pad_sequence([one.residuals for one in each], batch_first=True)
        stacked = {name: torch.stack([getattr(one, name) for one in each]) for name in names}
        return Findings(iterations=residuals.shape[1], residuals=residuals, **stacked)

    def _with_beliefs(self, report: Callable[[Observation, Measured, Beliefs], Any], observation: Observation) -> Any:
        cube = Measured.of(observation, self.rank, self._others, self.effort)
        final = final_steps(cube)
        with progress.between(0, 0.5):
            cube, beliefs = first_rounds(cube, max(self.iterations - len(final), 0), self.tol, self._patterns)
        for steps in final[: self.iterations]:
            earlier = glimpse(beliefs)
            for step in steps:
                beliefs = step(cube, beliefs)
            beliefs = with_change(beliefs, earlier)
        return report(observation, cube, beliefs)


class QuickDenoiser(AutoDenoiser):
    """:class:`AutoDenoiser` with smaller samples, fewer rounds, and a local filter in place of the non-local ones.

    Args:
        rank: The dimension of the subspace. ``None`` estimates it.
        iterations: Rounds, of which the last filters the eigen-images.
        tol: Go on to that last one once the estimate changes by less than this fraction.
    """

    effort = QUICK
    tiles_to_study = 5
    reads_values = "QuickDenoiser chooses its rank and its model of the noise from the values of each cube"

    def __init__(self, *, rank: int | None = None, iterations: int = 4, tol: float | None = None) -> None:
        super().__init__(rank=rank, iterations=iterations, tol=tol)
