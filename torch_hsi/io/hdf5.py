"""HDF5 and NetCDF-4, through h5py. A MATLAB v7.3 file is HDF5 too, with its axes reversed."""

import math
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from .cube_file import CubeFile, Target, Writer, bands_first
from .metadata import ALIASES, PER_BAND, Metadata, as_text, metadata_from_variables, variables_from_metadata
from .variables import Arrangement, find_cube

_SMALL_SIZE = 100_000
_BAND_DIMENSIONS = ("band", "wave", "wvl", "spectr", "channel", "lambda")
_LINKS = ("DIMENSION_LIST", "REFERENCE_LIST", "CLASS", "NAME")
_IN_DATA_UNITS = ("_FillValue", "missing_value", "valid_min", "valid_max", "valid_range")
_KNOWN = {alias for aliases in ALIASES.values() for alias in aliases} | {"grid_mapping", "coordinates", "conventions"}


def _leaf(name: str) -> str:
    return name.rpartition("/")[2]


def _attributes(node: Any) -> dict[str, Any]:
    names = (name for name in node.attrs if name not in _LINKS and not name.startswith(("_N", "MATLAB_")))
    return {name: value for name in names if not isinstance(value := node.attrs[name], h5py.Empty)}


def _values(dataset: Any) -> Any:
    if dataset.attrs.get("MATLAB_class") == b"char":
        return ["".join(map(chr, row)).rstrip() for row in np.atleast_2d(dataset[()]).T]
    return dataset[()]


class Hdf5File(CubeFile):
    def __init__(self, path: Path, key: str | None, band_axis: int | None) -> None:
        self.paths, self.is_matlab = [path], path.suffix.lower() == ".mat"
        try:
            self._file = h5py.File(path, "r")
        except OSError as error:
            with path.open("rb") as file:
                if file.read(3) == b"CDF":
                    raise ValueError(f"{path} is NetCDF-3; convert it with 'nccopy -k nc4'") from None
            raise ValueError(f"{path} is not an HDF5 file, or is damaged ({error})") from None
        self.is_netcdf = path.suffix.lower() in (".nc", ".nc4") or "_NCProperties" in self._file.attrs
        self.format = "MATLAB v7.3" if self.is_matlab else "NetCDF-4" if self.is_netcdf else "HDF5"
        try:
            self._find(key, band_axis)
        except BaseException:
            self.close()
            raise

    def _find(self, key: str | None, band_axis: int | None) -> None:
        datasets: dict[str, Any] = {}

        def note(name: str, node: Any) -> None:
            if isinstance(node, h5py.Dataset) and node.shape is not None and not name.startswith("#"):
                datasets[name] = node

        self._file.visititems(note)
        order = -1 if self.is_matlab else 1
        shapes = {name: node.shape[::order] for name, node in datasets.items() if node.dtype.kind in "iuf"}
        small = {name: node for name, node in datasets.items() if node.ndim < 3 and node.size < _SMALL_SIZE}
        scalars = _attributes(self._file) | {_leaf(name): node[()] for name, node in small.items() if node.size == 1}
        self.key, arrangement = find_cube(self.paths[0], shapes, scalars, key, band_axis)
        self._dataset = datasets[self.key]
        # Of two variables with one name, the one nearer the cube counts.
        folder = self.key.rpartition("/")[0]
        nearest_last = sorted(small, key=lambda name: (name.startswith(folder), name.rpartition("/")[0] == folder))
        named = {_leaf(name).lower(): small[name] for name in nearest_last if _leaf(name).lower() in _KNOWN}
        variables = _attributes(self._file) | {name: _values(node) for name, node in named.items()}
        variables |= self._grid_mapping() | _attributes(self._dataset)

        if band_axis is None and not arrangement.is_matrix:
            stated = None if self.is_matlab else self._stated_band_axis(variables)
            self.layout_is_assumed = stated is None
            if stated is not None:
                arrangement = Arrangement(bands_first(shapes[self.key], stated), stated)
        self.arrangement = replace(arrangement, transposed=self.is_matlab)
        self.shape, self.dtype, self.layout = arrangement.shape, self._dataset.dtype, arrangement.describe()
        self.band_axis = arrangement.band_axis
        self.check()
        self.metadata = self._read_metadata(variables, named)

    def _grid_mapping(self) -> dict[str, Any]:
        name = as_text(self._dataset.attrs.get("grid_mapping", "spatial_ref"))
        group = next((group for group in (self._dataset.parent, self._file) if name in group), None)
        return {} if group is None else _attributes(group[name])

    def _stated_band_axis(self, variables: dict[str, Any]) -> int | None:
        """From the names of the dimensions, or the one axis as long as the list of wavelengths."""
        for axis, dimension in enumerate(self._dataset.dims):
            names = [dimension.label, *(_leaf(scale.name) for scale in dimension.values())]
            if any(word in name.lower() for name in names for word in _BAND_DIMENSIONS):
                return axis
        lengths = [np.size(value) for name, value in variables.items() if name.lower() in ALIASES["wavelengths"]]
        axes = [axis for axis, size in enumerate(self._dataset.shape) if size in lengths]
        return axes[0] if len(axes) == 1 else None

    def _read_metadata(self, variables: dict[str, Any], named: dict[str, Any]) -> Metadata:
        metadata = metadata_from_variables(variables, self.shape[0])
        for node in (named[alias] for alias in ALIASES["wavelengths"] if alias in named):
            if units := {name.lower(): value for name, value in _attributes(node).items()}.get("units"):
                metadata.wavelength_units = metadata.wavelength_units or as_text(units)
        attributes = _attributes(self._file) | _attributes(self._dataset)
        if self.is_matlab and isinstance(self._file.get("header"), h5py.Group):
            attributes |= {name: _values(node) for name, node in self._file["header"].items() if hasattr(node, "shape")}
        metadata.fields = {name: as_text(value) for name, value in attributes.items() if name.lower() not in _KNOWN}
        if metadata.crs and not self.arrangement.is_matrix:
            metadata.transform = self._transform_of_coordinates() or metadata.transform
        return metadata

    def _transform_of_coordinates(self) -> tuple[float, ...] | None:
        """Evenly spaced coordinates say how the rows are really stored; a GeoTransform attribute may not."""
        axes = [dimension for axis, dimension in enumerate(self._dataset.dims) if axis != self.band_axis]
        if not all(len(axis) and axis[0].size > 1 and axis[0].dtype.kind in "iuf" for axis in axes):
            return None
        y, x = (axis[0][()].astype(float) for axis in axes)
        dy, dx = ((values[-1] - values[0]) / (len(values) - 1) for values in (y, x))
        if dx and dy and np.allclose(np.diff(x), dx, rtol=1e-2) and np.allclose(np.diff(y), dy, rtol=1e-2):
            return tuple(map(float, (x[0] - dx / 2, dx, 0, y[0] - dy / 2, 0, dy)))
        return None

    def read(self, rows: slice = slice(None), columns: slice = slice(None)) -> np.ndarray:
        return self.arrangement.read(self._dataset, rows, columns).astype(self.dtype.newbyteorder("="), copy=False)

    def close(self) -> None:
        self._file.close()


