"""What is fixed about one cube ``(bands, height, width)``, and what is believed about it."""

import math
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from ...estimation.defects import dead_lines, flat_areas, rounding_step, without_stuck_values
from ...estimation.piles import Piles
from ...estimation.regression import FEW_BANDS, QUICK_SAMPLE, fit_noise
from ...estimation.sampling import spaced_rows
from ...estimation.subspace import Statistics
from ...ops.differences import BANDS, HEIGHT, IMAGE, WIDTH
from ...ops.filters import fill_missing
from ...ops.masks import any_along, as_numbers, has_any
from ...ops.parts import in_parts, is_plain_data
from ..denoiser import Observation
from .effort import THOROUGH, Effort

if TYPE_CHECKING:
    from .clipping import Clipping
    from .gaussian import Gaussian
    from .outliers import Outliers
    from .scene import Scene
    from .stripes import Stripes


SLANTED, INTERFERENCE, BANDING, GAINS, FLICKER, BROKEN = (
    "slanted",
    "interference",
    "banding",
    "gains",
    "flicker",
    "broken",
)
MOST_WAVES = 4
_MANY_CUTS = 0.02


class Pattern(NamedTuple):
    kind: str
    along: int | None
    """``HEIGHT`` or ``WIDTH``, if it follows the columns or the rows."""
    size: float
    """A period or width in pixels, the spread of gains, or a count of lines."""
    angle: float = 0.0
    """In degrees off the columns. Positive angles lean to the right at the top."""

    def is_like(self, other: "Pattern") -> bool:
        same_period = self.kind != INTERFERENCE or abs(self.size / other.size - 1) < 0.05
        return self[:2] == other[:2] and abs((self.angle - other.angle + 90) % 180 - 90) < 2 and same_period


