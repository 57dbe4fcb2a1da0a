"""What every search for a pattern starts from."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...ops.differences import IMAGE
from ...ops.portable import inverse_positive
from ...ops.spectrum import Spectrum, gram_matrix, widened
from ..regression import noise_edge, regressor_blocks


class Sample(NamedTuple):
    """One cube ``(bands, height, width)``."""

    values: Tensor
    tamed: Tensor
    """The same, with outliers cut to a few times the noise."""
    cleaned: Tensor
    """The same, with outliers replaced."""
    usable: Tensor
    present: Tensor
    """``(height, width)``: the pixels that may hold a pattern."""

    def as_image(self, values: Tensor) -> Tensor:
        """From values ``(..., present pixels)``, with zeros elsewhere."""
        image = values.new_zeros(*values.shape[:-1], *self.present.shape)
        image[..., self.present] = values
        return image

    def without(self, pattern: Tensor) -> "Sample":
        return self._replace(values=self.values - pattern, tamed=self.tamed - pattern, cleaned=self.cleaned - pattern)

    def centred(self, cube: Tensor) -> Tensor:
        return (cube - (cube * self.present).sum(IMAGE, keepdim=True) / self.present.sum()) * self.present


class Components(NamedTuple):
    """The noise of spectra ``(bands, pixels)``, and the whitened components that stand out of it."""

    scale: Tensor
    """``(bands, 1)``."""
    vectors: Tensor
    energy: Tensor
    rank: int

    @staticmethod
    def of(centred: Tensor, pixels: Tensor, margin: float = 1.3, more_noise: Tensor | float = 0) -> "Components":
        bands, pixels = len(centred), pixels.clamp_min(1)
        covariance = widened(gram_matrix(centred)) / pixels
        blocks = regressor_blocks(bands, pixels[None])
        ridge = torch.diag(1e-6 * covariance.diagonal() + 1e-9 * covariance.diagonal().mean() + 1e-20)
        precision = inverse_positive(covariance * blocks + ridge).diagonal().abs()
        variance = 1 / (precision * (1 - blocks.sum(1) / pixels).clamp_min(0.5))
        scale = (variance[:, None] + more_noise).sqrt()[:, 0]
        spectrum = Spectrum.of_gram(covariance / torch.outer(scale, scale))
        energy = spectrum.values.square().to(centred.dtype)
        rank = min(max(int((energy > margin * noise_edge(bands, pixels)).sum()), 1), bands * 2 // 3)
        return Components(scale.to(centred.dtype)[:, None], spectrum.vectors.to(centred.dtype), energy, rank)

    @property
    def basis(self) -> Tensor:
        return self.vectors[:, : self.rank]

    def outside(self, spectra: Tensor) -> Tensor:
        """Whitened, and less what the scene's components account for."""
        whitened = spectra / self.scale
        return whitened - self.basis @ (self.basis.T @ whitened)


def group_sums(values: Tensor, labels: Tensor, count: int) -> Tensor:
    """Sums along the last axis over the places that share a label."""
    return values.new_zeros(*values.shape[:-1], count).index_add_(-1, labels, values)


def group_means(values: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
    """And the size of each group."""
    sizes = torch.bincount(labels).to(values.dtype)
    return group_sums(values, labels, len(sizes)) / sizes.clamp_min(1), sizes
