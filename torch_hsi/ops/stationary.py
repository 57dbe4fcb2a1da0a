"""The Wiener filter of images whose statistics are the same everywhere."""

import torch
from torch import Tensor

from .differences import HEIGHT, WIDTH
from .filters import mirrored
from .parts import in_parts
from .spectrum import Spectrum, precise_gram
from .thresholding import wiener_operator

_SIDE = 3


def _neighbourhoods(padded: Tensor, rows: slice = slice(None)) -> Tensor:
    """``(places * channels, rows, width)``."""
    height, width = (size - _SIDE + 1 for size in padded.shape[1:])
    shifted = [padded[:, top : top + height, left : left + width] for top in range(_SIDE) for left in range(_SIDE)]
    return torch.cat([images[:, rows] for images in shifted])


def _padded(images: Tensor) -> Tensor:
    return mirrored(mirrored(images, HEIGHT, _SIDE // 2), WIDTH, _SIDE // 2)


def stationary_filter(images: Tensor, present: Tensor, rows: slice) -> Tensor:
    """Each pixel of centred ``images`` under unit noise, from all their values around it.

    The covariance is that of the pixels that are ``present`` in those ``rows``.
    """
    patches = (_neighbourhoods(_padded(images), rows) * present[rows]).flatten(1)
    pixels, centre = present[rows].sum().clamp_min(1).to(images.dtype), _SIDE**2 // 2 * len(images)
    edge = (1 + (len(patches) / pixels).sqrt()) ** 2  # of the eigenvalues of noise alone
    wiener = wiener_operator(Spectrum.of_gram(precise_gram(patches)), pixels, edge)[0]
    wiener = wiener[centre : centre + len(images)].to(images.dtype)

    def filtered(part: Tensor) -> Tensor:
        return (wiener @ _neighbourhoods(_padded(part)).flatten(1)).view(part.shape)

    return in_parts(HEIGHT, filtered, images, margin=_SIDE // 2)