class Cut(NamedTuple):
    """The usable values that were cut at black or at saturation."""

    at: Tensor
    """Places in the flattened cube."""
    band: Tensor
    side: Tensor
    """-1 at black, 1 at saturation."""

    @staticmethod
    def of(bands: Tensor, sides: Tensor) -> "Cut | None":
        """From the side of every value in those ``bands``, with 0 for none."""
        at, pixels = sides.flatten().nonzero()[:, 0], math.prod(sides.shape[1:])
        band = bands[at // pixels]
        return Cut(band * pixels + at % pixels, band, sides.flatten()[at]) if len(at) else None

    def taken(self, cube: Tensor) -> Tensor:
        return cube.flatten().index_select(0, self.at)

    def each(self, per_band: Tensor) -> Tensor:
        return per_band.flatten().index_select(0, self.band)

    def totals(self, values: Tensor, bands: int) -> Tensor:
        """``(bands, 1, 1)``."""
        return values.new_zeros(bands).index_add(0, self.band, values)[:, None, None]

    def added(self, cube: Tensor, values: Tensor, *, in_place: bool = False) -> Tensor:
        return (cube if in_place else cube.clone()).flatten().index_add_(0, self.at, values).view(cube.shape)


class Measured(NamedTuple):
    """A cube less its exact defects, and what the caller knows about it."""

    values: Tensor
    """Finite, even where they are not usable."""
    usable: Tensor
    present: Tensor
    """``(height, width)``: the pixels that have a usable value."""
    counts: dict[int, Tensor]
    """Of the usable values along ``HEIGHT`` and ``WIDTH``."""
    rows: slice
    """Those that each band's noise and the subspace are fitted to."""
    flat: Tensor
    """Fill and saturated areas, which come back as they are."""
    dead: dict[int, Tensor]
    """Stuck lines along ``HEIGHT`` and ``WIDTH``."""
    step: Tensor
    """``(bands, 1, 1)``: what the values were rounded to."""
    sigma: Tensor | None
    """``(bands, 1, 1)``: as given, or estimated once if the bands are few."""
    rank: int | None
    others: Statistics | None
    """What the scene's other tiles know."""
    effort: Effort
    cut: Cut | None
    patterns: tuple[Pattern, ...] = ()
    pattern: Tensor | None = None
    """What those add up to. It has been taken out of ``values``."""

    @staticmethod
    def of(
        observation: Observation, rank: int | None = None, others: Statistics | None = None, effort: Effort = THOROUGH
    ) -> "Measured":
        values, noisy = observation.noisy[0], observation.noisy[0].detach()
        valid = torch.ones_like(noisy, dtype=torch.bool) if observation.valid is None else observation.valid[0]
        flat = flat_areas(noisy, valid)
        valid = valid & ~flat if has_any(flat) else valid
        dead = {along: dead_lines(noisy, valid, along) for along in IMAGE}
        rows = spaced_rows(any_along(valid, BANDS), effort.fitted_pixels)
        usable = without_stuck_values(noisy, _less(valid, *dead.values()), rows, min(effort.sampled_pixels, 4000))
        cut = None
        if piles := Piles.of(noisy, usable):
            lines = {along: piles.dead_lines(along) for along in IMAGE}
            dead = {
                along: dead[along].index_put((piles.bands,), dead[along][piles.bands] | lines[along]) for along in IMAGE
            }
            left = _less(usable[piles.bands], piles.impulses, *lines.values())
            usable, cut = usable.index_put((piles.bands,), left), Cut.of(piles.bands, piles.cut * left)
        sigma = None if observation.sigma is None else observation.sigma[0, :, None, None]
        if sigma is None and len(noisy) < FEW_BANDS:
            sigma = fit_noise(fill_missing(values, usable)[None], usable[None], QUICK_SAMPLE).sigma[0, :, None, None]
        step, present = rounding_step(noisy[:, rows], usable[:, rows]), any_along(usable, BANDS)
        counts = _counts(usable, values)
        return Measured(values, usable, present, counts, rows, flat, dead, step, sigma, rank, others, effort, cut)

    def part(self, rows: slice, columns: slice) -> "Measured":
        """Those pixels as a cube of their own."""
        values, usable = (x[:, rows, columns].contiguous() for x in (self.values, self.usable))
        cut = None
        if self.cut is not None:
            sides = self.cut.added(torch.zeros_like(self.usable, dtype=torch.int8), self.cut.side, in_place=True)
            cut = Cut.of(torch.arange(len(values), device=values.device), sides[:, rows, columns].contiguous())
        return self._replace(
            values=values,
            usable=usable,
            present=self.present[rows, columns],
            counts=_counts(usable, values),
            rows=slice(None),
            flat=self.flat[rows, columns],
            dead={HEIGHT: self.dead[HEIGHT][..., columns], WIDTH: self.dead[WIDTH][:, rows]},
            cut=cut,
            pattern=None,
        )

    def spare(self, *cubes: Tensor) -> tuple[Tensor, ...]:
        """Those parts of the last beliefs, if a step may overwrite them."""
        given = (self.values,) if self.sigma is None else (self.values, self.sigma)
        return cubes if is_plain_data(*given) and all(cube.is_contiguous() for cube in cubes) else ()

    @property
    def weight(self) -> Tensor:
        """``usable`` as numbers."""
        return as_numbers(self.usable, self.values)

    @property
    def totals(self) -> Tensor:
        """``(bands, 1, 1)``: of the usable values."""
        return self.counts[HEIGHT].sum(WIDTH, keepdim=True)

    @property
    def exact(self) -> Tensor:
        """Usable, and not cut."""
        if self.cut is None:
            return self.usable
        return self.usable.flatten().index_fill(0, self.cut.at, False).view(self.usable.shape)

    @property
    def is_much_cut(self) -> bool:
        return self.cut is not None and len(self.cut.at) > _MANY_CUTS * self.values.numel()

    @property
    def has_few_bands(self) -> bool:
        """A few bands cannot check each other, so the image has to."""
        return len(self.values) < FEW_BANDS

    @property
    def is_large(self) -> bool:
        return self.effort.samples(len(self.values), self.present.numel())

    @property
    def probe(self) -> tuple[slice, slice]:
        """Adjacent pixels, which in a small cube are all of them."""
        return self.effort.probe(self.present, len(self.values)) if self.is_large else (slice(None), slice(None))


def _less(valid: Tensor, *masks: Tensor) -> Tensor:
    for mask in filter(has_any, masks):
        valid = valid & ~mask
    return valid


def _counts(usable: Tensor, like: Tensor) -> dict[int, Tensor]:
    def of_bands(usable: Tensor) -> tuple[Tensor, ...]:
        weight = as_numbers(usable, like)
        return tuple(weight.sum(along, keepdim=True) for along in IMAGE)

    return dict(zip(IMAGE, in_parts(BANDS, of_bands, usable), strict=True))


class Beliefs(NamedTuple):
    """The scene, and one field for each kind of noise. A kind's ``refit(cube, beliefs)`` returns new beliefs.

    Without gradients, it may overwrite the cubes of the old ones.
    """

    scene: "Scene"
    stripes: "Stripes"
    gaussian: "Gaussian"
    outliers: "Outliers"
    residual: Tensor
    """The values less the stripes and the scene's prediction. Every kind is judged afresh on it in every round."""
    correlation: Tensor | None = None
    """``(bands, bands)``: the Cholesky factor of the Gaussian noise's correlation, if neighbouring bands share it."""
    clipping: "Clipping | None" = None
    changes: tuple[Tensor, ...] = ()
    """Of the scene in each round so far, relative to its size."""

    @property
    def residual_variance(self) -> Tensor:
        return self.gaussian.variance if self.scene.variance is None else self.scene.variance

    def observed_parts(self, cube: Measured) -> tuple[Tensor, Tensor, Tensor]:
        """The values as they would have been without clipping, and the offsets of their columns and rows."""
        values = cube.values if self.clipping is None else self.clipping.values
        return values, self.stripes.set_aside(HEIGHT), self.stripes.set_aside(WIDTH)

    def missed_by(self, estimate: Tensor, cube: Measured) -> Tensor:
        """Those values less those offsets, less an ``estimate``."""
        return in_parts(HEIGHT, lambda x, values, a, b: values - a - b - x, estimate, *self.observed_parts(cube))
