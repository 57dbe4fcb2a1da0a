"""The differentiable operators under the solvers."""

from .differences import BANDS, HEIGHT, WIDTH, difference, difference_adjoint
from .shrinkage import soft_threshold
from .thresholding import threshold_singular_values

__all__ = [
    "BANDS",
    "HEIGHT",
    "WIDTH",
    "difference",
    "difference_adjoint",
    "soft_threshold",
    "threshold_singular_values",
]
