"""One self-contained HTML page on what a run did."""

import base64
import warnings
from html import escape
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..io import CubeFile
from ..pipeline.units import Units, valid_values
from . import plots
from .common import describe_window, summary, telling_window

_SHOWN_VALUES = 2**23
_WORST_BANDS = 3
_STYLE = (
    "body{font:15px/1.5 system-ui,sans-serif;max-width:1000px;margin:2em auto;padding:0 1em;color:#222;background:#fff}"
    "img{max-width:100%}h1,td{overflow-wrap:anywhere}th{text-align:left;padding-right:2em;vertical-align:top}"
)


class Report:
    """Collects one window of the result at full resolution, where stripes can still be seen."""

    def __init__(self, cube: CubeFile) -> None:
        self.cube, self.window = cube, telling_window(cube, _SHOWN_VALUES)
        self.after = np.zeros((cube.shape[0], *(part.stop - part.start for part in self.window)), np.float32)

    def note(self, cell: np.ndarray, top: int, left: int) -> None:
        inside, within = [], []
        for part, start, size in zip(self.window, (top, left), cell.shape[1:], strict=True):
            first = max(part.start, start)
            end = max(min(part.stop, start + size), first)
            inside.append(slice(first - part.start, end - part.start))
            within.append(slice(first - start, end - start))
        with np.errstate(over="ignore"):
            self.after[:, *inside] = cell[:, *within]

    def html(self, units: Units, settings: dict[str, Any]) -> str:
        cube, metadata = self.cube, self.cube.metadata
        raw = cube.read(*self.window)
        valid = valid_values(raw, metadata.nodata)
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # means of missing values
            before, after = (
                np.where(valid, x, np.float32("nan")).astype("f4") for x in (np.ma.getdata(raw), self.after)
            )
            figures = self._figures(before, after, units.bands) if valid[units.bands].any() else {}
        facts = {
            "Input": cube.paths[0],
            "Layout": summary(cube),
            "Shown here": describe_window(self.window),
            **settings,
        }
        facts |= {"Bands left as they were": cube.shape[0] - len(units.bands), "No-data value": metadata.nodata}
        header = {"description": metadata.description} | metadata.fields
        title = escape(f"Denoising of {cube.paths[0].name}")
        parts = [f"<h1>{title}</h1>"]
        for heading, figure in figures.items():
            picture = base64.b64encode(plots.png(figure)).decode()
            parts.append(f'<h2>{heading}</h2><img alt="{heading}" src="data:image/png;base64,{picture}">')
        parts.append(f"<h2>Settings</h2>{_table(facts)}")
        if any(header.values()):
            parts.append(f"<details><summary>The input's header</summary>{_table(header)}</details>")
        head = '<meta charset="utf-8"><meta name="viewport" content="width=device-width">'
        page = f'<!doctype html><html lang="en">{head}<title>{title}</title><style>{_STYLE}</style>' + "\n".join(parts)
        return page.encode(errors="replace").decode() + "</html>"

    def _figures(self, before: np.ndarray, after: np.ndarray, active: np.ndarray) -> dict[str, Figure]:
        metadata = self.cube.metadata
        noise, signal = np.full((2, len(before)), np.nan)
        noise[active] = [np.sqrt(np.nanmean((before[band] - after[band]) ** 2)) for band in active]
        signal[active] = [np.nanstd(after[band]) for band in active]
        ranked = active[np.argsort(-np.nan_to_num(noise / signal)[active])]
        worst = {int(band): f"Band {band + 1}" for band in ranked[:_WORST_BANDS]}
        x, x_label = np.arange(1.0, len(before) + 1), "Band"
        if metadata.wavelengths:
            x, x_label = np.array(metadata.wavelengths), f"Wavelength {metadata.wavelength_units or ''}"
        columns = np.arange(self.window[1].start, self.window[1].stop) + 1
        profiles = {
            label: {"Before": np.nanmean(before[band], 0), "After": np.nanmean(after[band], 0)}
            for band, label in worst.items()
        }
        pixels = np.argwhere(np.isfinite(before[active]).any(0))
        shown = np.where(np.isin(np.arange(len(before)), active), 1, np.nan)
        spectra = {
            f"Row {self.window[0].start + row + 1}, column {columns[column]}": {
                "Before": before[:, row, column] * shown,
                "After": after[:, row, column] * shown,
            }
            for row, column in pixels[[int(place * len(pixels)) for place in (0.2137, 0.5051, 0.7863)]]
        }
        levels = {"Root mean square, in the file's units": {"Removed": noise, "Variation of the result": signal}}
        return {
            "False colour": plots.false_colour_panels({"Before": before[active], "After": after[active]}),
            "The worst bands, and what was removed": plots.band_panels(before, after, worst),
            "Noise per band": plots.curves(x, x_label, levels, log=True),
            "Column means": plots.curves(columns, "Column", profiles),
            "Sample spectra": plots.curves(x, x_label, spectra),
        }


def _table(facts: dict[str, Any]) -> str:
    rows = (
        f"<tr><th>{escape(name)}</th><td>{escape(str(value))}</td></tr>"
        for name, value in facts.items()
        if value is not None
    )
    return f"<table>{''.join(rows)}</table>"