def open_file(path: Path, key: str | None, band_axis: int | None) -> CubeFile:
    return Hdf5File(path, key, band_axis)


@contextmanager
def writable(path: Path, mode: str, **options: Any) -> Iterator[Any]:
    """An HDF5 file that writes through Python: after a failed write of its own, the library can crash on closing."""
    with path.open("r+b" if mode == "r+" else "w+b") as stream, h5py.File(stream, mode, **options) as file:
        yield file


@contextmanager
def replace_in_copy(target: Target, like: Hdf5File) -> Writer:
    """Copy the input and exchange its cube, which keeps every other variable, attribute and link."""
    shutil.copyfile(like.paths[0], target.paths[0])
    with writable(target.paths[0], "r+") as file:
        old = file[like.key]
        attributes = {name: old.attrs[name] for name in old.attrs if name not in _LINKS}
        scales = [(axis, scale) for axis, dimension in enumerate(old.dims) for scale in dimension.values()]
        for axis, scale in scales:
            old.dims[axis].detach_scale(scale)
        shape, limits = old.shape, {"maxshape": old.maxshape, "chunks": old.chunks} if old.chunks else {}
        del old, file[like.key]
        fill = target.metadata.nodata if "_FillValue" in attributes else None
        dataset = file.create_dataset(like.key, shape, target.dtype, fillvalue=fill, track_order=True, **limits)
        for name, value in attributes.items():
            if name in _IN_DATA_UNITS and np.asarray(value).dtype.kind in "iuf":
                value = np.asarray(value).astype(target.dtype)
            dataset.attrs[name] = value
        if fill is not None:
            dataset.attrs["_FillValue"] = np.array([fill], target.dtype)
        elif target.metadata.nodata is not None and like.metadata.nodata is None:
            dataset.attrs["missing_value"] = np.array([target.metadata.nodata], target.dtype)
        if like.is_matlab:
            dataset.attrs["MATLAB_class"] = matlab_class(target.dtype)
        for axis, scale in scales:
            dataset.dims[axis].attach_scale(scale)
        yield lambda block, top, left: like.arrangement.write(dataset, block, top, left)


