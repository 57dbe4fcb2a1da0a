"""A cube that is one of a file's named variables."""

from dataclasses import replace

import numpy as np

from .candidates import find_cube
from .conventions import CONVENTIONS, Meaning
from .cube_file import CubeFile, bands_first, stored_shape
from .metadata import Metadata, Missing
from .tree import Tree


class VariableFile(CubeFile):
    def interpret(self, tree: Tree, key: str | None, band_axis: int | None) -> None:
        """Find the cube, and let each convention that applies say what it means."""
        self.variable, arrangement = find_cube(self.paths[0], tree, key)
        self.key = self.variable.path
        conventions = [c for kind in CONVENTIONS if (c := kind(tree, self.variable, arrangement)).applies()]
        if not arrangement.is_matrix:
            axes = {0, 1, 2} if band_axis is None else {band_axis}
            for convention in reversed(conventions):
                axes = (axes & convention.band_axes()) or axes
            axis, self.layout_is_assumed = 2 if 2 in axes else min(axes), len(axes) > 1
            shape = bands_first(stored_shape(arrangement.shape, 2), axis)
            arrangement = replace(arrangement, shape=shape, band_axis=axis)
            self.possible_axes = tuple(axes)
        self.arrangement, self.band_axis = arrangement, arrangement.band_axis
        self.shape, self.dtype, self.layout = arrangement.shape, self.variable.array.dtype, arrangement.describe()
        self.check()
        meaning = Meaning(arrangement, Metadata(), self.dtype)
        for convention in conventions:
            convention.describe(meaning)
        self.metadata, self.dtype, self.geolocation = meaning.metadata, meaning.dtype, meaning.geolocation
        self.missing, self.has_mask = meaning.missing, meaning.missing != Missing()

    def read(self, rows: slice = slice(None), columns: slice = slice(None)) -> np.ndarray:
        stored = self.arrangement.read(self.variable.array, rows, columns)
        values = stored.astype(self.dtype.newbyteorder("="), copy=isinstance(self.variable.array, np.ndarray))
        mask = self.missing.mask(values) if self.has_mask else np.False_
        return np.ma.array(values, mask=mask) if mask.any() else values
