"""Does a plain array's content contradict the band axis that was assumed for it?"""

import numpy as np

from .cube_file import CubeFile

_SIDE, _SMALLEST_SIDE = 256, 16
_MOST_VALUES = 2**24


def _likeness(slices: np.ndarray) -> float:
    """How much slices far apart along the first axis show the same pattern, from 0 to 1.

    All bands show the same scene, whereas rows far apart share little beyond their mean spectrum.
    """
    groups = np.stack([group.mean(0) for group in np.array_split(slices, 8)])  # averaging tames the noise
    groups -= groups.mean(1, keepdims=True)
    groups -= groups.mean(2, keepdims=True)
    patterns = groups.reshape(8, -1)
    patterns /= np.linalg.norm(patterns, axis=1, keepdims=True) + 1e-30
    return float(np.abs(patterns @ patterns.T)[np.triu_indices(8, 2)].mean())


def check_assumed_layout(cube: CubeFile) -> None:
    bands, height, width = cube.shape
    if not cube.layout_is_assumed or min(height, width) < 2:
        return
    side = max(_SMALLEST_SIDE, min(_SIDE, int((_MOST_VALUES / bands) ** 0.5)))
    top, left = max(height - side, 0) // 2, max(width - side, 0) // 2
    sample = cube.read(slice(top, top + side), slice(left, left + side)).astype(np.float64)
    usable = np.isfinite(sample) & (sample != cube.metadata.nodata)
    if min(sample.shape) < _SMALLEST_SIDE or not usable.any():
        return
    low, middle, high = np.percentile(sample[usable][::7], [1, 50, 99])
    stored = np.moveaxis(np.where(usable, sample, middle).clip(low, high), 0, cube.band_axis)
    likeness = [_likeness(np.moveaxis(stored, axis, 0)) for axis in range(3)]
    best = int(np.argmax(likeness))
    if likeness[best] > 0.5 and likeness[best] > 2 * likeness[cube.band_axis] > 0.1:
        raise ValueError(
            f"{cube.paths[0]} was taken as {cube.layout}, but its bands seem to lie along axis {best}; "
            f"pass --band-axis {best}, or --band-axis {cube.band_axis} if the first reading is right"
        )
