"""The covariance of noise that neighbouring bands share, as after resampling along the spectrum."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..ops.differences import IMAGE
from ..ops.spectrum import Spectrum
from .subspace import SignalSubspace

_REACH = 4  # bands
# In the correlation of neighbouring pixels, all components of noise are alike, and the scene's lie above them.
_SMOOTHEST_NOISE, _SMOOTHER = 0.65, 0.12
_STEPS = 60
_LARGEST_MISFIT = 0.3
# Under this share of the scene's spread, shared noise is hard to tell from fine texture, and needs a plain excess.
_FAINT, _PLAIN_EXCESS = 0.12, 3.0
_LEAST_CORRELATION = 0.12
_WHITE_SHARE, _WHITE_FLOOR = 0.01, 0.1


def banded_noise(subspace: SignalSubspace, below: Callable[[], Tensor]) -> Tensor | None:
    """The banded covariance of the components whose images are as rough as noise, in the units of ``subspace``.

    ``None`` unless it fits them well and is plainly more than white noise. ``below`` gives the evidence one row down.
    """
    spectrum, bands = subspace.spectrum, len(subspace.evidence)
    if subspace.significant.sum() < bands / 8:
        return None
    energy = spectrum.values.detach().square()
    smoothness = _neighbour_correlation(subspace, below())
    is_noise = (smoothness < smoothness[bands // 2 :].median().clamp(0, _SMOOTHEST_NOISE) + _SMOOTHER) & (
        energy < 8 * energy[bands // 4]
    )
    if is_noise.sum() < bands * 2 / 3:
        return None
    outside = spectrum.operator(is_noise.to(energy.dtype))
    measured = outside @ spectrum.gram @ outside / subspace.pixels
    index = torch.arange(bands, device=energy.device)
    near = (index[:, None] - index).abs() <= _REACH
    fit = measured * near
    for _ in range(_STEPS):  # least squares, which also fills in the noise that hides in the scene's components
        fit = fit + (measured - outside @ fit @ outside) * near

    variance = fit.diagonal().abs() + 1e-6
    scales = torch.outer(variance, variance).sqrt()
    misfit = (measured - outside @ fit @ outside).square().sum() - measured.trace().square() / subspace.pixels
    if (variance * subspace.pixels / spectrum.gram.diagonal()).nanmedian() < _FAINT**2:
        is_plain = variance.median() > _PLAIN_EXCESS * subspace.power
    else:
        is_plain = (fit / scales).diagonal(1).median() > _LEAST_CORRELATION
    if not is_plain or misfit > _LARGEST_MISFIT**2 * measured.square().sum():
        return None
    # No direction may seem free of noise.
    positive = Spectrum.of_gram(fit / scales)
    return positive.operator(positive.values.square()) * scales + torch.diag(_WHITE_SHARE * variance + _WHITE_FLOOR)


@torch.no_grad()
def _neighbour_correlation(subspace: SignalSubspace, below: Tensor) -> Tensor:
    """Of each component's image, along the columns or the rows, whichever is larger."""
    analysis = subspace.spectrum.vectors.T.to(below.dtype)
    images, below = ((analysis @ x.flatten(1)).view(x.shape) for x in (subspace.evidence, below))
    down = (images[:, : below.shape[1]] * below).sum(IMAGE)
    across = (images[..., 1:] * images[..., :-1]).sum(IMAGE)
    return torch.maximum(down, across) / images.square().sum(IMAGE).clamp_min(1e-12)
