"""Speed against the NumPy transcriptions, and peak memory. Run it on an idle machine."""

import importlib
import inspect
import itertools

import numpy as np
import torch
from torch.profiler import profile

import torch_hsi
import unrolled
from tests.reference import glf
from torch_hsi import progress
from torch_hsi.noise import Gaussian, add_noise
from torch_hsi.solvers.denoiser import Observation, computing_on
from torch_hsi.solvers.registry import build_method

from .common import ADMM_METHODS, in_own_process, now, parser, peak_gigabytes, table, timed

CPU = torch.device("cpu")
_WARM_UP = 3
_UNAVOIDABLE = ("aten::mm", "aten::bmm", "aten::baddbmm", "aten::_fft_r2c", "aten::_fft_c2r")


def cube(side, bands=191):
    return add_noise(torch_hsi.synthetic_scene(bands, side, side), "mixed", seed=0)


def iteration_time(method, side, device, iterations=8, compile=False):
    """The median time of an iteration after the first few, and the process's peak memory."""
    device, stamps = torch.device(device), []
    noisy = cube(side).to(device)
    with torch.no_grad(), progress.listen(lambda _: stamps.append(now(device))):
        build_method(method, iterations=iterations, compile=compile)(noisy)
    return float(np.median(np.diff(stamps)[_WARM_UP - 1 :])), peak_gigabytes(device)


def transcription_time(method, side):
    """With the values that the defaults take on this cube."""
    noisy, solver = cube(side), build_method(method)
    setup = solver.setup(Observation.of(noisy, None, None)[0])
    values = solver.settings() | {name: weight.mean().item() for name, weight in setup.weights.items()}
    values["rank"] = int((setup.problem.rank_barrier == 0).sum())
    reference = importlib.import_module(f"tests.reference.{method.replace('3d', '')}").iterates
    steps = reference(
        noisy.double().numpy(), **{name: values[name] for name in list(inspect.signature(reference).parameters)[1:]}
    )
    next(steps)  # which includes the matching
    return timed(lambda: next(steps), CPU, repeats=1 if method == "glsstv" else 2)[1], peak_gigabytes(CPU)


def floor_times(method, side, device):
    """Seconds of one iteration in FFTs and matrix products, in eigendecompositions, and in one copy of its state."""
    device = torch.device(device)
    noisy, solver = cube(side).to(device), build_method(method)
    with torch.no_grad(), computing_on(noisy):
        setup = solver.setup(Observation.of(noisy, None, None)[0])
        weights = solver.weights_type(**solver.schedule(setup, 0))
        state = solver.initial_state(setup.problem, setup.start, weights)
        for _ in range(_WARM_UP + 2):
            with profile() as profiler:
                state = solver.step(setup.problem, state, weights)
        parts = list(itertools.chain.from_iterable(part if isinstance(part, tuple) else [part] for part in state))
        copies = [part.clone() for part in parts]
        _, one_pass = timed(lambda: [copy.copy_(part) for copy, part in zip(copies, parts, strict=True)], device, 3)
    events = profiler.key_averages()
    own, whole = (
        ("self_cpu_time_total", "cpu_time_total") if device == CPU else ("self_device_time_total", "device_time_total")
    )
    products = sum(getattr(event, own) for event in events if event.key in _UNAVOIDABLE) / 1e6
    return products, sum(getattr(event, whole) for event in events if "eigenpairs" in event.key) / 1e6, one_pass


def solvers(options):
    columns = (
        "NumPy, s",
        "Eager, s",
        "Ratio",
        "Compiled, s",
        "Ratio",
        "Floor, s",
        "eigh, s",
        "Eager / floor",
        "Compiled / floor",
    )
    row = table(
        f"One iteration at {options.side} x {options.side} x 191", "Method", *columns, "Peak GB: NumPy, eager, compiled"
    )
    for method in options.methods:
        plain, plain_peak = in_own_process("speed", "transcription_time", method, options.side)
        job = (method, options.side, str(options.device))
        eager, eager_peak = in_own_process("speed", "iteration_time", *job)
        fused, fused_peak = in_own_process("speed", "iteration_time", *job, 8, True)
        products, eigh, one_pass = in_own_process("speed", "floor_times", *job)
        floor = products + one_pass
        peaks = f"{plain_peak:.1f}, {eager_peak:.1f}, {fused_peak:.1f}"
        row(method, plain, eager, plain / eager, fused, plain / fused, floor, eigh, eager / floor, fused / floor, peaks)


def glf_time(side, device):
    """The transcription's time if ``device`` is None."""
    noisy, module = Gaussian(0.1)(torch_hsi.synthetic_scene(191, side, side), 0), torch_hsi.GLF(rank=10)
    if device is None:
        return timed(lambda: glf.denoise(noisy.double().numpy(), 0.1, **module.settings()), CPU)[1], peak_gigabytes(CPU)
    noisy = noisy.to(device)
    return timed(lambda: module(noisy, 0.1), noisy.device)[1], peak_gigabytes(noisy.device)


def whole_glf(options):
    row = table("GLF from end to end", "NumPy, s", "torch-hsi, s", "Ratio", "Peak GB")
    (plain, _), (ours, peak) = (
        in_own_process("speed", "glf_time", options.side, on) for on in (None, str(options.device))
    )
    row(plain, ours, plain / ours, peak)


def awkward_sizes(options):
    row = table("Time per value and iteration, against a friendly size", "Method", "145 / 144", "307 / 320")
    for method in options.methods:
        cost = {side: iteration_time(method, side, options.device, 6)[0] / side**2 for side in (144, 145, 320, 307)}
        row(method, cost[145] / cost[144], cost[307] / cost[320])


def memory(options):
    row = table("Peak memory without gradients, GB", "Method", "10 iterations", "25", "100")
    for method in ("3datvlr", "sdtvla"):
        job = (method, options.side, str(options.device))
        row(method, *(in_own_process("speed", "iteration_time", *job, count)[1] for count in (10, 25, 100)))


def backward(options):
    row = table(
        "Pretrained models at 64 x 64 x 191",
        "Model",
        "Forward, s",
        "With backward / forward",
        "/ forward without gradients",
    )
    noisy = cube(64).to(options.device)
    for method in options.methods:
        model = unrolled.pretrained(method).to(options.device)
        _, both = timed(lambda model=model: model(noisy).square().mean().backward(), options.device, 4)
        _, forward = timed(lambda model=model: model(noisy), options.device, 3)
        with torch.no_grad():
            _, inference = timed(lambda model=model: model(noisy), options.device, 3)
        row(method, forward, both / forward, both / inference)


PARTS = {part.__name__: part for part in (solvers, whole_glf, awkward_sizes, memory, backward)}

if __name__ == "__main__":
    arguments = parser(__doc__, data=False, parts=PARTS)
    arguments.add_argument("--methods", nargs="+", choices=ADMM_METHODS, default=ADMM_METHODS)
    arguments.add_argument("--side", type=int, default=256)
    options = arguments.parse_args()
    for name in options.only:
        PARTS[name](options)
