"""The scene: what the bands have in common, once the other kinds of noise are out of the way."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...estimation.coherence import coherent_part, excess_share, from_neighbours
from ...estimation.subspace import SignalSubspace, Statistics, with_nearest
from ...ops.differences import BANDS, IMAGE
from ...ops.filters import fill_pixels
from .state import Beliefs, Measured

_LARGEST_LEVERAGE = 0.99
_LEAST_NOISE_SHARE = 0.1
# Whitened by its noise alone, a quiet band would fit itself. So this much of its prediction's error counts too.
_WHITENED_ERROR = 0.35
# An outlier's last estimate still holds some of its last replacement, so it moves this far to the others' prediction.
_STEP_TO_PREDICTION = 0.7
_HEAVY_TAIL = 8  # degrees of freedom of the Student's t that two fits of a pixel are compared by


class Scene(NamedTuple):
    clean: Tensor
    leverage: Tensor
    """``(bands, 1, 1)``: how much of a value's estimate is that value itself."""
    is_rough: bool = False
    """No stripes have been taken out yet."""
    outside: Tensor | None = None
    """``(bands, bands)``: projects a spectrum out of the subspace, if the residual is from that subspace alone."""
    rank: int = 0
    pixel_correlation: float = 0.0
    """Of the noise that the last non-local filter found."""


def noise_variance(cube: Measured, beliefs: Beliefs) -> Tensor:
    """Of each band's noise alone, without the error of its prediction."""
    if cube.sigma is not None:
        return cube.sigma.square() + beliefs.gaussian.floor
    return beliefs.gaussian.variance * (1 - beliefs.scene.leverage).clamp_min(_LEAST_NOISE_SHARE)


def _decorrelated(cube: Tensor, root: Tensor | None) -> Tensor:
    return cube if root is None else torch.linalg.solve_triangular(root, cube.flatten(1), upper=False).reshape_as(cube)


def _correlated(cube: Tensor, root: Tensor | None) -> Tensor:
    return cube if root is None else (root @ cube.flatten(1)).view_as(cube)


class Whitened(NamedTuple):
    """The cube with its stripes removed and its outliers replaced, and the subspace that fits it."""

    values: Tensor
    """Still in the cube's units."""
    scale: Tensor
    correlation: Tensor | None
    noise: Tensor
    """``(bands,)``: the variance after whitening."""
    subspace: SignalSubspace

    @staticmethod
    def of(cube: Measured, beliefs: Beliefs, others: Statistics | None = None) -> "Whitened":
        trust, scene = beliefs.outliers.trust, beliefs.scene
        missed = beliefs.observed(cube) - scene.clean
        # Dividing by the share of inliers keeps the replaced values from holding the estimate back.
        share = (trust.sum(IMAGE, keepdim=True) / cube.present.sum().clamp_min(1)).clamp(0.6, 1)
        values = torch.addcmul(scene.clean, trust / share, missed)
        replaced = cube.present.to(trust.dtype) - trust
        values = torch.addcmul(values, replaced, missed - beliefs.residual, value=_STEP_TO_PREDICTION)
        noise = noise_variance(cube, beliefs)
        variance = noise + _WHITENED_ERROR * beliefs.gaussian.variance * scene.leverage
        scale = variance.sqrt()
        correlation = beliefs.correlation
        # Other tiles' statistics have only white noise taken out.
        others = others.whitened(scale.flatten()) if others is not None and correlation is None else None
        white = _decorrelated(values / scale, correlation)
        subspace = SignalSubspace(white, cube.present, (1 / share).mean(), cube.rank, others)
        return Whitened(values, scale, correlation, (noise / (variance * share)).flatten(), subspace)

    def whiten(self, cube: Tensor) -> Tensor:
        return _decorrelated(cube / self.scale, self.correlation)

    def unwhiten(self, cube: Tensor) -> Tensor:
        return self.scale * _correlated(cube, self.correlation)

    def filtered_spectra(self) -> Tensor:
        return self.unwhiten(self.subspace.filter_spectra())

    def in_units(self, operator: Tensor) -> Tensor:
        """An operator on whitened spectra, as one on the cube's, while the noise is taken for uncorrelated."""
        return operator * (self.scale.view(-1, 1) / self.scale.view(1, -1))


