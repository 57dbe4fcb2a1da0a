"""From a sensor's units to values near [0, 1], the same way for every tile of a scene."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch

from ..estimation.scaling import LARGEST_SCALED, SAMPLED_PIXELS, fit_scales
from .fill import LineCounts, Range, constant_spectra, fill_range

_SAMPLED_VALUES = 2**22


def valid_values(raw: np.ndarray, nodata: float | None) -> np.ndarray:
    values = np.ma.getdata(raw)
    valid = np.isfinite(values) & ~np.ma.getmaskarray(raw)
    if nodata is not None:
        with np.errstate(over="ignore"):
            # A header spells its no-data value in more or fewer digits than the file stores.
            valid &= values != (values.dtype.type(nodata) if values.dtype.kind == "f" else nodata)
    return valid


class Survey(NamedTuple):
    """What one window contributes to a scene's statistics."""

    low: np.ndarray
    high: np.ndarray
    spectra: np.ndarray
    """``(bands, sampled pixels)``, NaN where invalid."""
    places: np.ndarray
    """The pixel number of each in the scene."""
    lines: LineCounts

    @staticmethod
    def of(raw: np.ndarray, top: int, left: int, scene: tuple[int, int, int], nodata: float | None) -> "Survey":
        """The sampled pixels depend on the scene's size alone, not on how it is cut into windows."""
        bands, height, width = scene
        valid, values = valid_values(raw, nodata), np.ma.getdata(raw)
        ranges = [
            (band[ok].min(), band[ok].max()) if ok.any() else (np.inf, -np.inf)
            for band, ok in zip(values, valid, strict=True)
        ]
        step = math.ceil(height * width / min(SAMPLED_PIXELS, _SAMPLED_VALUES // bands))
        while math.gcd(step, width) > 1:  # so as to visit every column
            step += 1
        places = (top + np.arange(raw.shape[1]))[:, None] * width + left + np.arange(raw.shape[2])
        chosen = (places % step == 0) & valid.any(0)
        low, high = np.array(ranges, np.float64).T
        spectra = np.where(valid[:, chosen], values[:, chosen].astype(np.float64), np.nan)
        varying = np.flatnonzero(low < high)
        present = np.asarray(valid[varying if len(varying) else slice(None)].any(0))
        constant = constant_spectra(values, valid, varying, (-np.inf, np.inf)) if len(varying) else present
        lines = LineCounts.of(constant, present, top, left, (height, width))
        return Survey(low, high, spectra, places[chosen], lines)


@dataclass(frozen=True)
class Units:
    """``scaled = (raw - offset) / scale`` in the bands that take part."""

    bands: np.ndarray
    """Indices of the bands that are neither constant nor flagged bad."""
    offset: np.ndarray
    scale: np.ndarray
    sigma: np.ndarray | None
    """Each band's noise after scaling, if a sample of spectra can tell."""
    nodata: float | None
    fill: Range | None = None
    """The values at which a pixel of constant spectrum is undeclared fill."""

    @staticmethod
    def of(surveys: Iterable[Survey], nodata: float | None, good_bands: list[bool] | None = None) -> "Units":
        lows, highs, spectra, places, lines = zip(*surveys, strict=True)
        low, high = np.min(lows, 0), np.max(highs, 0)
        bands = np.flatnonzero((low < high) & (True if good_bands is None else np.asarray(good_bands, bool)))
        sample = np.concatenate(spectra, 1)[bands][:, np.argsort(np.concatenate(places))]
        fill = fill_range(sample, LineCounts(*(np.sum(counts, 0) for counts in zip(*lines, strict=True))))
        # Undeclared fill, which is one value through the whole spectrum, says nothing about the scene.
        if len(bands) > 2 and (varied := np.fmax.reduce(sample) > np.fmin.reduce(sample)).any():
            sample = sample[:, varied]
        if not sample.size:
            return Units(bands, low[bands], (high - low)[bands], None, nodata, fill)
        batch, extent = (torch.from_numpy(np.ascontiguousarray(part))[None] for part in (sample, (high - low)[bands]))
        offset, scale, sigma = fit_scales(batch, ~batch.isnan(), extent)
        return Units(
            bands, offset[0].numpy(), scale[0].numpy(), None if sigma is None else sigma[0].numpy(), nodata, fill
        )

    def valid(self, raw: np.ndarray) -> np.ndarray:
        """Where the bands that take part hold measurements."""
        valid = valid_values(raw, self.nodata)
        if self.fill is not None:
            valid &= ~constant_spectra(np.ma.getdata(raw), valid, self.bands, self.fill)
        return valid[self.bands]

    def scaled(self, raw: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The bands that take part, in float32, and where they are valid."""
        valid = self.valid(raw)
        return self.scaled_like(raw, valid), valid

    def scaled_like(self, raw: np.ndarray, valid: np.ndarray) -> np.ndarray:
        scaled = np.empty(valid.shape, np.float32)
        for number in range(len(self.bands)):
            scaled[number] = self._scaled_band(raw, valid, number)
        return scaled

    def _scaled_band(self, raw: np.ndarray, valid: np.ndarray, number: int) -> np.ndarray:
        values = np.where(valid[number], np.ma.getdata(raw)[self.bands[number]], 0)
        with np.errstate(over="ignore"):
            return ((values - self.offset[number]) / self.scale[number]).clip(-LARGEST_SCALED, LARGEST_SCALED)

    def changed(self, raw: np.ndarray, change: np.ndarray) -> np.ndarray:
        """``raw`` after a ``change`` to its scaled values. What is invalid, left out or unchanged stays bit for bit."""
        valid, result = self.valid(raw), np.ma.getdata(raw).astype(result_dtype(raw.dtype))
        largest = float(np.finfo(result.dtype).max)
        for number, band in enumerate(self.bands):
            scaled = self._scaled_band(raw, valid, number) + change[number]
            exact = (scaled * self.scale[number] + self.offset[number]).clip(-largest, largest)
            np.copyto(result[band], exact, where=valid[number] & (change[number] != 0), casting="same_kind")
        return result


def result_dtype(dtype: np.dtype) -> np.dtype:
    """A floating-point type that holds the input's values exactly."""
    return dtype.newbyteorder("=") if dtype.kind == "f" else np.promote_types(dtype, np.float32)
