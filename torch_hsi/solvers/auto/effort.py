"""How much of a cube each fit sees, and which filter follows."""

from typing import NamedTuple

from torch import Tensor

from ...estimation.regression import FEW_BANDS
from ...estimation.sampling import fullest_window

_PIXELS_PER_BAND = 10


class Effort(NamedTuple):
    small_pixels: int
    """Up to this many, every round sees the whole cube."""
    sampled_pixels: int
    """The first rounds on a large cube see about this many."""
    fitted_pixels: int
    """In a round on every value, each band's noise and the subspace are fitted to about this many."""
    probe_side: int
    """What needs adjacent pixels, such as the search for patterns, starts from a window of this side."""
    whole_rounds: int
    """Rounds on every value of a large cube, before those that filter the images."""
    passes: int
    """Over every pixel, to carry the sample's fit there."""
    signed_bands: int
    """At least this many bands are read for signs of patterns along their lines."""
    is_non_local: bool

    def sample_size(self, bands: int) -> int:
        return max(self.sampled_pixels, _PIXELS_PER_BAND * bands)

    def samples(self, bands: int, pixels: int) -> bool:
        """Whether such a cube is large. A few bands need the whole image, as they cannot check each other."""
        return bands >= FEW_BANDS and pixels > max(self.small_pixels, 2 * self.sample_size(bands))

    def probe(self, present: Tensor, bands: int) -> tuple[slice, slice]:
        return fullest_window(present, max(self.probe_side**2, self.sample_size(bands)))

    def for_tiles(self) -> "Effort":
        """A scene's tiles are many, so they turn to a sample sooner."""
        return self._replace(small_pixels=self.small_pixels // 2)


THOROUGH = Effort(
    small_pixels=2**15,
    sampled_pixels=4500,
    fitted_pixels=2**14,
    probe_side=96,
    whole_rounds=1,
    passes=4,
    signed_bands=96,
    is_non_local=True,
)
QUICK = Effort(
    small_pixels=2**13,
    sampled_pixels=2000,
    fitted_pixels=2**13,
    probe_side=64,
    whole_rounds=0,
    passes=2,
    signed_bands=24,
    is_non_local=False,
)
