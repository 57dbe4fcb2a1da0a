"""Whether a denoiser harmed a cube, judged without a clean one. docs/command-line.md explains the measures."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..estimation.sharpness import q_totals
from ..ops.differences import IMAGE
from ..solvers.auto.appraisal import Appraisal
from ..solvers.auto.scene import noise_variance
from ..solvers.auto.shapes import Shapes
from ..solvers.denoiser import Observation, computing_on
from .units import Units

LARGEST_SHIFT, LARGEST_SCENE = 0.5, 1.0  # in units of the noise
_STANDARD_ERRORS = 4
_NEIGHBOURING_BANDS = 7
_LEAST_NOISE = 1e-3  # of a band's spread
_PATTERN_ERROR = 0.3  # by how much two estimates of one pattern may differ


class Totals(NamedTuple):
    """Sums for each band, in scaled units. Those of several windows add up."""

    values: Tensor
    change: Tensor
    lost: Tensor
    """Measurements for which the result has no number."""
    inliers: Tensor
    """The sums that follow are over these, and leave stripes out."""
    removed: Tensor
    removed_squared: Tensor
    removed_times_residual: Tensor
    residual_squared: Tensor
    noise_squared: Tensor
    spread_squared: Tensor
    q_before: Tensor
    q_after: Tensor
    blocks: Tensor

    @staticmethod
    def of(appraisal: Appraisal, noisy: Tensor, denoised: Tensor, valid: Tensor, lost: Tensor) -> "Totals":
        cube, beliefs, _ = appraisal
        change = torch.where(valid & ~lost, denoised - noisy, 0)
        # Outliers in a cluster may be scene or a defect, so they count neither way.
        weight = beliefs.outliers.plain_inlier() * ~lost
        removed, residual = -change, beliefs.residual
        noise = noise_variance(cube, beliefs)
        if cube.pattern is not None:
            removed = _excused(removed, cube.pattern, weight * cube.pattern)
            noise = noise + (_PATTERN_ERROR * cube.pattern).square().mean(IMAGE, keepdim=True)
        if beliefs.clipping is not None:
            removed = _excused(removed, cube.values - beliefs.clipping.values, weight)
        for along in IMAGE:
            # A stripe excuses as much of a line's change as it accounts for.
            mean = (weight * removed).sum(along, keepdim=True) / (weight.sum(along, keepdim=True) + 1e-3)
            stripes = beliefs.stripes.along(along)
            removed = removed - mean.clamp(stripes.clamp_max(0), stripes.clamp_min(0))
        scene = beliefs.scene.clean
        spread = scene - (weight * scene).sum(IMAGE, keepdim=True) / (weight.sum(IMAGE, keepdim=True) + 1e-3)
        terms = (1, removed, removed**2, removed * residual, residual**2, noise, spread**2)
        sums = (*(x.sum(IMAGE) for x in (valid, change, lost)), *((weight * term).sum(IMAGE) for term in terms))
        return Totals(*(x.cpu().double() for x in (*sums, *q_totals(noisy, noisy + change, valid & ~lost))))


def _excused(removed: Tensor, known: Tensor, weight: Tensor) -> Tensor:
    """Less as much of a ``known`` error as it holds."""
    held, whole = ((weight * x).sum(IMAGE, keepdim=True) for x in (removed, known))
    return removed - known * (held / whole).nan_to_num(0).clamp(0, 1)


@dataclass(frozen=True)
class Verdict:
    """One number for each band that holds measurements."""

    bands: np.ndarray
    """Indices into the file's bands."""
    noise: np.ndarray
    """In the file's units."""
    mean_shift: np.ndarray
    """After less before, in the file's units."""
    shift: np.ndarray
    """The same without stripes and spikes. This and the next two are in units of the noise."""
    removed: np.ndarray
    """The root mean square of what was removed, without stripes and spikes."""
    scene: np.ndarray
    """The part of that which is not noise."""
    q_before: np.ndarray
    """In the file's units."""
    q_after: np.ndarray
    faults: dict[str, np.ndarray]
    """A mask of bands for each way to fail."""
    shapes: Shapes | None
    """Of the noise in the first window."""

    @property
    def failed(self) -> np.ndarray:
        return np.any(list(self.faults.values()), axis=0)

    @staticmethod
    def of(totals: Totals, units: Units, shapes: Shapes | None) -> "Verdict":
        from scipy.ndimage import median_filter

        seen = totals.values.numpy() > 0
        sums, scale = Totals(*(total[totals.values > 0] for total in totals)), units.scale[seen]
        count = sums.inliers.clamp_min(1).numpy()

        def mean(total: Tensor) -> np.ndarray:
            return total.numpy() / count

        own = np.sqrt(mean(sums.noise_squared)) + 1e-9
        # A band that was interpolated shares its neighbours' noise, so they seem to predict it perfectly.
        noise = np.maximum(own, median_filter(own * scale, _NEIGHBOURING_BANDS, mode="mirror") / scale)
        noise = np.maximum(noise, _LEAST_NOISE * np.sqrt(mean(sums.spread_squared)))
        # Noise in what was removed goes with what the other bands cannot predict. Scene does not.
        explained = np.minimum((mean(sums.removed_times_residual).clip(0) / own) ** 2, mean(sums.residual_squared))
        shift, scene = -mean(sums.removed) / noise, np.sqrt((mean(sums.removed_squared) - explained).clip(0)) / noise
        margin = _STANDARD_ERRORS / np.sqrt(count)
        faults = {
            "the mean moved": np.abs(shift) > LARGEST_SHIFT + margin,
            "scene was removed": scene > LARGEST_SCENE + margin,
            "values were lost": sums.lost.numpy() > 0,
        }
        q_before, q_after = ((total / sums.blocks).numpy() * scale for total in (sums.q_before, sums.q_after))
        return Verdict(
            bands=units.bands[seen],
            noise=noise * scale,
            mean_shift=(sums.change / sums.values).numpy() * scale,
            shift=shift,
            removed=np.sqrt(mean(sums.removed_squared)) / noise,
            scene=scene,
            q_before=q_before,
            q_after=q_after,
            faults=faults,
            shapes=shapes,
        )


@torch.no_grad()
def judge(windows: Iterable[tuple[np.ndarray, np.ndarray]], units: Units, device: torch.device) -> Verdict:
    """From pairs of a noisy window as it is stored and the same denoised, with NaN where that has no value."""
    totals = torch.zeros(len(Totals._fields), len(units.bands), dtype=torch.float64)
    shapes = None
    for raw, result in windows:
        noisy, valid = units.scaled(raw)
        if valid.any():
            lost = valid & ~np.isfinite(result)[units.bands]
            parts = noisy, units.scaled_like(result, valid & ~lost), valid, lost
            before, after, is_valid, is_lost = (torch.from_numpy(part).to(device) for part in parts)
            with computing_on(before):
                appraisal = Appraisal.of(Observation.of(before, None, is_valid)[0])
                totals += torch.stack(Totals.of(appraisal, before, after, is_valid, is_lost))
                shapes = shapes or appraisal.shapes()
    return Verdict.of(Totals(*totals), units, shapes)
