"""ENVI: a text header beside a flat binary file. NumPy maps the values; GDAL translates the georeferencing."""

import gzip
import shutil
import tempfile
import warnings
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from .cube_file import CubeFile, Target, Writer
from .envi_header import braced, format_header, joined_list, normal_key, read_header, split_list, unbraced
from .metadata import Metadata
from .raw import RawArray

DATA_SUFFIXES = (".img", ".dat", ".raw", ".bsq", ".bil", ".bip", ".bin", ".envi", ".hyspex", ".cube", "")
_TYPES = {1: "u1", 2: "i2", 3: "i4", 4: "f4", 5: "f8", 12: "u2", 13: "u4", 14: "i8", 15: "u8"}
_BAND_AXES = {"bsq": 0, "bil": 1, "bip": 2}
_STRUCTURE = {"samples", "lines", "bands", "header offset", "file type", "data type", "interleave", "byte order"}
_STRUCTURE |= {"file compression", "major frame offsets", "minor frame offsets"}
_LISTS = {
    "wavelength": "wavelengths",
    "fwhm": "fwhm",
    "band names": "band_names",
    "bbl": "good_bands",
    "data gain values": "scales",
    "data offset values": "offsets",
}
_TEXTS = {"description": "description", "wavelength units": "wavelength_units"}
_GEOREFERENCING = ("map info", "projection info", "coordinate system string")


def find_header(data: Path) -> Path | None:
    siblings = {path.name.lower(): path for path in sorted(data.parent.iterdir())}
    for name in (data.name + ".hdr", data.stem + ".hdr"):
        if (exact := data.with_name(name)).is_file():
            return exact
        if name.lower() in siblings:
            return siblings[name.lower()]
    return None


def _data_files(header: Path) -> list[Path]:
    """The files that ``header`` may describe: those with a usual suffix, else any with its stem."""
    stem = header.stem.lower()
    others = [path for path in sorted(header.parent.iterdir()) if path.is_file() and path.suffix.lower() != ".hdr"]
    usual = [path for path in others if path.name.lower() in [stem + suffix for suffix in DATA_SUFFIXES]]
    found = usual or [path for path in others if path.stem.lower() == stem]
    return [path for path in found if path.name.startswith(header.stem)] or found


class EnviFile(CubeFile):
    format = "ENVI"
    _unpacked: tempfile.TemporaryDirectory | None = None

    def __init__(self, path: Path) -> None:
        named_by_header = path.suffix.lower() == ".hdr"
        header = path if named_by_header else find_header(path)
        if header is None:
            raise FileNotFoundError(f"{path} has no ENVI header; put {path.stem}.hdr beside it")
        self._header = header
        spelt = read_header(header)
        self._fields = {normal_key(key): value for key, value in spelt.items() if unbraced(value)}
        self.shape = self._integer("bands"), self._integer("lines"), self._integer("samples")
        code = self._choice("data type", self._integer("data type"), _TYPES)
        self.dtype = np.dtype(self._choice("byte order", self._integer("byte order", 0), {0: "<", 1: ">"}) + code)
        for key in ("major frame offsets", "minor frame offsets"):
            if set(split_list(self._fields.get(key, "0"))) != {"0"}:
                raise ValueError(f"{header} has {key}, which are not supported; convert it with gdal_translate")

        offset, compressed = self._integer("header offset", 0), self._integer("file compression", 0)
        size = RawArray(path, offset, self.dtype, self.shape, 0).file_size
        data = self._find_data(size) if named_by_header else path
        by_suffix = data.suffix[1:].lower() if data.suffix[1:].lower() in _BAND_AXES else "bsq"
        self.interleave = self._scalar("interleave", by_suffix).lower()
        self.paths, self.layout = [data, header], self.interleave.upper()
        band_axis = self._choice("interleave", self.interleave, _BAND_AXES)
        self._array = RawArray(self._unpack(data) if compressed else data, offset, self.dtype, self.shape, band_axis)
        self._array.check_file_size()
        self.check()
        if (actual := self._array.path.stat().st_size) > size:
            warnings.warn(f"{data} has {actual} bytes, but its header describes only {size}", stacklevel=2)
        self.metadata = self._read_metadata(spelt)
        self.georeferencing = {key: self._fields[key] for key in _GEOREFERENCING if key in self._fields}
        self.position = self.metadata.crs, self.metadata.transform = _parse_georeferencing(self.georeferencing)

    def _scalar(self, key: str, default: str | None = None) -> str:
        value = self._fields.get(key, default)
        if value is None:
            raise ValueError(f"{self._header} lacks '{key}'; add a line '{key} = ...'")
        return unbraced(value.partition(";")[0].strip()).strip("\"' ")

    def _number(self, key: str, text: str) -> float:
        try:
            return float(text)
        except ValueError:
            raise ValueError(f"{self._header}: '{key}' must be numeric, but has {text!r}") from None

    def _integer(self, key: str, default: int | None = None) -> int:
        number = self._number(key, self._scalar(key, None if default is None else str(default)))
        if not number.is_integer() or number < 0:
            raise ValueError(f"{self._header}: '{key}' must be a whole number from 0 up, but is {number:g}")
        return int(number)

    def _choice(self, key: str, value: Any, choices: dict) -> Any:
        if value not in choices:
            raise ValueError(f"{self._header}: '{key} = {value}' is not one of {', '.join(map(str, choices))}")
        return choices[value]

    def _find_data(self, size: int) -> Path:
        found = _data_files(self._header)
        if not found:
            raise FileNotFoundError(f"{self._header} has no data file beside it, such as {self._header.stem}.img")
        found = [path for path in found if path.stat().st_size == size] or found
        if len(found) > 1:
            raise ValueError(f"{self._header} could describe {' or '.join(p.name for p in found)}; name the data file")
        return found[0]

    def _unpack(self, data: Path) -> Path:
        self._unpacked = tempfile.TemporaryDirectory()
        with gzip.open(data) as packed, (path := Path(self._unpacked.name, data.name)).open("wb") as unpacked:
            shutil.copyfileobj(packed, unpacked)
        return path

    def _read_metadata(self, spelt: dict[str, str]) -> Metadata:
        metadata = Metadata()
        for spelling, value in spelt.items():
            key = normal_key(spelling)
            if key in _LISTS and unbraced(value):
                items: list[Any] = split_list(value)
                if len(items) != self.shape[0] or key != "band names":
                    items = [item for item in items if item]
                if key != "band names":
                    items = [self._number(key, word) for item in items for word in item.split()]
                if len(items) == self.shape[0]:
                    setattr(metadata, _LISTS[key], [bool(item) for item in items] if key == "bbl" else items)
                else:
                    warnings.warn(f"{self._header} lists {len(items)} '{key}' for {self.shape[0]} bands", stacklevel=2)
                    metadata.fields[key] = value
            elif key in _TEXTS:
                setattr(metadata, _TEXTS[key], unbraced(value) or None)
            elif key == "data ignore value":
                metadata.nodata = self._number(key, self._scalar(key)) if unbraced(value) else None
            elif key not in (*_STRUCTURE, *_GEOREFERENCING, *_LISTS):
                metadata.fields[spelling] = value
        return metadata

    def read(self, rows: slice = slice(None), columns: slice = slice(None)) -> np.ndarray:
        return self._array.read(rows, columns)

    def close(self) -> None:
        if self._unpacked:
            self._unpacked.cleanup()


