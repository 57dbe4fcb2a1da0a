"""GeoTIFF, through rasterio."""

import errno
import math
import warnings
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from rasterio.enums import MaskFlags
from rasterio.errors import NotGeoreferencedWarning, RasterioIOError
from rasterio.transform import Affine
from rasterio.windows import Window

from .cube_file import CubeFile, Target, Writer, check_size
from .metadata import Metadata, metadata_from_variables

# GDAL's cache would otherwise take a twentieth of the machine's memory.
_CACHE_BYTES = 2**26
_BAND_TAGS = {"wavelength": "wavelengths", "fwhm": "fwhm", "bbl": "good_bands"}
_IMAGERY_TAGS = {"CENTRAL_WAVELENGTH_UM": "wavelength", "FWHM_UM": "fwhm"}
_DESCRIPTION = "TIFFTAG_IMAGEDESCRIPTION"


def gdal_open(path: Path, mode: str = "r", **options: Any) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NotGeoreferencedWarning)
        return rasterio.open(path.absolute(), mode, **options)


def position_of(dataset: Any) -> tuple[str | None, tuple[float, ...] | None]:
    transform = None if dataset.transform.is_identity else dataset.transform.to_gdal()
    return dataset.crs.to_wkt() if dataset.crs else None, transform


def position_options(metadata: Metadata) -> dict[str, Any]:
    return {"crs": metadata.crs, "transform": metadata.transform and Affine.from_gdal(*metadata.transform)}


class GeoTiffFile(CubeFile):
    format = "GeoTIFF"

    def __init__(self, path: Path) -> None:
        try:
            self.dataset = dataset = gdal_open(path, driver="GTiff")
        except RasterioIOError as error:
            raise ValueError(f"{path} is not a TIFF file, or is damaged ({error})") from None
        self.paths, self.shape = [path], (dataset.count, dataset.height, dataset.width)
        check_size(path, self.shape)
        if dataset.count == 1 and dataset.subdatasets:
            raise ValueError(
                f"{path} holds {len(dataset.subdatasets)} pages, not bands; save them as one image's bands"
            )
        self.dtype = np.dtype(dataset.dtypes[0].replace("complex_int16", "complex64"))
        self.layout = f"{dataset.profile.get('interleave', 'band')}-interleaved"
        self.has_mask = dataset.mask_flag_enums[0] == [MaskFlags.per_dataset]
        self.check()
        self.metadata = self._read_metadata()

    def _read_metadata(self) -> Metadata:
        dataset = self.dataset
        fields = dataset.tags()
        tags = [{key.lower(): value for key, value in dataset.tags(band).items()} for band in dataset.indexes]
        units = fields.pop("wavelength_units", None) or tags[0].get("wavelength_units")
        if "wavelength" not in tags[0] and "CENTRAL_WAVELENGTH_UM" in dataset.tags(1, ns="IMAGERY"):
            units = "Micrometers"
            for band, own in zip(dataset.indexes, tags, strict=True):
                own.update({_IMAGERY_TAGS.get(key, key): value for key, value in dataset.tags(band, "IMAGERY").items()})
        lists = {key: [own[key] for own in tags] for key in _BAND_TAGS if all(key in own for own in tags)}
        metadata = metadata_from_variables(lists, dataset.count)
        metadata.wavelength_units, metadata.nodata = units, dataset.nodata
        metadata.crs, metadata.transform = position_of(dataset)
        metadata.description, metadata.fields = fields.pop(_DESCRIPTION, None), fields
        if any(dataset.descriptions):
            metadata.band_names = [name or "" for name in dataset.descriptions]
        if set(dataset.scales) != {1} or set(dataset.offsets) != {0}:
            metadata.scales, metadata.offsets = list(dataset.scales), list(dataset.offsets)
        return metadata

    def read(self, rows: slice = slice(None), columns: slice = slice(None)) -> np.ndarray:
        """A masked array if the file has a mask band."""
        down, across = range(self.shape[1])[rows], range(self.shape[2])[columns]
        window = Window(across.start, down.start, len(across), len(down))
        try:
            with rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES):
                return self.dataset.read(window=window, masked=self.has_mask)
        except RasterioIOError as error:
            raise ValueError(f"{self.paths[0]} is damaged or cut short ({error.__cause__ or error})") from None

    def close(self) -> None:
        self.dataset.close()


