"""The scene from filtered eigen-images."""

from typing import Any

import torch
from torch import Tensor

from ...estimation.coherence import from_neighbours
from ...ops.collaborative import collaborative_filter
from ...ops.differences import BANDS, HEIGHT
from ...ops.filters import fill_pixels
from ...ops.parts import in_parts
from ...ops.portable import cholesky
from ...ops.stationary import stationary_filter
from .scene import Frame, Scene
from .state import Beliefs, Measured
from .whitened import Replaced, Whitened, through

# The strides are for a small cube and a large one.
_FACTORISE = {"patch_size": 6, "group_size": 16, "search_radius": 16, "strides": (4, 6)}
_WIENER = {"patch_size": 3, "group_size": 64, "search_radius": 10, "strides": (4, 6)}
# With many components, a smaller patch has as much to go by, and its covariance is better known.
_SPECTRAL_WIENER = {"patch_size": 2, "group_size": 96, "search_radius": 9, "strides": (4, 7)}
_MANY_COMPONENTS, _MATCHED_CHANNELS = 10, 4
_PILOT_SHARE = 0.05


def ask_neighbours(cube: Measured, beliefs: Beliefs) -> Beliefs:
    """Where the other bands predict a material badly, they do so for an outlier's neighbours too."""

    def corrected(clean: Tensor, residual: Tensor, trust: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        error = (1 - trust) * from_neighbours(residual, trust, variance)
        return clean + error, residual - error

    arguments = beliefs.scene.clean, beliefs.residual, beliefs.outliers.trust, beliefs.gaussian.variance
    clean, residual = in_parts(BANDS, corrected, *arguments, into=cube.spare(*arguments[:2]))
    return beliefs._replace(scene=beliefs.scene._replace(clean=clean), residual=residual)


def filter_images(cube: Measured, beliefs: Beliefs) -> Beliefs:
    """Non-locally by GLF's factorisation, or by the stationary filter."""
    frame = _framed(cube, beliefs)
    if not cube.effort.is_non_local:
        return _with_images(cube, beliefs, frame, stationary_filter(frame.images, cube.present, cube.rows))
    return _with_images(cube, beliefs, frame, _non_local(cube, beliefs, frame, **_FACTORISE))


def refine_images(cube: Measured, beliefs: Beliefs) -> Beliefs:
    """A non-local Wiener filter that the last estimate guides. A large cube keeps its eigen-images."""
    frame, pilot = beliefs.scene.frame, beliefs.scene.filtered
    if not cube.is_large or frame is None or pilot is None:
        frame = _framed(cube, beliefs)
        pilot = _eigen_images(cube, frame.analysis, frame.mean, Replaced((beliefs.scene.clean,)))
    has_many = len(pilot) > _MANY_COMPONENTS and frame.correlation is None
    filtered = _non_local(cube, beliefs, frame, pilot=pilot, **(_SPECTRAL_WIENER if has_many else _WIENER))
    # The two filters err differently.
    return _with_images(cube, beliefs, frame, filtered.lerp(pilot, _PILOT_SHARE))


def _framed(cube: Measured, beliefs: Beliefs) -> Frame:
    # Faint components, which take all pixels to find, gain nothing without a strong filter.
    faint = cube.effort.is_non_local
    whitened = Whitened.of(cube, beliefs, cube.others, slice(None) if faint else None)
    correlation = whitened.pixel_correlation(cube)
    basis = whitened.subspace.basis(correlation, faint=faint)
    covariance = basis.T @ (whitened.noise[:, None] * basis)
    root = cholesky(covariance + 1e-4 * torch.eye(len(covariance), dtype=basis.dtype, device=basis.device))
    analysis = whitened.from_units(torch.linalg.solve_triangular(root, basis.T, upper=False))
    images = _eigen_images(cube, analysis, whitened.mean, whitened.values)
    return Frame(images, analysis, whitened.to_units(basis @ root), whitened.mean, basis.square().mean(1), correlation)


def _eigen_images(cube: Measured, analysis: Tensor, mean: Tensor, values: Replaced) -> Tensor:
    return fill_pixels(values.map(lambda part: through((analysis,), part - mean)), cube.present)


def _non_local(cube: Measured, beliefs: Beliefs, frame: Frame, **options: Any) -> Tensor:
    shares, relative = (frame.shares[None],), beliefs.gaussian.relative
    variance = in_parts(HEIGHT, lambda clean: through(shares, relative(clean)), beliefs.scene.clean)[0]
    options |= {"stride": options.pop("strides")[cube.is_large], "matched_channels": _MATCHED_CHANNELS}
    return collaborative_filter(frame.images, variance=variance, correlation=frame.correlation, **options)


def _with_images(cube: Measured, beliefs: Beliefs, frame: Frame, filtered: Tensor) -> Beliefs:
    def of_rows(earlier: Tensor, filtered: Tensor, values: Tensor, *offsets: Tensor) -> tuple[Tensor, Tensor]:
        clean = through((frame.synthesis,), filtered, frame.mean)
        return clean, (values - offsets[0]).sub_(offsets[1]).sub_(clean)

    earlier = beliefs.scene.clean, beliefs.residual
    clean, residual = in_parts(
        HEIGHT, of_rows, earlier[0], filtered, *beliefs.observed_parts(cube), into=cube.spare(*earlier)
    )
    scene = Scene(clean, beliefs.scene.leverage, "images", frame=frame, filtered=filtered)
    return beliefs._replace(scene=scene, residual=residual)
