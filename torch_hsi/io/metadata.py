"""What a file says about its cube, in terms that every format shares."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np


@dataclass
class Metadata:
    """Per-band entries are lists with one item for each band. ``None`` means that the file does not say."""

    wavelengths: list[float] | None = None
    wavelength_units: str | None = None
    fwhm: list[float] | None = None
    band_names: list[str] | None = None
    good_bands: list[bool] | None = None
    """False for a band flagged as bad (ENVI's ``bbl``)."""
    nodata: float | None = None
    scales: list[float] | None = None
    """A physical value is ``stored * scale + offset``. Readers never apply these."""
    offsets: list[float] | None = None
    crs: str | None = None
    """Well-known text."""
    transform: tuple[float, ...] | None = None
    """The six numbers of a GDAL geotransform."""
    description: str | None = None
    fields: dict[str, str] = field(default_factory=dict)
    """Everything else, such as a vendor's header fields."""

    def check(self, bands: int) -> None:
        for name in PER_BAND:
            if (values := getattr(self, name)) is not None and len(values) != bands:
                raise ValueError(f"the metadata has {len(values)} {name} for {bands} bands")


PER_BAND = ("wavelengths", "fwhm", "band_names", "good_bands", "scales", "offsets")

# What .mat and HDF5 files call these, in lower case.
ALIASES = {
    "wavelengths": (
        "wavelength",
        "wavelengths",
        "wl",
        "wvl",
        "wave",
        "lambda",
        "centre_wavelength",
        "center_wavelength",
    ),
    "fwhm": ("fwhm", "bandwidth", "bandwidths"),
    "band_names": ("band_names", "band_name"),
    "good_bands": ("bbl", "good_bands", "good_wavelengths"),
    "scales": ("scale_factor", "scales"),
    "offsets": ("add_offset", "offsets"),
    "nodata": ("_fillvalue", "missing_value", "nodata", "data_ignore_value"),
    "wavelength_units": ("wavelength_units",),
    "crs": ("crs_wkt", "spatial_ref"),
    "transform": ("geotransform",),
    "description": ("description",),
}


def as_text(value: Any) -> str:
    """A string, number or array from a file as text."""
    items = np.asarray(value).ravel().tolist()
    return ", ".join(item.decode(errors="replace") if isinstance(item, bytes) else str(item) for item in items)


def metadata_from_variables(variables: Mapping[str, Any], bands: int) -> Metadata:
    """Recognise small arrays by their names. One of the wrong length or kind is something else, and is passed over."""
    lowered = {name.lower(): np.asarray(value).ravel() for name, value in variables.items()}
    metadata = Metadata()
    for name, aliases in ALIASES.items():
        for values in (lowered[alias] for alias in aliases if alias in lowered):
            try:
                setattr(metadata, name, _converted(name, values, bands))
                break
            except (ValueError, TypeError):
                continue
    return metadata


def _converted(name: str, values: np.ndarray, bands: int) -> Any:
    if name in ("wavelength_units", "crs", "description"):
        if values.dtype.kind not in "SUO":
            raise ValueError(name)
        return as_text(values)
    if name == "nodata":
        return float(values.item())
    if name == "transform":
        return tuple(np.array(as_text(values).replace(",", " ").split(), float).reshape(6).tolist())
    if name in ("scales", "offsets"):
        values = np.broadcast_to(values, bands)
    values = values.reshape(bands)
    if name == "band_names":
        return [as_text(value).strip() for value in values]
    return values.astype(float).astype(bool if name == "good_bands" else float).tolist()


def variables_from_metadata(metadata: Metadata) -> dict[str, Any]:
    """The inverse of :func:`metadata_from_variables`, under each entry's first alias."""
    entries = ((aliases[0], getattr(metadata, name)) for name, aliases in ALIASES.items())
    return {alias: value for alias, value in entries if value is not None}
