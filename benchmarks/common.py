"""Scenes, timing and tables for the benchmarks."""

import argparse
import json
import resource
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import torch

from torch_hsi import io, metrics

FILES = {
    "jasper": "jasper_ridge.mat",
    "pavia": "pavia_centre.mat",
    "vegetation": "vegetation.mat",
    "indian_pines": "simulated_indian_pines.mat",
}
REAL_SCENES = ("jasper", "pavia")
ADMM_METHODS = ("3datvlr", "sdtvla", "glsstv", "llxrgtv")


def parser(description, *, data=True, parts=None):
    result = argparse.ArgumentParser(description=description)
    if data:
        result.add_argument("data", type=Path, help="the folder of scenes; see docs/benchmarks.md")
    if parts:
        result.add_argument("--only", nargs="+", choices=parts, default=list(parts), help="the tables to make")
    result.add_argument("--device", type=torch.device, default="cpu")
    return result


def raw_scene(folder, name):
    """In the sensor's units, without constant bands."""
    cube = torch.from_numpy(np.ascontiguousarray(io.read(folder / FILES[name]).data, np.float32))
    return cube[cube.flatten(1).std(1) > 0]


def scene(folder, name):
    """Real scenes are scaled to [0, 1] band by band. The simulated one is used as stored, as its papers did."""
    cube = raw_scene(folder, name)
    low, high = cube.amin((1, 2), keepdim=True), cube.amax((1, 2), keepdim=True)
    return cube if name == "indian_pines" else (cube - low) / (high - low)


def projected(cube, rank=8):
    """The GLF paper's clean cube."""
    basis = torch.linalg.svd(cube.flatten(1).double(), full_matrices=False).U[:, :rank].float()
    return (basis @ basis.T @ cube.flatten(1)).view_as(cube)


def now(device):
    """The time, once the device has finished its queue."""
    if device.type != "cpu":
        torch.accelerator.synchronize(device)
    return time.perf_counter()


def timed(function, device, repeats=1):
    """The result, and the best time."""
    best = np.inf
    for _ in range(repeats):
        began = now(device)
        result = function()
        best = min(best, now(device) - began)
    return result, best


def psnr(estimate, clean):
    return metrics.mpsnr(torch.as_tensor(estimate).cpu().float(), clean).item()


def score(module, noisy, clean, device, sigma=None):
    with torch.no_grad():
        return psnr(module.to(device)(noisy.to(device), sigma), clean)


def peak_gigabytes(device):
    if device.type == "cuda":
        return torch.cuda.max_memory_allocated(device) / 1e9
    if (status := Path("/proc/self/status")).exists():  # ru_maxrss would include the parent's peak
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def in_own_process(module, function, *arguments):
    """``function(*arguments)`` in a fresh interpreter, so that it has its own peak memory."""
    script = f"import json; from benchmarks.{module} import {function}; print(json.dumps({function}(*{arguments!r})))"
    done = subprocess.run([sys.executable, "-c", script], check=True, stdout=subprocess.PIPE, text=True)
    return json.loads(done.stdout.splitlines()[-1])


def table(title, *columns):
    """Print a Markdown table's head, and return a function that prints a row."""

    def row(*cells):
        print(
            "|", " | ".join(f"{cell:.2f}" if isinstance(cell, float) else str(cell) for cell in cells), "|", flush=True
        )

    print(f"\n### {title}\n")
    row(*columns)
    print("|" + "---|" * len(columns))
    return row
