"""Finding the cube among the variables of a .mat or HDF5 file."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .cube_file import bands_first, describe_axes, stored_shape, window_index, window_of

_HEIGHT_NAMES = ("lines", "nrow", "nrows", "rows", "height", "h", "nl", "nr", "m")
_WIDTH_NAMES = ("cols", "ncol", "ncols", "columns", "samples", "width", "w", "nc", "ns", "n")


@dataclass(frozen=True)
class Arrangement:
    """How a cube lies in a variable: three axes, or a matrix of bands and pixels in MATLAB's column-major order."""

    shape: tuple[int, int, int]
    band_axis: int
    is_matrix: bool = False
    transposed: bool = False
    """The array at hand has the variable's axes in reverse, as in MATLAB's HDF5 files."""

    @property
    def array_shape(self) -> tuple[int, ...]:
        bands, height, width = self.shape
        matrix = (bands, height * width) if self.band_axis == 0 else (height * width, bands)
        shape = matrix if self.is_matrix else stored_shape(self.shape, self.band_axis)
        return shape[::-1] if self.transposed else shape

    def describe(self) -> str:
        if not self.is_matrix:
            return describe_axes(self.band_axis)
        return f"{'bands x pixels' if self.band_axis == 0 else 'pixels x bands'}, pixels in column-major order"

    def read(self, array: Any, rows: slice, columns: slice) -> np.ndarray:
        parts = [np.moveaxis(self._turned(array[index]), self.band_axis, 0) for index in self._indices(rows, columns)]
        return np.stack(parts, -1) if self.is_matrix else parts[0]

    def write(self, array: Any, block: np.ndarray, top: int, left: int) -> None:
        parts = np.moveaxis(block, -1, 0) if self.is_matrix else [block]
        for index, part in zip(self._indices(*window_of(block, top, left)), parts, strict=True):
            array[index] = self._turned(np.moveaxis(part, 0, self.band_axis))

    def _turned(self, values: np.ndarray) -> np.ndarray:
        return values.T if self.transposed else values

    def _indices(self, rows: slice, columns: slice) -> list[tuple[slice, ...]]:
        indices = [window_index(self.band_axis, rows, columns)]
        if self.is_matrix:
            _, height, width = self.shape
            top, bottom, _ = rows.indices(height)
            runs = (slice(column * height + top, column * height + bottom) for column in range(width)[columns])
            indices = [(slice(None), run) if self.band_axis == 0 else (run, slice(None)) for run in runs]
        return [index[::-1] for index in indices] if self.transposed else indices


def find_cube(
    path: Path, shapes: Mapping[str, tuple[int, ...]], small: Mapping[str, Any], key: str | None, band_axis: int | None
) -> tuple[str, Arrangement]:
    """Choose among numeric variables with ``shapes``; ``small`` holds the values of those that may give dimensions."""
    scalars = {name.lower(): np.asarray(value) for name, value in small.items() if np.size(value) == 1}
    sizes = {
        name: int(value.item()) for name, value in scalars.items() if value.dtype.kind in "iuf" and 0 < value < 1e9
    }
    images = [(sizes[h], sizes[w]) for h in _HEIGHT_NAMES for w in _WIDTH_NAMES if h in sizes and w in sizes]
    cubes = {}
    for name, shape in shapes.items():
        if len(shape) == 3:
            axis = 2 if band_axis is None else band_axis
            cubes[name] = Arrangement(bands_first(shape, axis), axis)
        elif len(shape) == 2 and min(shape) > 1:
            fits = [(axis, image) for image in images for axis in (0, 1) if math.prod(image) == shape[1 - axis]]
            if fits:
                cubes[name] = Arrangement((shape[fits[0][0]], *fits[0][1]), fits[0][0], is_matrix=True)

    def listed(names: Any) -> str:
        return ", ".join(f"{name} ({' x '.join(map(str, shapes[name])) or 'scalar'})" for name in names) or "nothing"

    if key is not None:
        matches = [name for name in cubes if name == key.lstrip("/")] or [n for n in cubes if n.endswith("/" + key)]
        if len(matches) != 1:
            raise ValueError(f"{path} has no single cube called {key!r}; set --key to one of: {listed(cubes)}")
        return matches[0], cubes[matches[0]]
    if not cubes:
        raise ValueError(
            f"{path} holds no cube, only {listed(shapes)}; it needs a 3-D array, or a bands-by-pixels matrix "
            "with variables 'lines' and 'cols' beside it"
        )
    # A colour preview or a stack of coordinates beside a real cube is not a second cube.
    deep = [name for name, cube in cubes.items() if min(cube.shape) > 4] or list(cubes)
    if len(deep) > 1:
        raise ValueError(f"{path} holds several cubes; choose one with --key: {listed(deep)}")
    return deep[0], cubes[deep[0]]
