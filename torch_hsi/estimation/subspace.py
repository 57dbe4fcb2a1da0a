"""The signal subspace of one whitened cube, and filtering inside it."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from ..ops.collaborative import collaborative_filter
from ..ops.portable import cholesky
from ..ops.spectrum import Spectrum, gram_matrix, widened
from .lines import without_lines
from .regression import FEW_BANDS, noise_edge

_MOST_FAINT_DIRECTIONS = 8
_POOLED_SIDE = 4
_STRIPE_REACH = 2
_REACH, _LEAST_CORRELATION = 5, 0.12  # of noise between pixels
_EDGE_MARGIN = 1.05  # for the error of the noise levels
_FACTORISE = {"patch_size": 6, "stride": 3, "group_size": 16, "search_radius": 16}
_WIENER = {"patch_size": 3, "stride": 3, "group_size": 64, "search_radius": 12}


def _identity(like: Tensor) -> Tensor:
    return torch.eye(len(like), dtype=like.dtype, device=like.device)


def _count(significant: Tensor) -> int:
    return len(significant) if significant.is_meta else int(significant.sum())


def wiener_operator(
    spectrum: Spectrum, noise: Tensor, edge: Tensor | float, rank: int | None = None
) -> tuple[Tensor, Tensor]:
    """The Wiener filter of the components whose energy is over ``edge`` times ``noise``, and which those are."""
    energy = spectrum.values[..., :rank].square()
    ratio = (energy / noise).clamp_min(1)
    significant = ratio > edge
    return spectrum.operator((1 - 1 / ratio) * significant, significant / (ratio * energy)), significant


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


class SignalSubspace:
    """The principal components of ``whitened`` ``(bands, height, width)`` that stand out of noise of ``power``.

    Only the pixels marked ``present`` count. ``rank`` fixes the number of components. ``others`` are the
    whitened statistics of the scene's other tiles, which make the components as precise as for the whole scene.
    """

    def __init__(
        self, whitened: Tensor, present: Tensor, power: Tensor, rank: int | None, others: Statistics | None = None
    ) -> None:
        self.pixels = present.sum().clamp_min(1).to(whitened.dtype)
        self.mean = (whitened * present).sum((-2, -1), keepdim=True) / self.pixels
        self.centred, self.power, self.fixed_rank = whitened - self.mean, power, rank
        self.evidence = without_lines(self.centred, present, _STRIPE_REACH)

        self.others = others
        self.pixels = self.pixels if others is None else self.pixels + others.pixels.to(self.pixels)
        self.spectrum = Spectrum.of_gram(
            gram_matrix(widened(self.evidence.flatten(1))) + self._others_gram(pooled=False)
        )
        edge = _EDGE_MARGIN * noise_edge(len(whitened), self.pixels)
        wiener, self.significant = wiener_operator(self.spectrum, self.pixels * power, 1 if rank else edge, rank)
        self.wiener = wiener.to(whitened.dtype)

    def _others_gram(self, pooled: bool) -> Tensor | int:
        """With this tile's noise put back, so that it can be added to this tile's own."""
        if self.others is None:
            return 0
        noise = self.power * self.others.pixels / (_POOLED_SIDE**2 if pooled else 1)
        return self.others.grams[int(pooled)] + torch.diag(noise.expand(len(self.centred)))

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

    def filter_spectra(self) -> Tensor:
        """The best linear estimate of each pixel from its own spectrum."""
        return (self.wiener @ self.centred.flatten(1)).view_as(self.centred) + self.mean

    def outside(self) -> Tensor:
        """The projector on what the significant components leave."""
        inside = self.spectrum.operator(self.significant.to(self.spectrum.values.dtype)).to(self.wiener.dtype)
        return _identity(inside) - inside

    def pixel_correlation(self) -> Tensor | None:
        """Of the noise, by the shift down and across, from the weaker components. ``None`` if it is nearly white."""
        bands, height, width = self.centred.shape
        if self.centred.is_meta or bands < FEW_BANDS or min(height, width) < 4 * _REACH:
            return None
        chosen = self.spectrum.vectors[:, bands // 3 :: max(1, bands // 48)].to(self.evidence.dtype)
        images = (chosen.T @ self.evidence.detach().flatten(1)).view(-1, height, width)
        size = height + _REACH, width + _REACH
        power = torch.view_as_real(torch.fft.rfft2(images, size)).square().sum((0, -1))
        products = torch.fft.irfft2(power, size).roll((_REACH, _REACH), (0, 1))[: 2 * _REACH + 1, : 2 * _REACH + 1]
        correlation = products / products[_REACH, _REACH].clamp_min(1e-20)
        return correlation * (correlation.abs() > 0.03) if with_nearest(correlation) > _LEAST_CORRELATION else None

    def _basis(self, correlation: Tensor | None) -> Tensor:
        bands, height, width = self.centred.shape
        significant, pooled_power = self.significant, self.power
        if correlation is not None:  # such noise has fewer independent pixels, and averages out more slowly
            edge = _EDGE_MARGIN * noise_edge(bands, self.pixels / correlation.square().sum())
            significant = self.spectrum.values.square() > edge * self.pixels * self.power
            overlap = (1 - torch.arange(-_REACH, _REACH + 1).to(correlation).abs() / _POOLED_SIDE).clamp_min(0)
            pooled_power = self.power * (overlap @ correlation @ overlap)
        rank = min(self.fixed_rank, bands) if self.fixed_rank else max(_count(significant), 1)
        basis = self.spectrum.basis(rank).to(self.centred.dtype)
        if self.fixed_rank or min(height, width) < 2 * _POOLED_SIDE:
            return basis
        pooled = self._pooled()
        gram = gram_matrix(pooled - basis @ (basis.T @ pooled))
        if isinstance(more := self._others_gram(pooled=True), Tensor):
            known = self.spectrum.vectors[:, :rank].to(more)
            outside = _identity(more) - known @ known.T
            gram = gram + outside @ more @ outside
        faint = Spectrum.of_gram(gram)
        blocks = self.pixels / _POOLED_SIDE**2
        edge = torch.maximum(
            blocks * pooled_power * _EDGE_MARGIN * noise_edge(bands, blocks), 1e-5 * faint.values[0].square()
        )
        extra = _count(faint.values[: min(_MOST_FAINT_DIRECTIONS, bands - rank)].square() > edge)
        return torch.cat([basis, faint.basis(extra).to(basis.dtype)], 1)

    def filter_images(
        self, band_noise: Tensor, relative_noise: Tensor, pilot: Tensor | None, correlation: Tensor | None
    ) -> tuple[Tensor, int]:
        """Filter the eigen-images non-locally. Returns the estimate and the rank.

        Args:
            band_noise: Each band's noise variance.
            relative_noise: Each value's, over its band's.
            pilot: An earlier estimate. With one, the filter is a Wiener filter; without, GLF's.
            correlation: What :meth:`pixel_correlation` found.
        """
        basis = self._basis(correlation)
        rank, image = basis.shape[1], self.centred.shape[1:]
        covariance = basis.T @ (band_noise[:, None] * basis)
        root = cholesky(covariance + 1e-4 * _identity(covariance))
        analysis = torch.linalg.solve_triangular(root, basis.T, upper=False)

        def eigen_images(cube: Tensor) -> Tensor:
            return (analysis @ cube.flatten(1)).unflatten(1, image)

        filtered = collaborative_filter(
            eigen_images(self.centred),
            pilot=None if pilot is None else eigen_images(pilot - self.mean),
            variance=(basis.square().mean(1) @ relative_noise.flatten(1)).view(image),
            correlation=correlation,
            **(_FACTORISE if pilot is None else _WIENER),
        )
        return (basis @ root @ filtered.flatten(1)).view_as(self.centred) + self.mean, rank
