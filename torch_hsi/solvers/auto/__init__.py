"""The blind default. docs/methods/auto.md explains each part."""

from .findings import Findings
from .module import AutoDenoiser, QuickDenoiser

__all__ = ["AutoDenoiser", "Findings", "QuickDenoiser"]
