"""Time and peak memory of the command line on scenes larger than its limit, and what tiling costs."""

import contextlib
import tempfile
from pathlib import Path

import numpy as np

import torch_hsi
from torch_hsi import io
from torch_hsi.cli import main
from torch_hsi.noise import add_noise
from torch_hsi.pipeline.api import tiling_for
from torch_hsi.pipeline.tiles import OVERLAP
from torch_hsi.solvers.registry import build_method

from .common import in_own_process, peak_gigabytes, psnr, table, timed


def run_command(device, *arguments):
    with contextlib.redirect_stdout(None):
        code, seconds = timed(lambda: main([*arguments, "--device", str(device)]), device)
    if code:
        raise SystemExit(code)
    return seconds, peak_gigabytes(device)


def streaming(options):
    row = table("torch-hsi denoise --max-memory 2GB, 200 bands, case mixed", "Pixels", "Seconds", "Peak GB", "MPSNR")
    for side in (316, 1000):
        clean = torch_hsi.synthetic_scene(200, side, side)
        with tempfile.TemporaryDirectory() as folder:
            noisy, result = (str(Path(folder, name)) for name in ("noisy.bil", "result.bil"))
            io.write(noisy, add_noise(clean, "mixed", seed=0).numpy())
            command = ("denoise", noisy, result, "--max-memory", "2GB")
            seconds, peak = in_own_process(run_command, options.device, *command)
            row(f"{side} x {side}", seconds, peak, psnr(io.read(result).data, clean))


def seams(options):
    row = table(
        "316 x 316 x 200, case mixed", "Method", "Untiled", "Tiled for 2GB", "Error in the overlaps, tiled / untiled"
    )
    clean = torch_hsi.synthetic_scene(200, 316, 316, seed=1)
    noisy = add_noise(clean, "mixed", seed=0)
    for method in ("auto", "sdtvla"):
        results = [
            torch_hsi.denoise(noisy, band_axis=0, method=method, max_memory=limit, device=options.device)
            for limit in ("20GB", "2GB")
        ]
        tiling, overlap = (
            tiling_for(clean.shape, build_method(method), "2GB", options.device),
            np.zeros((316, 316), bool),
        )
        for view, edges in ((overlap, tiling.row_edges), (overlap.T, tiling.column_edges)):
            for edge in edges[1:-1]:
                view[edge : edge + OVERLAP] = True
        whole, tiled = ((result - clean)[:, overlap].square().mean().sqrt().item() for result in results)
        row(method, *(psnr(result, clean) for result in results), tiled / whole)


TABLES = (streaming, seams)
