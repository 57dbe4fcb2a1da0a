"""Gaussian noise that neighbouring bands share."""

import torch

from ...estimation.correlation import banded_noise
from ...ops.portable import cholesky
from .scene import Scene
from .state import Beliefs, Measured
from .whitened import Whitened


def find_correlation(cube: Measured, beliefs: Beliefs) -> Beliefs:
    """The other bands predict such noise, so the rounds so far have taken it for scene."""
    if cube.sigma is not None or cube.values.is_meta:
        return beliefs
    whitened, below = Whitened.of(cube, beliefs), slice((cube.rows.start or 0) + 1, None, cube.rows.step)
    covariance = banded_noise(whitened.subspace, lambda: whitened.evidence_at(cube, below, slice(None)))
    if covariance is None:
        return beliefs
    spread = covariance.diagonal().sqrt()
    root = cholesky(covariance / torch.outer(spread, spread)).to(whitened.scale.dtype)
    variance = (whitened.scale * spread.to(root.dtype)[:, None, None]).square()
    # Outliers keep their replacements, which hold the noise that their neighbours share.
    rough = torch.lerp(whitened.values.at(), beliefs.scene.clean, beliefs.outliers.trust)
    beliefs = beliefs._replace(
        scene=Scene(rough, torch.zeros_like(variance), "spectra"),
        gaussian=beliefs.gaussian._replace(variance=variance),
        residual=beliefs.missed_by(rough, cube),
        correlation=root,
    )
    clean = Whitened.of(cube, beliefs).filtered_spectra()
    return beliefs._replace(scene=beliefs.scene._replace(clean=clean), residual=beliefs.missed_by(clean, cube))
