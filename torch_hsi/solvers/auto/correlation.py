"""Gaussian noise that neighbouring bands share."""

import torch

from ...estimation.correlation import banded_noise
from ...ops.portable import cholesky
from .scene import Scene, Whitened
from .state import Beliefs, Measured


def find_correlation(cube: Measured, beliefs: Beliefs) -> Beliefs:
    """The other bands predict such noise, so the rounds so far have taken it for scene."""
    if cube.sigma is not None or cube.values.is_meta:
        return beliefs
    whitened = Whitened.of(cube, beliefs)
    covariance = banded_noise(whitened.subspace)
    if covariance is None:
        return beliefs
    spread = covariance.diagonal().sqrt()
    root = cholesky(covariance / torch.outer(spread, spread)).to(whitened.scale.dtype)
    variance = (whitened.scale * spread.to(root.dtype)[:, None, None]).square()
    observed = beliefs.observed(cube)
    # Outliers keep their replacements, which hold the noise that their neighbours share.
    rough = torch.lerp(whitened.values, beliefs.scene.clean, beliefs.outliers.trust)
    beliefs = beliefs._replace(
        scene=Scene(rough, leverage=torch.zeros_like(variance)),
        gaussian=beliefs.gaussian._replace(variance=variance),
        residual=observed - rough,
        correlation=root,
    )
    clean = Whitened.of(cube, beliefs).filtered_spectra()
    return beliefs._replace(scene=beliefs.scene._replace(clean=clean), residual=observed - clean)