def open_file(path: Path, key: str | None, band_axis: int | None) -> CubeFile:
    return GeoTiffFile(path)


@contextmanager
def create(target: Target) -> Writer:
    bands, height, width = target.shape
    dtype = np.dtype("float32") if target.dtype == np.float16 else target.dtype
    options = {"driver": "GTiff", "count": bands, "height": height, "width": width, "dtype": dtype.name}
    options |= {
        "interleave": "band",
        "photometric": "minisblack",
        "BIGTIFF": "IF_SAFER",
        "nodata": target.metadata.nodata,
    }
    if min(height, width) >= 256:
        options |= {"tiled": True, "blockxsize": 128, "blockysize": 128}
    with (
        rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES, GDAL_TIFF_INTERNAL_MASK=True, GDAL_PAM_ENABLED=False),
        gdal_open(target.paths[0], "w", **options, **position_options(target.metadata)) as dataset,
    ):
        if isinstance(target.like, GeoTiffFile) and target.like.shape == target.shape:
            _copy_extras(target.like, dataset)
        _write_metadata(dataset, target.metadata)

        def write(block: np.ndarray, top: int, left: int) -> None:
            try:
                dataset.write(block.astype(dtype, copy=False), window=Window(left, top, block.shape[2], block.shape[1]))
            except RasterioIOError as error:
                raise OSError(errno.ENOSPC, str(error.__cause__ or error), str(target.names[0])) from None

        yield write
    # GDAL only logs a failure to write what it held back until closing.
    if target.paths[0].stat().st_size < math.prod(target.shape) * dtype.itemsize:
        raise OSError(errno.ENOSPC, "the disk is full", str(target.names[0]))
    with gdal_open(target.paths[0], driver="GTiff") as written:
        written.read(window=Window(width - 1, height - 1, 1, 1))


def _copy_extras(source: GeoTiffFile, dataset: Any) -> None:
    """What only another GeoTIFF can hold."""
    original = source.dataset
    if original.gcps[0]:
        dataset.gcps = original.gcps
    if original.rpcs:
        dataset.rpcs = original.rpcs
    dataset.units = [unit or "" for unit in original.units]
    for band in original.indexes:
        _add_tags(dataset, band, {k: v for k, v in original.tags(band).items() if not k.startswith("STATISTICS_")})
        dataset.update_tags(band, ns="IMAGERY", **original.tags(band, ns="IMAGERY"))
    if source.has_mask:
        for _, window in original.block_windows(1):
            dataset.write_mask(original.read_masks(1, window=window), window=window)


def _add_tags(dataset: Any, band: int, tags: dict[str, str]) -> None:
    # Two names are update_tags' own arguments, and GDAL ends a key at its first = or colon.
    safe = {
        key.upper() if key in ("ns", "bidx") else key.replace("=", "_").replace(":", "_"): tags[key] for key in tags
    }
    dataset.update_tags(band, **safe)


def _write_metadata(dataset: Any, metadata: Metadata) -> None:
    units = {"wavelength_units": metadata.wavelength_units} if metadata.wavelength_units else {}
    _add_tags(
        dataset, 0, metadata.fields | units | ({_DESCRIPTION: metadata.description} if metadata.description else {})
    )
    for tag, name in _BAND_TAGS.items():
        for band, value in enumerate(getattr(metadata, name) or (), 1):
            dataset.update_tags(band, **{tag: int(value) if tag == "bbl" else value}, **units)
    if metadata.band_names:
        dataset.descriptions = metadata.band_names
    if metadata.scales:
        dataset.scales = metadata.scales
    if metadata.offsets:
        dataset.offsets = metadata.offsets
