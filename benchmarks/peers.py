"""Quality against time, beside other packages. Those that are not installed are left out; see docs/benchmarks.md."""

import contextlib
import importlib.util
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure

import unrolled
from torch_hsi.noise import add_noise
from torch_hsi.solvers.registry import METHODS

from .common import ADMM_METHODS, REAL_SCENES, parser, psnr, scene, table, timed

CASES = {"mixed": "case mixed", "glf-5": "Gaussian, σ = 0.1"}
GAUSSIAN_ONLY = {"glf", "HyDe FastHyDe", "HyDe HyRes", "HyDe FORPDN", "HyDe WSRRR", "HyDe OTVCA", "BM4D", "MNF"}
RANK = 10
OURS, THEIRS = "#1f5f9f", "#b0763a"


def our_methods(device):
    modules = {name: method() for name, method in METHODS.items()}
    modules |= {f"{name} pretrained": unrolled.pretrained(name) for name in ADMM_METHODS}
    return {name: lambda cube, module=module: module.to(device)(cube.to(device)) for name, module in modules.items()}


def peer_methods():
    """Each takes and returns ``(height, width, bands)`` on the CPU, with its defaults or a rank of 10."""
    methods = {}
    if importlib.util.find_spec("hyde"):
        import hyde

        methods["HyDe L1HyMixDe"] = lambda x: hyde.L1HyMixDe()(x, k_subspace=RANK, p=0.1)
        methods["HyDe HyMiNoR"] = lambda x: hyde.HyMiNoR()(x)
        methods["HyDe FastHyDe"] = lambda x: hyde.FastHyDe()(x, k_subspace=RANK)
        methods["HyDe HyRes"] = lambda x: hyde.HyRes()(x)
        methods["HyDe FORPDN"] = lambda x: hyde.FORPDN_SURE()(x)
        methods["HyDe WSRRR"] = lambda x: hyde.WSRRR()(x, rank=RANK)[0]
        methods["HyDe OTVCA"] = lambda x: hyde.OTVCA()(x, features=RANK)[0]
    if importlib.util.find_spec("bm4d"):
        import bm4d

        methods["BM4D"] = lambda x: bm4d.bm4d(x.numpy(), 0.1)
    if importlib.util.find_spec("spectral"):
        import spectral

        def mnf(x):
            x = x.double().numpy()
            return spectral.mnf(spectral.calc_stats(x), spectral.noise_from_diffs(x)).denoise(x, num=RANK)

        methods["MNF"] = mnf

    def bands_first(method):
        return lambda cube: torch.as_tensor(method(cube.movedim(0, -1).contiguous())).movedim(-1, 0)

    return {name: bands_first(method) for name, method in methods.items()}


def plot(results, ours, columns, path):
    figure = Figure(figsize=(13, 5 * len(REAL_SCENES)), layout="constrained")
    for index, (axis, title) in enumerate(
        zip(figure.subplots(len(REAL_SCENES), len(CASES)).flat, columns, strict=True)
    ):
        for name, cells in results.items():
            decibels, seconds = cells[index]
            colour = OURS if name in ours else THEIRS
            axis.plot(seconds, decibels, "o", color=colour, fillstyle="none" if name in GAUSSIAN_ONLY else "full")
            axis.annotate(name, (seconds, decibels), (4, 2), textcoords="offset points", fontsize=7, color=colour)
        axis.set(title=title, xscale="log", xlabel="Seconds", ylabel="MPSNR, dB")
        axis.margins(x=0.12)
    figure.suptitle("Blue: torch-hsi. Brown: other packages. Hollow: models Gaussian noise only.")
    figure.savefig(path, dpi=90)


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("--plot", type=Path, default="quality-against-time.png")
    options = arguments.parse_args()
    cubes = [scene(options.data, name) for name in REAL_SCENES]
    pairs = [(add_noise(clean, case, seed=1), clean) for clean in cubes for case in CASES]
    columns = [f"{name}, {label}" for name in REAL_SCENES for label in CASES.values()]
    row, ours, results = table("MPSNR in dB, and seconds", "Method", *columns), our_methods(options.device), {}
    ours["auto"](pairs[0][0])  # so that the first method does not pay for starting up
    for name, method in (ours | peer_methods()).items():
        results[name] = []
        for noisy, clean in pairs:
            with torch.no_grad(), contextlib.redirect_stdout(None):
                estimate, seconds = timed(lambda method=method, noisy=noisy: method(noisy.clone()), options.device)
            results[name].append((psnr(estimate, clean), seconds))
        cells = (f"{value:.1f} in {seconds:.1f}" if np.isfinite(value) else "NaN" for value, seconds in results[name])
        row(name + " (Gaussian only)" * (name in GAUSSIAN_ONLY), *cells)
    plot(results, ours, columns, options.plot)