def filter_spectra(cube: Measured, beliefs: Beliefs) -> Beliefs:
    """Each pixel from its own spectrum. The residual is from the other bands alone, so no value vouches for itself.

    Values that were rejected together would keep each other out. So each pixel is also fitted with all of them back,
    and the better fit stands.
    """
    whitened = Whitened.of(cube, beliefs)
    subspace, observed = whitened.subspace, beliefs.observed(cube)
    clean = whitened.filtered_spectra()
    leverage = subspace.wiener.diagonal()[:, None, None].clamp_max(_LARGEST_LEVERAGE)
    residual = observed - torch.lerp(whitened.values, clean, 1 / (1 - leverage))

    returned = (observed - whitened.values) * (cube.weight - beliefs.outliers.trust > 0.5)
    change = (whitened.in_units(subspace.wiener) @ returned.flatten(1)).view_as(clean)
    second = residual - torch.lerp(returned, change, 1 / (1 - leverage))
    with torch.no_grad():
        precision = cube.weight / (_HEAVY_TAIL * beliefs.gaussian.variance)
        costs = [torch.log1p(fit.square() * precision).sum(BANDS) for fit in (residual, second)]
    better = costs[1] < costs[0]
    scene = Scene(clean + change * better, leverage, outside=whitened.in_units(subspace.outside()))
    return beliefs._replace(scene=scene, residual=torch.where(better, second, residual))


def filter_images(cube: Measured, beliefs: Beliefs, *, guided: bool = False) -> Beliefs:
    """Filter the eigen-images non-locally: by GLF's factorisation, or ``guided`` by the last estimate."""
    # Where the other bands predict a material badly, they do so for an outlier's neighbours too.
    trust = beliefs.outliers.trust
    error = (1 - trust) * from_neighbours(beliefs.residual, trust, beliefs.gaussian.variance)
    clean = fill_pixels(beliefs.scene.clean + error, cube.present)
    beliefs = beliefs._replace(scene=beliefs.scene._replace(clean=clean), residual=beliefs.residual - error)
    whitened = Whitened.of(cube, beliefs, cube.others)
    pilot = whitened.whiten(beliefs.scene.clean) if guided else None
    correlation = whitened.subspace.pixel_correlation()
    estimate, rank = whitened.subspace.filter_images(whitened.noise, beliefs.gaussian.relative, pilot, correlation)
    scene = Scene(
        whitened.unwhiten(estimate), beliefs.scene.leverage, rank=rank, pixel_correlation=with_nearest(correlation)
    )
    return beliefs._replace(scene=scene, residual=beliefs.observed(cube) - scene.clean)


def with_rare_signals(cube: Measured, beliefs: Beliefs) -> Tensor:
    """The scene, and what its estimate missed: wide strips, the spectra of ill-fitting pixels, and small features."""
    trust, clean, gaussian = beliefs.outliers.trust, beliefs.scene.clean, beliefs.gaussian
    missed, noise = beliefs.observed(cube) - clean, noise_variance(cube, beliefs)
    # Both tests take the bands for independent.
    root, scale = beliefs.correlation, noise.sqrt()
    white = missed if root is None else _decorrelated(missed * trust / scale, root) * scale
    rare = white * trust * excess_share(white, trust, noise * gaussian.relative)
    residual_variance = torch.maximum(gaussian.variance, noise) * gaussian.relative
    rare = rare + coherent_part(white - rare, trust, residual_variance)
    rare = rare if root is None else _correlated(rare / scale, root) * scale
    return beliefs.stripes.with_strips(clean) + rare + beliefs.stripes.strip_means(missed - rare, trust / noise)
