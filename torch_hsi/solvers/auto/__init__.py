"""The blind default. docs/methods/auto.md explains each part."""

from .findings import Findings
from .module import AutoDenoiser

__all__ = ["AutoDenoiser", "Findings"]
