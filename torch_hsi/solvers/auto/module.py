"""AutoDenoiser: blind removal of mixed noise. docs/methods/auto.md explains each part."""

import copy
from dataclasses import fields
from typing import Literal

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from ... import progress
from ...checks import check_count, check_number
from ...estimation.coherence import clustered_outliers, coherent_part
from ...estimation.defects import dead_lines, flat_areas, repeated_values
from ...estimation.regression import FEW_BANDS, QUICK_SAMPLE, fit_noise
from ...estimation.robust import robust_scale, sampled
from ...estimation.stripes import likely_offsets, shared_offsets, stripe_directions
from ...estimation.subspace import SignalSubspace, Statistics
from ...ops.differences import BANDS, HEIGHT, WIDTH
from ...ops.filters import fill_missing, fill_pixels, median_of_five
from ..denoiser import Denoiser, Observation, TileDenoiser, computing_on, relative_change
from .findings import Findings
from .mixture import IMAGE, NoiseMixture, ValueBins

Filter = Literal["spectral", "factorise", "wiener"]

_LAST_ROUNDS: tuple[Filter, ...] = ("factorise", "wiener")
_ROBUST_ROUNDS = 2
_LARGEST_LEVERAGE = 0.9


class AutoDenoiser(Denoiser):
    """Removes Gaussian and shot noise, outliers, stripes and dead lines, all estimated from the cube itself.

    It alternates between a model of the noise and a whitened subspace model of the scene, filters the eigen-images
    non-locally, and gives back what is coherent in the residual. :meth:`decompose` returns :class:`Findings`.

    Args:
        rank: The dimension of the subspace. ``None`` estimates it.
        iterations: Rounds of that alternation, of which the last two filter non-locally.
        tol: Go on to those last two once the estimate changes by less than this fraction.

    >>> AutoDenoiser().decompose(torch.rand(20, 16, 16)).sigma.shape
    torch.Size([20])
    """

    cubes_in_memory = 34
    tiles_to_study = 12
    _others: Statistics | None = None

    def __init__(self, *, rank: int | None = None, iterations: int = 8, tol: float | None = None) -> None:
        super().__init__()
        self.rank = None if rank is None else check_count("rank", rank)
        self.iterations = check_count("iterations", iterations)
        self.tol = None if tol is None else check_number("tol", tol)

    def study(self, tile: Tensor, mask: Tensor | None) -> Statistics:
        with computing_on(tile):
            model = _CubeModel(Observation.of(tile, None, mask)[0], self.rank, None)
            for index in range(_ROBUST_ROUNDS + 3):
                model.refit_noise(robustly=index < _ROBUST_ROUNDS, rescue=index == _ROBUST_ROUNDS)
                subspace = model.fit_subspace()
                model.clean = subspace.filter_spectra() * model.scale
            return Statistics(*(part.cpu() for part in subspace.statistics(model.scale.flatten())))

    def fitted(self, sigma: Tensor | None, studies: list[Statistics]) -> TileDenoiser:
        # Noise follows the signal, so the scene's sigma would not do for a tile.
        informed = copy.copy(self)
        if studies:
            informed._others = Statistics(*(torch.stack(parts).sum(0) for parts in zip(*studies, strict=True)))
        return informed

    def _decompose(self, observation: Observation) -> Findings:
        # Each cube has its own rank, so cubes go one at a time.
        each = observation.for_each_cube(self._decompose_cube)
        names = [field.name for field in fields(Findings) if field.name not in ("iterations", "residuals")]
        residuals = pad_sequence([one.residuals for one in each], batch_first=True)
        stacked = {name: torch.stack([getattr(one, name) for one in each]) for name in names}
        return Findings(iterations=residuals.shape[1], residuals=residuals, **stacked)

    def _decompose_cube(self, observation: Observation) -> Findings:
        model = _CubeModel(observation, self.rank, self._others)
        changes: list[Tensor] = []
        spectral_rounds = max(self.iterations - 2, 0)
        for index in range(spectral_rounds):
            last = index == spectral_rounds - 1
            if self.tol is not None and index > _ROBUST_ROUNDS and not model.clean.is_meta:
                last |= bool(changes[-1] < self.tol)
            model.refit_noise(robustly=index < _ROBUST_ROUNDS, rescue=last or index == _ROBUST_ROUNDS)
            # A few bands cannot check each other, so there the image has to.
            changes.append(model.refit_scene("factorise" if model.has_few_bands else "spectral"))
            if index == _ROBUST_ROUNDS:
                model.remove_shared_stripes()
            progress.report(0.6 * (index + 1) / spectral_rounds)
            if last:
                break
        model.inpaint_absent_pixels()
        for kind in _LAST_ROUNDS[: self.iterations]:
            model.refit_noise(robustly=len(changes) < _ROBUST_ROUNDS, rescue=False)
            changes.append(model.refit_scene(kind))
        return model.findings(torch.stack(changes))


