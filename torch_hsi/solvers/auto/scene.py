"""The scene: what the bands have in common, once the other kinds of noise are out of the way."""

from typing import Literal, NamedTuple

from torch import Tensor

from .state import Beliefs, Measured

LARGEST_LEVERAGE = 0.99
_LEAST_NOISE_SHARE = 0.1


class Frame(NamedTuple):
    """Eigen-images under unit noise, and the way to them from spectra and back."""

    images: Tensor
    analysis: Tensor
    synthesis: Tensor
    mean: Tensor
    shares: Tensor
    """``(bands,)``: of each band in the images' noise."""
    correlation: Tensor | None
    """Of that noise between pixels, unless it is nearly white."""


class Scene(NamedTuple):
    clean: Tensor
    leverage: Tensor
    """``(bands, 1, 1)``: how much of a value's estimate is that value itself."""
    source: Literal["start", "sample", "spectra", "images"]
    """A first regression, a sample's fit, each pixel's spectrum, or filtered images. The first two leave stripes in."""
    outside: Tensor | None = None
    """``(bands, bands)``: projects a spectrum out of the subspace, if the residual is from that subspace alone."""
    variance: Tensor | None = None
    """``(bands, 1, 1)``: of the residual, if it is from another fit than the noise was."""
    frame: Frame | None = None
    filtered: Tensor | None = None
    """That frame's images."""


def noise_variance(cube: Measured, beliefs: Beliefs) -> Tensor:
    """Of each band's noise alone, without the error of its prediction."""
    if cube.sigma is not None:
        return cube.sigma.square() + beliefs.gaussian.floor
    return beliefs.gaussian.variance * (1 - beliefs.scene.leverage).clamp_min(_LEAST_NOISE_SHARE)