def _parse_georeferencing(fields: dict[str, str]) -> tuple[str | None, tuple[float, ...] | None]:
    if not fields:
        return None, None
    from .geotiff import gdal_open, position_of

    one_pixel = {"samples": "1", "lines": "1", "bands": "1", "data type": "4", "interleave": "bsq"}
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "pixel.hdr").write_text(format_header(one_pixel | fields), encoding="utf-8")
        Path(folder, "pixel.img").write_bytes(bytes(4))
        with gdal_open(Path(folder, "pixel.img")) as dataset:
            return position_of(dataset)


def _georeferencing_fields(metadata: Metadata, like: CubeFile | None) -> dict[str, str]:
    if isinstance(like, EnviFile) and like.position == (metadata.crs, metadata.transform):
        return like.georeferencing
    if metadata.crs is None and metadata.transform is None:
        return {}
    from .geotiff import gdal_open, position_options

    with tempfile.TemporaryDirectory() as folder:
        size = {"width": 1, "height": 1, "count": 1, "dtype": "float32"}
        gdal_open(Path(folder, "pixel.img"), "w", driver="ENVI", **size, **position_options(metadata)).close()
        return {key: value for key, value in read_header(Path(folder, "pixel.hdr")).items() if key in _GEOREFERENCING}


def open_file(path: Path, key: str | None, band_axis: int | None) -> CubeFile:
    return EnviFile(path)


def file_names(path: Path) -> list[Path]:
    """The data file, then the header: the pair does not look finished until the header is there."""
    if path.suffix.lower() != ".hdr":
        return [path, (path.exists() and find_header(path)) or path.with_suffix(".hdr")]
    if Path(path.stem).suffix.lower() in DATA_SUFFIXES[:-1]:
        return [path.with_suffix(""), path]
    earlier = [data for data in _data_files(path) if data.suffix.lower() in DATA_SUFFIXES]
    return [earlier[0] if earlier else path.with_suffix(".img"), path]


@contextmanager
def create(target: Target) -> Writer:
    metadata, like = target.metadata, target.like
    interleave = target.names[0].suffix[1:].lower()
    if interleave not in _BAND_AXES:
        interleave = like.interleave if isinstance(like, EnviFile) else "bsq"
    dtype = np.dtype({"i1": "i2", "f2": "f4"}.get(target.dtype.str[1:], target.dtype.str[1:])).newbyteorder("<")
    bands, height, width = target.shape
    fields = {
        "samples": str(width),
        "lines": str(height),
        "bands": str(bands),
        "header offset": "0",
        "file type": "ENVI Standard",
        "data type": str(next(code for code, name in _TYPES.items() if name == dtype.str[1:])),
        "interleave": interleave,
        "byte order": "0",
        **_georeferencing_fields(metadata, like),
    }
    if metadata.description:
        fields["description"] = braced(metadata.description)
    if metadata.wavelength_units:
        fields["wavelength units"] = metadata.wavelength_units
    if metadata.nodata is not None:
        fields["data ignore value"] = f"{metadata.nodata:.17g}"
    for key, name in _LISTS.items():
        if (values := getattr(metadata, name)) is not None:
            fields[key] = joined_list([int(value) for value in values] if key == "bbl" else values)
    for key, value in metadata.fields.items():
        # Readers ignore case and punctuation in keys, so such a twin would replace the real field.
        plain = normal_key("".join(letter if letter.isalnum() else " " for letter in key))
        fields[f"source {key}" if plain in _STRUCTURE or plain in fields else key] = value
    with RawArray(target.paths[0], 0, dtype, target.shape, _BAND_AXES[interleave]).writer() as write:
        yield write
    target.paths[1].write_text(format_header(fields), encoding="utf-8")
