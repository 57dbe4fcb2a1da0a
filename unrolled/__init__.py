"""The ADMM solvers as trainable networks. Training, which needs Lightning, is in ``unrolled.training``."""

from .network import Unrolled
from .prior import SubspacePrior
from .storage import export, load, pretrained, save

__all__ = ["SubspacePrior", "Unrolled", "export", "load", "pretrained", "save"]
