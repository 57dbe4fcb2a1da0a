"""MATLAB's .mat: v5 through SciPy, which loads a whole file, and v7.3 through h5py, which streams."""

import math
import re
import warnings
import zlib
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io

from . import hdf5
from .cube_file import CubeFile, Target, Writer
from .metadata import Metadata, as_text, metadata_from_variables, variables_from_metadata
from .variables import Arrangement, find_cube

# A v5 file is built in memory, so larger cubes are written as v7.3.
_LARGEST_V5_BYTES = 2**28
_V73_HEADER = b"MATLAB 7.3 MAT-file, HDF5 schema 1.00 .".ljust(116) + bytes(8) + b"\x00\x02IM"


def _is_struct(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.names is not None and value.size == 1


class MatFile(CubeFile):
    format = "MATLAB v5"

    def __init__(self, path: Path, key: str | None, band_axis: int | None) -> None:
        try:
            loaded = scipy.io.loadmat(path, appendmat=False)
        except (ValueError, TypeError, OSError, IndexError, zlib.error, scipy.io.matlab.MatReadError) as error:
            raise ValueError(f"{path} is not a .mat file, or is damaged ({error})") from None
        self.paths = [path]
        self.variables = {name: value for name, value in loaded.items() if not name.startswith("__")}
        arrays = {name: value for name, value in self.variables.items() if isinstance(value, np.ndarray)}
        for name, struct in [(name, value) for name, value in arrays.items() if _is_struct(value)]:
            arrays |= {f"{name}/{part}": np.asarray(struct[part].item()) for part in struct.dtype.names or ()}
        shapes = {name: value.shape for name, value in arrays.items() if value.dtype.kind in "iuf"}
        small = {name.rpartition("/")[2]: value for name, value in arrays.items() if value.ndim < 3}
        self.key, self.arrangement = find_cube(path, shapes, small, key and key.replace(".", "/"), band_axis)
        self._array = arrays[self.key]
        self.shape, self.dtype, self.layout = self.arrangement.shape, self._array.dtype, self.arrangement.describe()
        self.band_axis = self.arrangement.band_axis
        self.layout_is_assumed = band_axis is None and not self.arrangement.is_matrix
        self.check()
        self.metadata = metadata_from_variables(small, self.shape[0])
        self.metadata.fields = {name[7:]: as_text(value) for name, value in arrays.items() if name[:7] == "header/"}

    def read(self, rows: slice = slice(None), columns: slice = slice(None)) -> np.ndarray:
        return self.arrangement.read(self._array, rows, columns).astype(self.dtype.newbyteorder("="))


def open_file(path: Path, key: str | None, band_axis: int | None) -> CubeFile:
    return (hdf5.Hdf5File if h5py.is_hdf5(path) else MatFile)(path, key, band_axis)


def _variables_for(metadata: Metadata) -> dict[str, Any]:
    variables = {
        name.replace("_fillvalue", "nodata"): value for name, value in variables_from_metadata(metadata).items()
    }
    # A field name is a letter followed by letters, digits and underscores.
    names = {
        key: re.sub(r"^(?![A-Za-z])", "x", re.sub(r"\W", "_", key, flags=re.ASCII))[:63] for key in metadata.fields
    }
    return variables | ({"header": {names[key]: text for key, text in metadata.fields.items()}} if names else {})


@contextmanager
def create(target: Target) -> Writer:
    like = target.like if target.like and target.like.shape == target.shape else None
    if isinstance(like, hdf5.Hdf5File) and like.is_matlab:
        with hdf5.replace_in_copy(target, like) as write:
            yield write
        return
    key, variables = "cube", _variables_for(target.metadata)
    arrangement = Arrangement(target.shape, 2 if target.band_axis is None else target.band_axis)
    if isinstance(like, MatFile):
        key, variables, arrangement = like.key or key, dict(like.variables), like.arrangement
    size = math.prod(target.shape) * target.dtype.itemsize
    # A v5 input was in memory already, and stays v5 as long as the format allows.
    if size <= (2**31 - 1 if isinstance(like, MatFile) else _LARGEST_V5_BYTES):
        array = np.zeros(arrangement.array_shape, target.dtype, order="F")
        yield lambda block, top, left: arrangement.write(array, block, top, left)
        name, _, part = key.partition("/")
        if part:
            variables[name] = {field: variables[name][field].item() for field in variables[name].dtype.names}
        (variables[name] if part else variables)[part or name] = array
        with target.paths[0].open("wb") as file:
            scipy.io.savemat(file, variables, long_field_names=True)
        return
    arrangement, key = replace(arrangement, transposed=True), key.replace("/", "_")
    with hdf5.writable(target.paths[0], "w", userblock_size=512) as file:
        _store(file, {name: value for name, value in variables.items() if name != key})
        dataset = file.create_dataset(key, arrangement.array_shape, target.dtype)
        dataset.attrs["MATLAB_class"] = hdf5.matlab_class(target.dtype)
        yield lambda block, top, left: arrangement.write(dataset, block, top, left)
    with target.paths[0].open("r+b") as stream:
        stream.write(_V73_HEADER)


def _store(group: Any, variables: dict[str, Any]) -> None:
    """Numbers, text and dicts of them, as v7.3 has them."""
    for name, value in variables.items():
        if isinstance(value, dict):
            group.create_group(name).attrs["MATLAB_class"] = np.bytes_("struct")
            _store(group[name], value)
            continue
        array = np.atleast_2d(value)
        if array.dtype.kind == "U":
            rows = [np.frombuffer(text.encode("utf-16-le"), "<u2") for text in array.ravel()]
            width = max(1, *map(len, rows))
            group[name] = np.array([np.pad(row, (0, width - len(row)), constant_values=32) for row in rows]).T
            group[name].attrs.update({"MATLAB_class": np.bytes_("char"), "MATLAB_int_decode": np.int32(2)})
        elif array.dtype.kind in "biuf":
            group[name] = array.T.astype("u1" if array.dtype.kind == "b" else array.dtype)
            group[name].attrs["MATLAB_class"] = hdf5.matlab_class(group[name].dtype)
        else:
            warnings.warn(f"the cube needs a v7.3 file, to which the variable {name!r} is not copied", stacklevel=2)
