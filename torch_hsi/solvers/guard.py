"""The guard, which gives back what a method removed and is plainly scene. docs/methods/guard.md explains it."""

from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from .. import progress
from ..ops.differences import BANDS, IMAGE
from ..ops.spectrum import Spectrum, safe_sqrt, widened
from ..ops.thresholding import wiener_operator
from .auto import AutoDenoiser
from .auto.appraisal import Appraisal
from .auto.rare import with_rare_signals
from .denoiser import Denoiser, Observation, TileDenoiser, computing_on

# A loss counts from this share of the noise's variance, or in a small image from its sampling error.
_LEAST_LOSS, _SAMPLING_ERROR = 0.05, 0.35
_PLAIN_EXCESS = 6.0  # standard errors
_METHODS_TIME = 0.6


def given_back(observation: Observation, estimate: Tensor) -> Tensor:
    """The ``estimate`` of one cube, with the scene that it lost."""
    cube, beliefs, whitened = Appraisal.of(observation)
    pixels, wiener = cube.present.sum().clamp_min(1), whitened.subspace.wiener
    scene = beliefs.scene._replace(clean=whitened.filtered_spectra())
    spectral = with_rare_signals(cube, beliefs._replace(scene=scene, residual=beliefs.missed_by(scene.clean, cube)))
    missed = whitened.whiten(spectral - estimate) * cube.present
    shift = missed.sum(IMAGE, keepdim=True) / pixels
    missed = missed - shift * cube.present

    # What the method removed and the spectra keep is scene, apart from the noise that they both hold.
    removed = whitened.whiten(beliefs.stripes.with_strips(whitened.values.at()) - estimate)
    shared = widened(removed.flatten(1)) @ widened(missed.flatten(1)).T / pixels - whitened.noise[:, None] * wiener
    least = (_SAMPLING_ERROR * (len(missed) / pixels).sqrt()).clamp_min(_LEAST_LOSS)
    gain, _ = wiener_operator(Spectrum.of_gram((shared + shared.T) / 2), least, 1)
    lost = (gain.to(missed.dtype) @ missed.flatten(1)).view_as(missed)

    # A small target is too rare for that covariance.
    rest, kept_noise = missed - lost, (wiener * whitened.noise) @ wiener
    by_chance = kept_noise.diagonal().sum() + _PLAIN_EXCESS * safe_sqrt(2 * kept_noise.square().sum())
    lost = lost + rest * torch.relu(1 - by_chance / rest.square().sum(BANDS).clamp_min(1e-6))
    lost = sum(beliefs.stripes.strip_means(missed, lost, cube.present[None].to(missed.dtype), 1).values(), lost)
    return torch.where(cube.flat, observation.noisy[0], estimate + whitened.unwhiten(lost + shift))


def guarded(module: nn.Module) -> nn.Module:
    """The default needs no guard, and a module from elsewhere may be meant to change the scene."""
    return Guarded(module) if isinstance(module, Denoiser) and not isinstance(module, AutoDenoiser) else module


class Guarded(Denoiser):
    reads_values = "The guard, which guard=False turns off, chooses its model of the noise from the values of each cube"

    def __init__(self, method: Denoiser) -> None:
        super().__init__()
        self.method, self.tiles_to_study = method, method.tiles_to_study
        self.cubes_in_memory = max(method.cubes_in_memory, AutoDenoiser.cubes_in_memory)
        self.images_in_memory = method.images_in_memory

    def _restore(self, observation: Observation) -> Tensor:
        estimates = self.method._restore(observation)
        each = observation._replace(sigma=None).for_each_cube(lambda one: one)
        return torch.stack([given_back(one, estimate) for one, estimate in zip(each, estimates, strict=True)])

    def study(self, tile: Tensor, mask: Tensor | None) -> Any:
        return self.method.study(tile, mask)

    def fitted(self, sigma: Tensor | None, others: list[Any], own: Any) -> TileDenoiser:
        return partial(_run_guarded, self.method.fitted(sigma, others, own))


def _run_guarded(method: TileDenoiser, noisy: Tensor, *, mask: Tensor | None) -> Tensor:
    with progress.between(0, _METHODS_TIME):
        estimate = method(noisy, mask=mask)
    with progress.between(_METHODS_TIME, 1), computing_on(noisy):
        return given_back(Observation.of(noisy, None, mask)[0], estimate)
