"""The order of work on one cube."""

from collections.abc import Callable

from torch import Tensor

from ... import progress
from ...estimation.robust import sampled
from ...estimation.sampling import lattice
from ..denoiser import relative_change
from .clipping import Clipping
from .correlation import find_correlation
from .extension import extended
from .gaussian import Gaussian
from .images import ask_neighbours, filter_images, refine_images
from .outliers import Outliers
from .patterns import without_patterns
from .spectra import filter_spectra
from .start import first_beliefs
from .state import Beliefs, Measured, Pattern
from .stripes import Stripes

Step = Callable[[Measured, Beliefs], Beliefs]

_NOISE: tuple[Step, ...] = (Clipping.refit, Stripes.refit, Outliers.refit, Gaussian.refit)
_SETTLING_ROUNDS = 2
_COMPARED_PIXELS = 4000
_ROUNDS_FOR_CUTS = 2


def glimpse(beliefs: Beliefs) -> Tensor:
    return sampled(beliefs.scene.clean.detach(), _COMPARED_PIXELS)[None].clone()


def with_change(beliefs: Beliefs, earlier: Tensor) -> Beliefs:
    return beliefs._replace(changes=(*beliefs.changes, relative_change(glimpse(beliefs), earlier)))


def fit_rounds(cube: Measured, beliefs: Beliefs, count: int, tol: float | None = None) -> Beliefs:
    """Alternate between the noise and the scene."""
    scene: tuple[Step, ...] = (ask_neighbours, filter_images) if cube.has_few_bands else (filter_spectra,)
    for index in range(count):
        last = index == count - 1
        if tol is not None and index > _SETTLING_ROUNDS and not cube.values.is_meta:
            last |= bool(beliefs.changes[-1] < tol)
        steps = (*_NOISE, *scene)
        if index == _SETTLING_ROUNDS:
            steps = (*_NOISE, Outliers.rescue, *scene, Stripes.find_shared)
        elif last:
            steps = (*_NOISE, Outliers.rescue, *scene)
        earlier = glimpse(beliefs)
        for step in steps:
            beliefs = step(cube, beliefs)
        beliefs = with_change(beliefs, earlier)
        progress.report((index + 1) / count)
        if last:
            break
    return beliefs


def first_rounds(
    cube: Measured, count: int, tol: float | None = None, agreed: tuple[Pattern, ...] | None = None
) -> tuple[Measured, Beliefs]:
    if not cube.is_large:
        cube, beliefs = without_patterns(cube, first_beliefs, agreed)
        return cube, fit_rounds(cube, beliefs, count, tol)
    on_all = min(cube.effort.whole_rounds, count)
    # A cut value and its neighbours in the spectrum need a few rounds to agree.
    more = _ROUNDS_FOR_CUTS * cube.is_much_cut

    def from_sample(cube: Measured) -> Beliefs:
        sample = cube.part(*lattice(cube.present, cube.effort.sample_size(len(cube.values))))
        with progress.listen(lambda _: None):
            return extended(cube, sample, fit_rounds(sample, first_beliefs(sample), count - on_all, tol))

    cube, beliefs = without_patterns(cube, from_sample, agreed)
    return cube, fit_rounds(cube, Stripes.find_shared(cube, beliefs), on_all + more)


def final_steps(cube: Measured) -> tuple[tuple[Step, ...], ...]:
    """Of each round that filters the images."""
    if not cube.effort.is_non_local:
        return ((*_NOISE, Outliers.rescue, find_correlation, filter_images),)
    # The residual then holds each value's own share of its estimate, so it would understate the Gaussian noise.
    again = () if cube.is_large else (Clipping.refit, Stripes.refit, Outliers.refit, ask_neighbours)
    return (*_NOISE, find_correlation, ask_neighbours, filter_images), (*again, refine_images)