def matlab_class(dtype: np.dtype) -> np.bytes_:
    return np.bytes_({"float32": "single", "float64": "double"}.get(dtype.name, dtype.name))


@contextmanager
def create(target: Target) -> Writer:
    like = target.like
    needs_netcdf = target.names[0].suffix.lower() in (".nc", ".nc4")
    same_kind = isinstance(like, Hdf5File) and not like.is_matlab and (like.is_netcdf or not needs_netcdf)
    if isinstance(like, Hdf5File) and same_kind and like.shape == target.shape:
        with replace_in_copy(target, like) as write:
            yield write
        return
    # GDAL and xarray expect a NetCDF cube's bands first.
    band_axis = target.band_axis if target.band_axis is not None else 0 if needs_netcdf else 2
    arrangement = Arrangement(target.shape, band_axis)
    with writable(target.paths[0], "w", track_order=True) as file:
        fill = target.metadata.nodata
        dataset = file.create_dataset("cube", arrangement.array_shape, target.dtype, fillvalue=fill, track_order=True)
        _describe(file, dataset, arrangement, target.metadata)
        yield lambda block, top, left: arrangement.write(dataset, block, top, left)


def _describe(file: Any, dataset: Any, arrangement: Arrangement, metadata: Metadata) -> None:
    """Write dimensions and metadata after the CF conventions, which makes the file valid NetCDF-4."""
    bands, height, width = arrangement.shape
    upright = metadata.transform is not None and not any(metadata.transform[2:5:2])
    x0, dx, _, y0, _, dy = metadata.transform if metadata.transform and upright else (0, 1, 0, 0, 0, 1)
    centres = {"y": y0 + dy * (np.arange(height) + 0.5), "x": x0 + dx * (np.arange(width) + 0.5)}
    for name, values in {"band": np.arange(1, bands + 1), **centres}.items():
        if name == "band" or upright:
            file.create_dataset(name, data=values).make_scale(name)
        else:  # NetCDF's way to say that a dimension has no coordinates
            label = f"This is a netCDF dimension but not a netCDF variable.{len(values):10d}"
            file.create_dataset(name, values.shape, "f4").make_scale(label)
    names = ["y", "x"]
    names.insert(arrangement.band_axis, "band")
    for axis, name in enumerate(names):
        dataset.dims[axis].attach_scale(file[name])

    def set_text(node: Any, name: str, text: str) -> None:
        encoded = text.encode()
        node.attrs.create(name, encoded, dtype=h5py.string_dtype("utf-8", max(len(encoded), 1)))

    for name, text in metadata.fields.items():
        if name and name not in _LINKS and not name.startswith("_"):
            set_text(dataset, name.replace("/", "_"), text)
    variables = variables_from_metadata(metadata)
    for name in PER_BAND:
        if (items := variables.get(alias := ALIASES[name][0])) is None:
            continue
        if name in ("scales", "offsets") and len(set(items)) == 1:
            dataset.attrs[alias] = items[0]
        else:
            kind = {"band_names": h5py.string_dtype(), "good_bands": "u1"}.get(name, "f8")
            file.create_dataset(alias, data=np.array(items, kind)).dims[0].attach_scale(file["band"])
    if metadata.wavelengths:
        set_text(dataset, "coordinates", "wavelength")
        if metadata.wavelength_units:
            set_text(file["wavelength"], "units", metadata.wavelength_units)
    if metadata.description:
        set_text(file, "description", metadata.description)
    if metadata.nodata is not None and (dataset.dtype.kind == "f" or math.isfinite(metadata.nodata)):
        dataset.attrs["_FillValue"] = np.array([metadata.nodata], dataset.dtype)
    if metadata.crs or metadata.transform:
        mapping = file.create_dataset("spatial_ref", data=np.int32(0))
        set_text(dataset, "grid_mapping", "spatial_ref")
        for name in ("crs_wkt", "spatial_ref") if metadata.crs else ():
            set_text(mapping, name, metadata.crs or "")
        if metadata.transform:
            set_text(mapping, "GeoTransform", " ".join(map(str, metadata.transform)))
        for name in centres if upright else ():
            set_text(file[name], "axis", name.upper())
