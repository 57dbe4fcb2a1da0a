"""The principal components of whitened cubes, in shapes that do not depend on their values."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, avg_pool2d

from torch_hsi.ops.spectrum import Spectrum, precise_gram

_POOLED_SIDE, _POOLED_COSINES = 4, 11
_EDGE_MARGIN = 1.05  # for the error of the noise levels


def _edge(bands: int, pixels: int) -> float:
    """The largest eigenvalue that unit noise gives a sample covariance."""
    return _EDGE_MARGIN * (1 + (bands / pixels) ** 0.5) ** 2


class Components(NamedTuple):
    spectrum: Spectrum
    presence: Tensor
    """``(batch, bands)``: rises from 0 to 1 as a component stands out of the noise."""
    gain: Tensor
    """``(batch, bands)``: Wiener's."""

    @staticmethod
    def of(white: Tensor) -> "Components":
        """Of centred cubes ``(batch, bands, height, width)`` under unit noise."""
        bands, pixels = white.flatten(-2).shape[1:]
        spectrum = Spectrum.of_gram(precise_gram(white.flatten(-2)) / pixels)
        power, ratio = spectrum.values.square(), bands / pixels
        presence = ((power - _edge(bands, pixels)) / (0.5 * ratio**0.5)).clamp(0, 1)
        return Components(spectrum, presence, presence * (1 - (1 + ratio) / power.clamp_min(1 + ratio)))

    def wiener(self) -> Tensor:
        return self.spectrum.operator(self.gain)

    def outside(self) -> Tensor:
        """The projector on what the components leave."""
        return self.spectrum.operator(1 - self.presence)

    def with_faint(self, white: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """The leading vectors, then those that only pooled pixels reveal; and how far to trust each."""
        side, outside = min(_POOLED_SIDE, *white.shape[-2:]), self.outside()
        pooled = avg_pool2d(white, side).flatten(-2) * side
        faint, edge = outside @ precise_gram(pooled) @ outside / pooled.shape[-1], _edge(*pooled.shape[1:])
        plain = self.spectrum.operator(self.presence * self.spectrum.values.square() * (side**2 + edge))
        both = Spectrum.of_gram(plain + faint)
        # Noise that was chosen for its power looks like a faint image.
        doubt = ((1 - 1 / edge) * edge / both.values[..., :count].square().clamp_min(edge)).square()
        return both.leading(count).to(white.dtype), (1 - doubt).to(white.dtype)


def smoothed(vectors: Tensor, variance: Tensor) -> Tensor:
    """Shrink those cosines along the bands that hold little more than each vector's error ``variance``."""
    index = torch.arange(vectors.shape[1], dtype=vectors.dtype, device=vectors.device)
    cosines = ((index[:, None] + 0.5) * index * (math.pi / len(index))).cos()
    cosines = cosines / torch.linalg.vector_norm(cosines, dim=0)
    amounts = vectors.mT @ cosines
    power = avg_pool1d(amounts.square(), _POOLED_COSINES, 1, _POOLED_COSINES // 2, count_include_pad=False)
    return cosines @ (amounts * (1 - variance[..., None] / torch.maximum(power, variance[..., None]))).mT
