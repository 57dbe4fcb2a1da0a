"""Does a plain array's content contradict the band axis that was assumed for it?"""

import numpy as np

from .cube_file import CubeFile

_SIDE, _SMALLEST_SIDE = 256, 16
_MOST_VALUES = 2**24


def _likeness(slices: np.ndarray) -> float:
    """How much of their fine pattern slices share with others some way along the first axis, from 0 to 1.

    All bands show the same texture, whereas rows a few pixels apart do not.
    """
    for axis, parts in enumerate((8, 32, 32)):  # averaging tames the noise
        pieces = np.array_split(slices, min(parts, slices.shape[axis]), axis)
        slices = np.stack([piece.mean(axis) for piece in pieces], axis)
    patterns = np.diff(np.diff(slices, axis=1), axis=2).reshape(8, -1)
    patterns /= np.linalg.norm(patterns, axis=1, keepdims=True) + 1e-30
    return float(np.abs((patterns[1:] * patterns[:-1]).sum(1)).mean())


def _looks_like_a_scene(image: np.ndarray) -> bool:
    """Stripes and bars also repeat from row to row, but their pattern is rough, or is one profile throughout."""
    image = image - image.mean(0) - image.mean(1, keepdims=True) + image.mean()
    energy = np.square(image).sum()
    is_smooth = all(np.square(np.diff(image, axis=axis)).sum() < 1.4 * energy for axis in (0, 1))
    return is_smooth and bool(np.linalg.norm(image, 2) ** 2 < 0.9 * energy)


def check_assumed_layout(cube: CubeFile) -> None:
    bands, height, width = cube.shape
    if not cube.layout_is_assumed or min(height, width) < 2:
        return
    side = max(_SMALLEST_SIDE, min(_SIDE, int((_MOST_VALUES / bands) ** 0.5)))
    top, left = max(height - side, 0) // 2, max(width - side, 0) // 2
    window = cube.read(slice(top, top + side), slice(left, left + side))
    # If the bands are really a wide image's columns, averaging them all in a few parts would blur its texture away.
    first = max(bands - _SIDE, 0) // 2
    sample = np.ma.filled(window[first : first + _SIDE].astype(np.float64), np.nan)
    usable = np.isfinite(sample) & (sample != cube.metadata.nodata)
    if min(sample.shape) < _SMALLEST_SIDE or not usable.any():
        return
    low, middle, high = np.percentile(sample[usable][::7], [1, 50, 99])
    stored = np.moveaxis(np.where(usable, sample, middle).clip(low, high), 0, cube.band_axis)
    likeness = [_likeness(np.moveaxis(stored, axis, 0)) for axis in range(3)]
    best = max(cube.possible_axes, key=likeness.__getitem__)
    if likeness[best] > max(0.6, likeness[cube.band_axis] + 0.4) and _looks_like_a_scene(stored.mean(best)):
        raise ValueError(
            f"{cube.paths[0]} was taken as {cube.layout}, but its bands seem to lie along axis {best}; "
            f"pass --band-axis {best}, or --band-axis {cube.band_axis} if the first reading is right"
        )
