"""NASA's EMIT. Its swaths carry the geotransform of a lookup table, whose grid is not the cube's."""

from ..tree import leaf
from .base import Convention, Meaning


class Emit(Convention):
    def applies(self) -> bool:
        names = set(map(leaf, self.dimensions))
        tables = [variable for variable in self.tree.variables.values() if variable.name == "glt_x"]
        on_its_grid = any(set(table.shape) <= set(self.sizes) for table in tables)
        return {"downtrack", "crosstrack"} <= names or (bool(tables) and not on_its_grid)

    def describe(self, meaning: Meaning) -> None:
        if meaning.metadata.transform and not self.cube.text("grid_mapping"):
            meaning.metadata.crs = meaning.metadata.transform = None
            meaning.geolocation = "latitude and longitude of each pixel"
