"""Generated scenes, for tests, demonstrations and training."""

from .radiance import radiance_scene
from .synthetic import synthetic_scene

__all__ = ["radiance_scene", "synthetic_scene"]
