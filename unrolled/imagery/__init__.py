"""Scenes for the image prior to learn from. docs/training.md credits their sources."""

from .maps import log_uniform
from .mixtures import random_mixture

__all__ = ["log_uniform", "random_mixture"]
