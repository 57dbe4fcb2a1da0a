"""The papers' five scores, as functions and as torchmetrics metrics.

All take ``(estimate, reference)`` of shape ``(..., bands, height, width)``. A function returns one score for each
cube; a metric averages over the cubes it has seen.
"""

from .functional import ergas, mean_spectral_angle, mfsim, mpsnr, mssim, scores
from .modules import ERGAS, MFSIM, MPSNR, MSSIM, MeanSpectralAngle

__all__ = [
    "ERGAS",
    "MFSIM",
    "MPSNR",
    "MSSIM",
    "MeanSpectralAngle",
    "ergas",
    "mean_spectral_angle",
    "mfsim",
    "mpsnr",
    "mssim",
    "scores",
]
