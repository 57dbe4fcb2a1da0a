"""The cube with its stripes removed and its outliers replaced, and the subspace that fits it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...estimation.subspace import SignalSubspace, Statistics, evidence_of
from ...ops.differences import HEIGHT, IMAGE
from ...ops.parts import in_parts, is_plain_data
from .scene import noise_variance
from .state import Beliefs, Measured

# Whitened by its noise alone, a quiet band would fit itself. So this much of its prediction's error counts too.
_WHITENED_ERROR = 0.35
# An outlier's last estimate still holds some of its last replacement, so it moves this far to the others' prediction.
_STEP_TO_PREDICTION = 0.7


def decorrelated(cube: Tensor, root: Tensor | None) -> Tensor:
    return cube if root is None else torch.linalg.solve_triangular(root, cube.flatten(1), upper=False).reshape_as(cube)


def correlated(cube: Tensor, root: Tensor | None) -> Tensor:
    return cube if root is None else (root @ cube.flatten(1)).view_as(cube)


def through(matrices: tuple[Tensor, ...], cube: Tensor, offset: Tensor | None = None) -> Tensor:
    """Multiply each spectrum by the matrices in turn, and add an ``offset`` ``(bands, 1, 1)``."""
    spectra = cube.flatten(1)
    for matrix in matrices[:-1]:
        spectra = matrix @ spectra
    spectra = matrices[-1] @ spectra if offset is None else torch.addmm(offset[..., 0], matrices[-1], spectra)
    return spectra.unflatten(1, cube.shape[1:])


def _inlier_share(cube: Measured, beliefs: Beliefs) -> Tensor:
    """Dividing by it keeps the replaced values from holding the estimate back."""
    trusted = beliefs.outliers.trust.sum(IMAGE, keepdim=True)
    return (trusted / cube.present.sum().clamp_min(1)).clamp(0.6, 1)


class Replaced(NamedTuple):
    """The cube with its stripes removed and its outliers replaced, in its own units. It is made a part at a time."""

    parts: tuple[Tensor, ...]
    make: Callable[..., Tensor] = lambda values: values

    @staticmethod
    def of(cube: Measured, beliefs: Beliefs, share: Tensor) -> "Replaced":
        def make(clean: Tensor, residual: Tensor, trust: Tensor, present: Tensor, *observed: Tensor) -> Tensor:
            missed = (observed[0] - observed[1]).sub_(observed[2]).sub_(clean)
            values = torch.addcmul(clean, trust / share, missed)
            return values.addcmul_(present - trust, missed - residual, value=_STEP_TO_PREDICTION)

        scene, present = beliefs.scene, cube.present[None].to(share.dtype)
        return Replaced(
            (scene.clean, beliefs.residual, beliefs.outliers.trust, present, *beliefs.observed_parts(cube)), make
        )

    def map(self, function: Callable[..., Any], *more: Tensor, into: tuple[Tensor, ...] = ()) -> Any:
        """``function(values, *more)``, which treats each pixel alone."""
        count = len(self.parts)
        return in_parts(
            HEIGHT, lambda *parts: function(self.make(*parts[:count]), *parts[count:]), *self.parts, *more, into=into
        )

    def at(self, rows: slice = slice(None), columns: slice = slice(None)) -> Tensor:
        height, width = self.parts[0].shape[1:]
        parts = (
            x[:, rows if x.shape[1] == height else slice(None), columns if x.shape[2] == width else slice(None)]
            for x in self.parts
        )
        return in_parts(HEIGHT, self.make, *parts)


class Whitened(NamedTuple):
    values: Replaced
    scale: Tensor
    correlation: Tensor | None
    noise: Tensor
    """``(bands,)``: the variance after whitening."""
    subspace: SignalSubspace

    @staticmethod
    def of(cube: Measured, beliefs: Beliefs, others: Statistics | None = None, rows: slice | None = None) -> "Whitened":
        """The subspace is fitted to those ``rows``, by default the cube's usual ones."""
        rows, share = rows or cube.rows, _inlier_share(cube, beliefs)
        values = Replaced.of(cube, beliefs, share)
        fitted = values.at(rows)
        if fitted.shape == cube.values.shape:
            values = Replaced((fitted,))
        noise = noise_variance(cube, beliefs)
        variance = noise + _WHITENED_ERROR * beliefs.gaussian.variance * beliefs.scene.leverage
        scale = variance.sqrt()
        correlation = beliefs.correlation
        # Other tiles' statistics have only white noise taken out.
        others = others.whitened(scale.flatten()) if others is not None and correlation is None else None
        white = decorrelated(fitted / scale, correlation)
        subspace = SignalSubspace(white, cube.present[rows], (1 / share).mean(), cube.rank, others)
        return Whitened(values, scale, correlation, (noise / (variance * share)).flatten(), subspace)

    def whiten(self, cube: Tensor) -> Tensor:
        return decorrelated(cube / self.scale, self.correlation)

    def unwhiten(self, cube: Tensor) -> Tensor:
        return self.scale * correlated(cube, self.correlation)

    @property
    def mean(self) -> Tensor:
        return self.unwhiten(self.subspace.mean)

    def evidence_at(self, cube: Measured, rows: slice, columns: slice) -> Tensor:
        return evidence_of(self.whiten(self.values.at(rows, columns)), cube.present[rows, columns])[1]

    def pixel_correlation(self, cube: Measured) -> Tensor | None:
        has_all = not cube.is_large and self.subspace.evidence.shape == cube.values.shape
        return self.subspace.pixel_correlation(
            self.subspace.evidence if has_all else self.evidence_at(cube, *cube.probe)
        )

    def from_units(self, matrix: Tensor) -> Tensor:
        """A matrix that takes whitened spectra, as one that takes the cube's."""
        identity = torch.eye(len(self.scale), dtype=matrix.dtype, device=matrix.device)
        return (
            matrix / self.scale.flatten()
            if self.correlation is None
            else matrix @ self.whiten(identity[..., None])[..., 0]
        )

    def to_units(self, matrix: Tensor) -> Tensor:
        """A matrix that gives whitened spectra, as one that gives the cube's."""
        return self.unwhiten(matrix[..., None])[..., 0]

    def wiener(self) -> tuple[Tensor, ...]:
        """The factors of the best linear estimate of a centred pixel from its own spectrum."""
        wiener = self.subspace.wiener
        # Elsewhere, reading the rank would cost more than the thin factors save.
        if wiener.is_cpu and is_plain_data(wiener) and 3 * self.subspace.significant.sum() < len(wiener):
            basis = self.subspace.basis()
            return self.from_units(basis.T @ wiener), self.to_units(basis)
        return (self.to_units(self.from_units(wiener)),)

    def filtered_spectra(self) -> Tensor:
        wiener, mean = self.wiener(), self.mean
        return self.values.map(lambda values: through(wiener, values - mean, mean))
