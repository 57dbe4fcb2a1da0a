"""The work on one tile, which is the same in this process and on a Dask worker."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import nn

from .. import progress
from ..ops.filters import fill_missing
from ..solvers.denoiser import Denoiser
from .tiles import SMALLEST_TILE, Index, Tiling, blend, sources
from .units import Survey, Units

_SURVEYED_VALUES = 2**23

Pieces = dict[Index, np.ndarray]
Read = Callable[[slice, slice], np.ndarray]


@dataclass(frozen=True)
class TileJob:
    module: nn.Module
    units: Units
    tiling: Tiling
    device: torch.device

    def __call__(self, index: Index, raw: np.ndarray) -> Pieces:
        scaled, valid = self.units.scaled(raw)
        if valid.any():
            with torch.no_grad():
                scaled = self._denoise(torch.from_numpy(scaled).to(self.device), valid).float().cpu().numpy()
        return self.tiling.pieces(index, scaled)

    def _denoise(self, noisy: torch.Tensor, valid: np.ndarray) -> torch.Tensor:
        module = self.module.to(self.device)
        mask = None if valid.all() else torch.from_numpy(valid).to(self.device)
        if not isinstance(module, Denoiser):
            # Any other module gets what networks expect: one batch, with no holes.
            return module((noisy if mask is None else fill_missing(noisy, mask))[None])[0]
        shares_sigma = len(self.tiling.indices) > 1 and self.units.sigma is not None and not module.tracks_local_noise
        return module(noisy, torch.as_tensor(self.units.sigma) if shares_sigma else None, mask=mask)


def run_here(job: TileJob, tiles: Iterable[tuple[Index, np.ndarray]]) -> Iterator[Pieces]:
    for number, (index, raw) in enumerate(tiles):
        with progress.part(number, len(job.tiling.indices)):
            pieces = job(index, raw)
        yield pieces


def scene_units(
    read: Read, shape: tuple[int, int, int], nodata: float | None, good_bands: list[bool] | None = None
) -> Units:
    """One pass over a scene, a window at a time."""
    bands, height, width = shape
    tiling = Tiling.of(height, width, max(_SURVEYED_VALUES // bands, SMALLEST_TILE**2))
    cells = map(tiling.cell, tiling.indices)
    surveys = (Survey.of(read(rows, columns), rows.start, columns.start, shape, nodata) for rows, columns in cells)
    return Units.of(surveys, nodata, good_bands)


def stream(
    read: Read,
    job: TileJob,
    run: Callable[[TileJob, Iterable[tuple[Index, np.ndarray]]], Iterator[Pieces]] = run_here,
) -> Iterator[tuple[np.ndarray, int, int]]:
    """Yield each finished cell with its top and left. Between tiles, only the margins are kept."""
    tiling, waiting = job.tiling, {}
    results = run(job, ((index, read(*tiling.tile(index))) for index in tiling.indices))
    for index, pieces in zip(tiling.indices, results, strict=True):
        waiting[index] = pieces
        rows, columns = tiling.cell(index)
        parts = (waiting[tile].pop(key) for tile, key in sources(index))
        yield job.units.restored(blend(*parts), read(rows, columns)), rows.start, columns.start
