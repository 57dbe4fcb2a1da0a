"""Rerun the papers' tables, and print the published MPSNR beside the measured one."""

from pathlib import Path

import yaml

import torch_hsi
from torch_hsi import metrics
from torch_hsi.noise import add_noise
from torch_hsi.solvers.registry import build_method

from .common import REAL_SCENES, projected, psnr, scene, score, table

# Table 2 of the 3DATVLR paper and Table 1 of the LLxRGTV paper
PUBLISHED = {
    "3datvlr": (40.32, 39.24, 38.50, 39.02, 39.19, 36.73),
    "llxrgtv": (37.465, 38.785, 40.189, 38.331, 38.293, 38.101),
}
PUBLISHED_BASELINES = {
    "3datvlr": {"lrtv": (38.24, 38.13, 37.30, 36.09, 36.40, 33.86), "3dtv": (33.32, 32.14, 32.03, 33.16, 33.19, 33.32)},
    "llxrgtv": {"llrsstv": (34.497, 35.642, 35.854, 35.258, 34.854, 34.271)},
}
# λtv and ρ from Table 1 of the 3DATVLR paper; the rank is 10 throughout
TABLE_1 = ((0.009, 0.3), (0.009, 0.3), (0.009, 0.5), (0.01, 0.5), (0.01, 0.5), (0.014, 5.0))
# The Pavia columns of the SDTVLA paper's Table 2, and of the GLSSTV and GLF papers' Table 1
PUBLISHED_GLSSTV = {"lrtv": 33.88, "sstv": 34.86, "lsstv": 36.64, "llrsstv": 34.70, "glsstv": 37.13}
PUBLISHED_SDTVLA = {"lrtv": 36.86, "3datvlr": 38.94, "lrrsds": 39.13, "sdtvla": 40.57}
PUBLISHED_GLF = (48.66, 44.32, 41.86, 40.14, 38.84)
TUNED = yaml.safe_load(Path(__file__).with_suffix(".yaml").read_text())


def simulated_cases(options, method):
    clean = scene(options.data, "indian_pines")
    for number, published in enumerate(PUBLISHED[method]):
        case = f"{method}-{number + 1}"
        yield number, case, published, add_noise(clean, case, seed=options.seed), clean


def tuned(options):
    columns = ("Case", "Noisy", "Published", "Tuned", "MSSIM", "MFSIM", "ERGAS", "MSA", "AutoDenoiser")
    row = table("Simulated Indian Pines", *columns)
    for method in PUBLISHED:
        for _, case, published, noisy, clean in simulated_cases(options, method):
            found = metrics.scores(build_method(method, **TUNED[case])(noisy.to(options.device)).cpu(), clean)
            others = (f"{found['mssim']:.4f}", f"{found['mfsim']:.4f}", found["ergas"], f"{found['msa']:.4f}")
            auto = score(torch_hsi.AutoDenoiser(), noisy, clean, options.device)
            row(case, psnr(noisy, clean), published, found["mpsnr"], *others, auto)


def as_printed(options):
    row = table("3DATVLR with the paper's parameters", "Case", "Published", "Measured", "From a zero start")
    for number, case, published, noisy, clean in simulated_cases(options, "3datvlr"):
        settings = {"rank": 10, "tv_weight": TABLE_1[number][0], "spectral_weight": TABLE_1[number][1]}
        exact = {"sparse_weight": 10 / 145, "penalty": 0.05, "penalty_growth": 1.2, "start": "zero"}
        row(
            case,
            published,
            *(score(torch_hsi.ATVLR(**settings, **more), noisy, clean, options.device) for more in ({}, exact)),
        )


def baselines(options):
    row = table("Baselines, with default arguments", "Case", "Baseline", "Published", "Measured")
    for method, others in PUBLISHED_BASELINES.items():
        for number, case, _, noisy, clean in simulated_cases(options, method):
            for name, published in others.items():
                row(case, name, published[number], score(build_method(name), noisy, clean, options.device))


def protocols(options):
    """These papers' own scenes are not at hand, so their figures show the order of the methods, and no more."""
    cubes = [scene(options.data, name) for name in REAL_SCENES]
    row = table(
        "The other papers' noise, on other scenes", "Case", "Method", "Published, on a Pavia scene", *REAL_SCENES
    )
    for case, methods in (("sdtvla-1", PUBLISHED_SDTVLA), ("glsstv-1", PUBLISHED_GLSSTV)):
        for name, published in methods.items():
            module = build_method(name)
            row(
                case,
                name,
                published,
                *(score(module, add_noise(x, case, seed=options.seed), x, options.device) for x in cubes),
            )
    cubes = [projected(cube) for cube in cubes]
    for number, published in enumerate(PUBLISHED_GLF, 1):
        pairs = [(add_noise(cube, f"glf-{number}", seed=options.seed), cube) for cube in cubes]
        told = (score(torch_hsi.GLF(rank=10), *pair, options.device, 0.02 * number) for pair in pairs)
        row(f"glf-{number}", "glf, given σ and rank 10", published, *told)
        row(f"glf-{number}", "glf, blind", "", *(score(torch_hsi.GLF(), *pair, options.device) for pair in pairs))


TABLES = (tuned, as_printed, baselines, protocols)
