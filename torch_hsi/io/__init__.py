"""Cubes on disk: ENVI, GeoTIFF, MATLAB, HDF5, NetCDF-4 and .npy. Arrays here are ``(bands, height, width)``."""

from .cube_file import CubeFile
from .formats import Cube, create, open_cube, read, write
from .metadata import Metadata

__all__ = ["Cube", "CubeFile", "Metadata", "create", "open_cube", "read", "write"]