class _CubeModel:
    """The current beliefs about one cube ``(bands, height, width)``."""

    def __init__(self, observation: Observation, rank: int | None, others: Statistics | None) -> None:
        self.others = others
        self.noisy = noisy = observation.noisy[0]
        self.fixed_rank, self.has_few_bands = rank, len(noisy) < FEW_BANDS
        self.valid = torch.ones_like(noisy, dtype=torch.bool) if observation.valid is None else observation.valid[0]
        self.flat = flat_areas(noisy, self.valid)
        measured = self.valid & ~self.flat
        self.dead = {along: dead_lines(noisy, measured, along) for along in IMAGE}
        self.alive = measured & ~self.dead[HEIGHT] & ~self.dead[WIDTH]
        self.usable = self.alive & ~repeated_values(noisy.detach(), self.alive)
        self.present = self.usable.any(BANDS)
        self.weight = self.inlier = self.usable.to(noisy.dtype)
        self.data = fill_missing(noisy, self.usable)

        fit = fit_noise(self.data[None], self.usable[None], QUICK_SAMPLE)
        self.floor = 1e-6 * fit.sigma.square().mean() + 1e-12
        # The variance of a value about what the other bands predict. Whitening by this, and not by the noise alone,
        # keeps a nearly noise-free band from fitting itself.
        self.variance = fit.sigma[0, :, None, None].square() + self.floor
        sigma = fit.sigma if observation.sigma is None and self.has_few_bands else observation.sigma
        self.known_variance = None if sigma is None else sigma[0, :, None, None].square() + self.floor
        self.leverage = torch.zeros_like(self.variance)
        self.bins = ValueBins.of(self.data, fit.sample[0])
        self.mixture = NoiseMixture.first_guess(self.variance, fit.outliers[0, :, None, None], self.bins)
        self.rescued = torch.zeros_like(self.usable)
        self.directions = stripe_directions(noisy)
        self.stripes = {along: torch.zeros_like(noisy.narrow(along, 0, 1)) for along in IMAGE}
        self.shared_stripes = dict(self.stripes)
        self.clean = self._first_estimate(fit.sample[0])

    def _first_estimate(self, sample: Tensor) -> Tensor:
        if self.has_few_bands:
            estimate = median_of_five(median_of_five(self.data, HEIGHT), WIDTH)
        else:
            estimate = median_of_five(self.data, BANDS)
            estimate = estimate + sampled(self.data - estimate, QUICK_SAMPLE).median(-1).values[:, None, None]
        low, high = sample.amin(-1)[:, None, None], sample.amax(-1)[:, None, None]
        return estimate.clamp(low, high)

    def _offsets(self, along: int) -> Tensor:
        return self.stripes[along] + self.shared_stripes[along]

    def _residual(self) -> Tensor:
        return self.data - self.clean - self._offsets(HEIGHT) - self._offsets(WIDTH)

    def refit_noise(self, *, robustly: bool, rescue: bool) -> None:
        """Update the stripes, each value's chance of being an outlier, and the noise levels.

        While the estimate is still rough, medians take the place of weighted means.
        """
        residual, expected = self._residual(), self.variance
        if robustly:
            for along in self.directions:
                shift = residual.masked_fill(~self.usable, torch.nan).nanmedian(along, keepdim=True).values
                count = self.weight.sum(along, keepdim=True) + 1e-3
                residual = self._refit_stripes(residual, along, shift.nan_to_num(0), 2 * self.variance / count)
        if robustly or self.has_few_bands:
            spread = robust_scale(sampled(residual, QUICK_SAMPLE).abs(), sampled(self.usable, QUICK_SAMPLE))[..., None]
            expected = torch.maximum(expected, spread.square())

        squared = residual.square()
        inlier = self.mixture._replace(variance=expected).inlier_probability(squared, self.bins) * self.weight
        outlier = self.weight - inlier
        self.mixture = self.mixture.refit(squared, self.clean, inlier, outlier, self.bins, self.floor)
        if rescue:
            self.rescued = self.rescued | clustered_outliers(residual, outlier, self.weight)
        self.inlier = torch.where(self.rescued, self.weight, inlier)

        if not robustly:
            if not self.has_few_bands:
                self.variance = self.mixture.variance / (1 - self.leverage).square()
            for along in self.directions:
                count = inlier.sum(along, keepdim=True) + 1e-3
                shift = (inlier * residual).sum(along, keepdim=True) / count
                residual = self._refit_stripes(residual, along, shift, self.variance / count)
        self.residual = residual

    def _refit_stripes(self, residual: Tensor, along: int, shift: Tensor, error_variance: Tensor) -> Tensor:
        earlier = self.stripes[along]
        self.stripes[along] = likely_offsets(earlier + shift, error_variance, along)
        return residual + (earlier - self.stripes[along])

    def _noise_variance(self) -> Tensor:
        if self.known_variance is not None:
            return self.known_variance
        return self.variance * (1 - self.leverage)

    def fit_subspace(self, others: Statistics | None = None) -> SignalSubspace:
        """To the data with outliers replaced by the last estimate. It also renews the whitening ``scale``."""
        pixels = self.present.sum().clamp_min(1)
        # Dividing by the share of inliers keeps the replaced values from holding the estimate back.
        share = (self.inlier.sum(IMAGE, keepdim=True) / pixels).clamp(0.6, 1)
        noise = self._noise_variance()
        variance = noise if self.has_few_bands else noise + self.variance * self.leverage
        self.scale, self.whitened_noise = variance.sqrt(), (noise / (variance * share)).flatten()
        whitened = torch.addcmul(self.clean, self.inlier, self.residual / share) / self.scale
        if others is not None:
            scale = self.scale.flatten()
            others = Statistics(others.grams.to(scale.device) / torch.outer(scale, scale), others.pixels.to(scale))
        subspace = SignalSubspace(whitened, self.present, (1 / share).mean(), self.fixed_rank, others)
        self.leverage = subspace.wiener.diagonal()[:, None, None].clamp_max(_LARGEST_LEVERAGE)
        return subspace

    def refit_scene(self, kind: Filter) -> Tensor:
        """Estimate the scene by that kind of filter, and return the relative change."""
        subspace = self.fit_subspace(None if kind == "spectral" else self.others)
        if kind == "spectral":
            estimate = subspace.filter_spectra()
        else:
            pilot = self.clean / self.scale if kind == "wiener" else None
            estimate, self.rank = subspace.filter_images(self.whitened_noise, self.mixture.relative_variance, pilot)
        earlier, self.clean = self.clean, estimate * self.scale
        return relative_change(self.clean, earlier)

    def remove_shared_stripes(self) -> None:
        for along in self.directions:
            self.shared_stripes[along] = shared_offsets(self.clean / self.scale, along) * self.scale
            self.clean = self.clean - self.shared_stripes[along]

    def inpaint_absent_pixels(self) -> None:
        self.clean = fill_pixels(self.clean, self.present)

    def findings(self, changes: Tensor) -> Findings:
        noise = torch.maximum(self.variance, self._noise_variance()) * self.mixture.relative_variance
        rare = coherent_part(self._residual(), self.inlier, noise)
        clean = torch.where(self.flat, self.noisy, self.clean + rare)
        removed = (self.noisy - clean) * self.valid
        rejected = self.inlier < 0.5
        columns, rows = (self._offsets(along) * ~self.dead[along] for along in IMAGE)
        sparse = torch.where(rejected, removed, columns + rows)
        return Findings(
            clean=clean,
            sparse=sparse,
            gaussian=removed - sparse,
            iterations=len(changes),
            residuals=changes,
            sigma=self._noise_variance().sqrt().flatten(),
            signal_dependence=self.mixture.relative_variance.detach().flatten(1).std(1, correction=0),
            rank=torch.tensor(self.rank, device=clean.device),
            outliers=self.alive & rejected,
            column_stripes=columns.squeeze(HEIGHT),
            row_stripes=rows.squeeze(WIDTH),
            dead_columns=self.dead[HEIGHT].squeeze(HEIGHT),
            dead_rows=self.dead[WIDTH].squeeze(WIDTH),
        )
