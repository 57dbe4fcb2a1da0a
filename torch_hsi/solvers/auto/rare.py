"""What is too rare to earn a component of the subspace."""

import torch
from torch import Tensor

from ...estimation.coherence import add_coherent_, excess_share, pooled_evidence
from ...ops.differences import HEIGHT, IMAGE
from ...ops.parts import in_parts
from .gaussian import Gaussian
from .scene import noise_variance
from .state import Beliefs, Measured
from .whitened import correlated, decorrelated


def with_rare_signals(cube: Measured, beliefs: Beliefs) -> Tensor:
    """The scene, and what its estimate missed: wide strips, the spectra of ill-fitting pixels, and small features.

    The residual must be from that estimate.
    """
    trust, clean, gaussian, missed = beliefs.outliers.trust, beliefs.scene.clean, beliefs.gaussian, beliefs.residual
    noise = noise_variance(cube, beliefs)
    # Both tests take the bands for independent.
    root, scale = beliefs.correlation, noise.sqrt()
    white = missed if root is None else decorrelated(missed * trust / scale, root) * scale
    variance = torch.maximum(gaussian.variance, noise)

    def split(white: Tensor, trust: Tensor, clean: Tensor) -> tuple[Tensor, Tensor]:
        relative = gaussian.relative(clean)
        rare = white * trust * excess_share((white / scale).square() / relative, trust)
        return rare, pooled_evidence(white - rare, trust, relative, variance)

    def taken(at: Tensor) -> tuple[Tensor, Tensor]:
        band = at // cube.present.numel()
        own = Gaussian(*(part.flatten()[band] for part in gaussian))
        precision = trust.flatten()[at] / (variance.flatten()[band] * own.relative(clean.flatten()[at]))
        return white.flatten()[at], precision

    rare, evidence = in_parts(HEIGHT, split, white, trust, clean)
    trusted = trust[:, cube.rows].sum(IMAGE, keepdim=True) / cube.present[cube.rows].sum().clamp_min(1)
    rare = add_coherent_(rare.contiguous(), evidence, trusted / variance, taken)
    del evidence
    rare = rare if root is None else correlated(rare / scale, root) * scale
    for along, offsets in beliefs.stripes.strip_means(missed, rare, trust, noise).items():
        rare = rare.add_(beliefs.stripes.strips[along] + offsets)
    return rare.add_(clean)
