"""Choosing a format by file name, and what all formats share."""

import importlib
import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from . import envi
from .atomic import atomic_files, check_free
from .cube_file import CubeFile, Target, WriteWindow
from .layout import check_assumed_layout
from .metadata import Metadata

SUFFIXES = {
    ".npy": "npy",
    ".mat": "matlab",
    **dict.fromkeys((".tif", ".tiff", ".gtiff"), "geotiff"),
    **dict.fromkeys((".h5", ".hdf5", ".he5", ".hdf", ".nc", ".nc4"), "hdf5"),
    **dict.fromkeys((".hdr", *envi.DATA_SUFFIXES), "envi"),
}
_USUAL_SUFFIXES = ".hdr or .img (ENVI), .tif, .mat, .h5, .nc or .npy"


class Cube(NamedTuple):
    data: np.ndarray
    """``(bands, height, width)``, as stored: no scale or offset is applied."""
    metadata: Metadata


def _module(name: str) -> ModuleType:
    """Imported on demand, as GDAL and HDF5 are slow to load."""
    return importlib.import_module(f"{__package__}.{name}")


def _checked_axis(band_axis: int | None) -> int | None:
    if band_axis is not None and band_axis not in range(-3, 3):
        raise ValueError(f"the band axis must be 0, 1, 2 or -1, got {band_axis}")
    return None if band_axis is None else band_axis % 3


def has_variables(path: Path) -> bool:
    return SUFFIXES.get(path.suffix.lower()) in ("matlab", "hdf5")


def file_names(path: Path) -> list[Path]:
    """The files that an output of this name consists of."""
    return envi.file_names(path) if SUFFIXES.get(path.suffix.lower()) == "envi" else [path]


def open_cube(path: str | os.PathLike, *, key: str | None = None, band_axis: int | None = None) -> CubeFile:
    """Open a file for reading by windows.

    Args:
        key: The variable, where a .mat or HDF5 file has several cubes.
        band_axis: Where the bands are in a plain array. By default they are last, unless the file says otherwise.
    """
    path = Path(path)
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder; name a file in it")
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist; check the path")
    name = SUFFIXES.get(path.suffix.lower()) or (envi.find_header(path) and "envi")
    if not name:
        raise ValueError(f"{path} has an unknown format; use {_USUAL_SUFFIXES}")
    if key is not None and not has_variables(path):
        raise ValueError(f"{path} has no named variables; leave out --key")
    cube = _module(name).open_file(path, key, _checked_axis(band_axis))
    try:
        check_assumed_layout(cube)
    except BaseException:
        cube.close()
        raise
    return cube


def read(path: str | os.PathLike, *, key: str | None = None, band_axis: int | None = None) -> Cube:
    """Read a whole cube. The arguments are those of :func:`open_cube`."""
    with open_cube(path, key=key, band_axis=band_axis) as cube:
        return Cube(cube.read(), cube.metadata)


@contextmanager
def create(
    path: str | os.PathLike,
    shape: tuple[int, int, int],
    metadata: Metadata | None = None,
    *,
    dtype: DTypeLike = np.float32,
    band_axis: int | None = None,
    like: CubeFile | None = None,
    overwrite: bool = False,
) -> Iterator[WriteWindow]:
    """Yield ``write(block, top, left)``. The file appears only when the ``with`` block ends without an error.

    Values are rounded and clipped to fit ``dtype``.

    Args:
        band_axis: Where the bands go in a plain array.
        like: The input. It is never overwritten, and an output of its format keeps its layout and other variables.
    """
    path, dtype = Path(path), np.dtype(dtype).newbyteorder("=")
    if (name := SUFFIXES.get(path.suffix.lower())) is None:
        raise ValueError(f"cannot tell a format from the name {path.name}; end it with {_USUAL_SUFFIXES}")
    check_free([path], True)
    names = file_names(path)
    check_free(names, overwrite, like.paths if like else ())
    metadata = metadata or Metadata()
    metadata.check(shape[0])
    nodata = metadata.nodata
    if nodata is not None:
        stored = _fitted(np.array([nodata]), dtype, None).item()
        metadata = replace(metadata, nodata=stored if dtype.kind == "f" or stored == nodata else None)
    with atomic_files(names, overwrite, math.prod(shape) * dtype.itemsize) as paths:
        target = Target(paths, names, shape, dtype, metadata, _checked_axis(band_axis), like)
        with _module(name).create(target) as write_window:
            yield lambda block, top, left: write_window(_fitted(np.asarray(block), dtype, nodata), top, left)
    # GDAL would prefer an earlier file's sidecar to the new file's own metadata.
    names[0].with_name(names[0].name + ".aux.xml").unlink(missing_ok=True)


def _fitted(values: np.ndarray, dtype: np.dtype, nodata: float | None) -> np.ndarray:
    """``values`` as ``dtype``, such that no measurement is rounded onto the no-data value."""
    if np.can_cast(values.dtype, dtype):
        return values.astype(dtype, copy=False)
    if dtype.kind == "f":
        largest = float(np.finfo(dtype).max)
        return np.where(np.isinf(values), values, values.astype(np.float64).clip(-largest, largest)).astype(dtype)
    low, high = np.iinfo(dtype).min, np.iinfo(dtype).max
    exact = np.nan_to_num(values.astype(np.float64), nan=nodata if nodata == nodata and nodata else 0)
    rounded = exact.round().clip(low, np.nextafter(high + 1.0, 0) // 1)
    if nodata is not None:
        upwards = (nodata == low) | ((exact > nodata) & (nodata != high))
        rounded = np.where((rounded == nodata) & (exact != nodata), np.where(upwards, nodata + 1, nodata - 1), rounded)
    return rounded.astype(dtype)


def write(
    path: str | os.PathLike,
    data: np.ndarray,
    metadata: Metadata | None = None,
    *,
    band_axis: int | None = None,
    overwrite: bool = False,
) -> None:
    """Write ``(bands, height, width)`` values in their own dtype. See :func:`create` for the other arguments."""
    data = np.asarray(data)
    if data.ndim != 3 or data.dtype.kind not in "iuf" or not data.size:
        raise ValueError(f"expected real numbers of shape (bands, height, width), got {data.dtype} {data.shape}")
    shape = data.shape[0], data.shape[1], data.shape[2]
    with create(path, shape, metadata, dtype=data.dtype, band_axis=band_axis, overwrite=overwrite) as write_window:
        write_window(data, 0, 0)
