"""The signal subspace of one whitened cube."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from ..ops.differences import BANDS, IMAGE
from ..ops.parts import in_parts
from ..ops.spectrum import Spectrum, gram_matrix, precise_gram, widened
from ..ops.thresholding import wiener_operator
from .lines import without_lines
from .regression import FEW_BANDS, noise_edge

_MOST_FAINT_DIRECTIONS = 8
_POOLED_SIDE = 4
_STRIPE_REACH = 2
_REACH, _LEAST_CORRELATION = 5, 0.12  # of noise between pixels
_EDGE_MARGIN = 1.05  # for the error of the noise levels


def _identity(like: Tensor) -> Tensor:
    return torch.eye(len(like), dtype=like.dtype, device=like.device)


def _count(significant: Tensor) -> int:
    return len(significant) if significant.is_meta else int(significant.sum())


def with_nearest(correlation: Tensor | None) -> float:
    """A pixel's correlation with the next, down or across."""
    return (
        0.0
        if correlation is None
        else float(torch.maximum(correlation[_REACH, _REACH + 1], correlation[_REACH + 1, _REACH]))
    )


class Statistics(NamedTuple):
    """What tiles of a scene know about its spectra. Those of several tiles add up."""

    grams: Tensor
    """``(2, bands, bands)``: of the pixels and of their pooled means, not whitened, with the noise taken out."""
    pixels: Tensor

    def whitened(self, scale: Tensor) -> "Statistics":
        return Statistics(self.grams.to(scale.device) / torch.outer(scale, scale), self.pixels.to(scale))


def evidence_of(cube: Tensor, present: Tensor) -> tuple[Tensor, Tensor]:
    """The mean of the ``present`` pixels, and what they add to it apart from stripes."""
    weight = present.to(cube.dtype)

    def of_bands(part: Tensor) -> tuple[Tensor, Tensor]:
        mean = (part * weight).sum(IMAGE, keepdim=True) / weight.sum().clamp_min(1)
        return mean, without_lines(part - mean, present, _STRIPE_REACH)

    return in_parts(BANDS, of_bands, cube)


class SignalSubspace:
    """The principal components of ``whitened`` ``(bands, height, width)`` that stand out of noise of ``power``.

    Only the pixels marked ``present`` count. ``rank`` fixes the number of components. ``others`` are the
    whitened statistics of the scene's other tiles, which make the components as precise as for the whole scene.
    """

    def __init__(
        self, whitened: Tensor, present: Tensor, power: Tensor, rank: int | None, others: Statistics | None = None
    ) -> None:
        self.mean, self.evidence = evidence_of(whitened, present)
        self.power, self.fixed_rank, self.others = power, rank, others
        self.pixels = present.sum().clamp_min(1).to(whitened.dtype)
        self.pixels = self.pixels if others is None else self.pixels + others.pixels.to(self.pixels)
        self.spectrum = Spectrum.of_gram(precise_gram(self.evidence.flatten(1)) + self._others_gram(pooled=False))
        edge = _EDGE_MARGIN * noise_edge(len(whitened), self.pixels)
        wiener, self.significant = wiener_operator(self.spectrum, self.pixels * power, 1 if rank else edge, rank)
        self.wiener = wiener.to(whitened.dtype)

    def _others_gram(self, pooled: bool) -> Tensor | int:
        """With this tile's noise put back, so that it can be added to this tile's own."""
        if self.others is None:
            return 0
        noise = self.power * self.others.pixels / (_POOLED_SIDE**2 if pooled else 1)
        return self.others.grams[int(pooled)] + torch.diag(noise.expand(len(self.evidence)))

    def _pooled(self) -> Tensor:
        """Averaging neighbours lifts faint but smooth components out of the noise, which keeps unit size."""
        height, width = self.evidence.shape[1:]
        if min(height, width) < _POOLED_SIDE:
            return self.evidence.flatten(1)[:, :0]
        return avg_pool2d(self.evidence, _POOLED_SIDE).flatten(1) * _POOLED_SIDE

    def statistics(self, scale: Tensor) -> Statistics:
        """This cube's own, given the ``scale`` ``(bands,)`` that it was whitened by."""
        grams = [widened(gram_matrix(part)) for part in (self.evidence.flatten(1), self._pooled())]
        rest = _identity(grams[0]) - self.wiener
        noise = [((rest @ gram) * rest).sum(1) / rest.diagonal().clamp_min(0.1) for gram in grams]
        signal = torch.stack([gram - torch.diag(part) for gram, part in zip(grams, noise, strict=True)])
        return Statistics(signal * torch.outer(scale, scale), self.pixels)

    def outside(self) -> Tensor:
        """The projector on what the significant components leave."""
        inside = self.spectrum.operator(self.significant.to(self.spectrum.values.dtype)).to(self.wiener.dtype)
        return _identity(inside) - inside

    def pixel_correlation(self, evidence: Tensor) -> Tensor | None:
        """Of the noise, by the shift down and across, from the weaker components. ``None`` if it is nearly white."""
        bands, height, width = evidence.shape
        if evidence.is_meta or bands < FEW_BANDS or min(height, width) < 4 * _REACH:
            return None
        chosen = self.spectrum.vectors[:, bands // 3 :: max(1, bands // 48)].to(evidence.dtype)
        images = (chosen.T @ evidence.detach().flatten(1)).view(-1, height, width)
        size = height + _REACH, width + _REACH
        power = torch.view_as_real(torch.fft.rfft2(images, size)).square().sum((0, -1))
        products = torch.fft.irfft2(power, size).roll((_REACH, _REACH), (0, 1))[: 2 * _REACH + 1, : 2 * _REACH + 1]
        correlation = products / products[_REACH, _REACH].clamp_min(1e-20)
        return correlation * (correlation.abs() > 0.03) if with_nearest(correlation) > _LEAST_CORRELATION else None

    def basis(self, correlation: Tensor | None = None, *, faint: bool = False) -> Tensor:
        """Of the significant components. ``faint`` adds those that only a pooled image reveals."""
        bands, height, width = self.evidence.shape
        significant, pooled_power = self.significant, self.power
        if correlation is not None:  # such noise has fewer independent pixels, and averages out more slowly
            edge = _EDGE_MARGIN * noise_edge(bands, self.pixels / correlation.square().sum())
            significant = self.spectrum.values.square() > edge * self.pixels * self.power
            overlap = (1 - torch.arange(-_REACH, _REACH + 1).to(correlation).abs() / _POOLED_SIDE).clamp_min(0)
            pooled_power = self.power * (overlap @ correlation @ overlap)
        rank = min(self.fixed_rank, bands) if self.fixed_rank else max(_count(significant), 1)
        basis = self.spectrum.basis(rank).to(self.evidence.dtype)
        if self.fixed_rank or not faint or min(height, width) < 2 * _POOLED_SIDE:
            return basis
        pooled = self._pooled()
        gram = gram_matrix(pooled - basis @ (basis.T @ pooled))
        if isinstance(more := self._others_gram(pooled=True), Tensor):
            known = self.spectrum.vectors[:, :rank].to(more)
            outside = _identity(more) - known @ known.T
            gram = gram + outside @ more @ outside
        rest = Spectrum.of_gram(gram)
        blocks = self.pixels / _POOLED_SIDE**2
        edge = torch.maximum(
            blocks * pooled_power * _EDGE_MARGIN * noise_edge(bands, blocks), 1e-5 * rest.values[0].square()
        )
        extra = _count(rest.values[: min(_MOST_FAINT_DIRECTIONS, bands - rank)].square() > edge)
        return torch.cat([basis, rest.basis(extra).to(basis.dtype)], 1)
