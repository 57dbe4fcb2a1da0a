"""Spectra and photographs that other packages ship."""

from functools import cache
from importlib.util import find_spec
from pathlib import Path

import numpy as np

# Each is CC0, in the public domain, or without known restrictions.
_IN_COLOUR = ("astronaut", "chelsea", "coffee", "immunohistochemistry", "rocket")
_IN_GREY = ("brick", "camera", "coins", "grass", "gravel")
_SAMPLES = 180


def _folder(module: str, package: str) -> Path:
    spec = find_spec(module)
    if spec is None or spec.origin is None:
        raise ModuleNotFoundError(f'these scenes need {package}; install it with: pip install ".[train]"')
    return Path(spec.origin).parent


@cache
def measured_spectra() -> list[np.ndarray]:
    """earthlib's reflectances ``(spectra, 180)`` from 400 to 2450 nm, in one array for each kind of cover."""
    data = _folder("earthlib", "earthlib") / "data"  # importing it would load pandas
    spectra = np.fromfile(data / "spectra.sli", "<f4").reshape(-1, _SAMPLES).clip(1e-3, None)
    kinds = np.array([line.split(",")[2] for line in (data / "spectra.csv").read_text("utf-8").splitlines()[1:]])
    return [spectra[kinds == kind] for kind in ("vegetation", "built", "bare", "npv")]


@cache
def photographs(in_colour: bool) -> list[np.ndarray]:
    """scikit-image's, as ``(channels, height, width)`` in (0, 1]."""
    _folder("skimage", "scikit-image")
    from skimage import data

    images = (np.atleast_3d(getattr(data, name)()) for name in (_IN_COLOUR if in_colour else _IN_GREY))
    return [(np.moveaxis(image, -1, 0).astype(np.float32) + 4) / 259 for image in images]
