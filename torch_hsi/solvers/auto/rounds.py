"""The order of work on one cube."""

from collections.abc import Callable
from functools import partial

from torch import Tensor

from ... import progress
from ..denoiser import relative_change
from .clipping import Clipping
from .correlation import find_correlation
from .gaussian import Gaussian
from .outliers import Outliers
from .scene import filter_images, filter_spectra
from .state import Beliefs, Measured
from .stripes import Stripes

Step = Callable[[Measured, Beliefs], Beliefs]

_NOISE: tuple[Step, ...] = (Clipping.refit, Stripes.refit, Outliers.refit, Gaussian.refit)
_SETTLING_ROUNDS = 2
_FINAL_ROUNDS: tuple[tuple[Step, ...], ...] = (
    (*_NOISE, find_correlation, filter_images),
    # The residual now holds each value's own share of its estimate, so it would understate the Gaussian noise.
    (Clipping.refit, Stripes.refit, Outliers.refit, partial(filter_images, guided=True)),
)


def _run(steps: tuple[Step, ...], cube: Measured, beliefs: Beliefs) -> tuple[Beliefs, Tensor]:
    earlier = beliefs.scene.clean
    for step in steps:
        beliefs = step(cube, beliefs)
    return beliefs, relative_change(beliefs.scene.clean, earlier)


def fit_rounds(cube: Measured, beliefs: Beliefs, count: int, tol: float | None = None) -> tuple[Beliefs, list[Tensor]]:
    """Alternate between the noise and the scene. Also returns each round's relative change."""
    scene: Step = filter_images if cube.has_few_bands else filter_spectra
    changes: list[Tensor] = []
    for index in range(count):
        last = index == count - 1
        if tol is not None and index > _SETTLING_ROUNDS and not cube.values.is_meta:
            last |= bool(changes[-1] < tol)
        steps = (*_NOISE, scene)
        if index == _SETTLING_ROUNDS:
            steps = (*_NOISE, Outliers.rescue, scene, Stripes.find_shared)
        elif last:
            steps = (*_NOISE, Outliers.rescue, scene)
        beliefs, change = _run(steps, cube, beliefs)
        changes.append(change)
        progress.report((index + 1) / count)
        if last:
            break
    return beliefs, changes


def final_rounds(cube: Measured, beliefs: Beliefs, count: int) -> tuple[Beliefs, list[Tensor]]:
    """Up to two rounds that filter non-locally."""
    changes = []
    for steps in _FINAL_ROUNDS[:count]:
        beliefs, change = _run(steps, cube, beliefs)
        changes.append(change)
    return beliefs, changes
