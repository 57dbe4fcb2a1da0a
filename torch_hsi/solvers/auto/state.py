"""What is fixed about one cube ``(bands, height, width)``, and what is believed about it."""

from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from ...estimation.defects import cut_lines, dead_lines, flat_areas, piled_ends, rounding_step, stuck_values
from ...estimation.regression import FEW_BANDS, QUICK_SAMPLE, fit_noise
from ...estimation.subspace import Statistics
from ...ops.differences import BANDS, IMAGE
from ...ops.filters import fill_missing
from ..denoiser import Observation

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


class Measured(NamedTuple):
    """A cube less its exact defects, and what the caller knows about it."""

    values: Tensor
    """With a first guess wherever they are not usable."""
    usable: Tensor
    weight: Tensor
    """``usable`` as numbers."""
    present: Tensor
    """``(height, width)``: the pixels that have a usable value."""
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
    cut: Tensor | None
    """-1 where a value was cut at black, 1 at saturation, else 0. ``None`` if none was."""
    patterns: tuple[Pattern, ...] = ()
    pattern: Tensor | None = None
    """What those add up to. It has been taken out of ``values``."""

    @staticmethod
    def of(observation: Observation, rank: int | None = None, others: Statistics | None = None) -> "Measured":
        noisy = observation.noisy[0]
        valid = torch.ones_like(noisy, dtype=torch.bool) if observation.valid is None else observation.valid[0]
        flat = flat_areas(noisy, valid)
        dead = {along: dead_lines(noisy, valid & ~flat, along) for along in IMAGE}
        alive = valid & ~flat & ~dead[IMAGE[0]] & ~dead[IMAGE[1]]
        usable = alive & ~stuck_values(noisy.detach(), alive)
        cut, impulses = piled_ends(noisy.detach(), usable)
        if not noisy.is_meta and cut.any():
            dead = {along: dead[along] | cut_lines(cut, along) for along in IMAGE}
            usable = usable & ~dead[IMAGE[0]] & ~dead[IMAGE[1]]
        usable = usable & ~impulses
        sigma = None if observation.sigma is None else observation.sigma[0, :, None, None]
        values, weight = fill_missing(noisy, usable), usable.to(noisy.dtype)
        if sigma is None and len(noisy) < FEW_BANDS:
            sigma = fit_noise(values[None], usable[None], QUICK_SAMPLE).sigma[0, :, None, None]
        step, is_cut = rounding_step(noisy, usable), not noisy.is_meta and bool(cut.any())
        return Measured(
            values, usable, weight, usable.any(BANDS), flat, dead, step, sigma, rank, others, cut if is_cut else None
        )

    @property
    def exact(self) -> Tensor:
        """Usable, and not cut."""
        return self.usable if self.cut is None else self.usable & (self.cut == 0)

    @property
    def has_few_bands(self) -> bool:
        """A few bands cannot check each other, so the image has to."""
        return len(self.values) < FEW_BANDS


class Beliefs(NamedTuple):
    """The scene, and one field for each kind of noise. A kind's ``refit(cube, beliefs)`` returns new beliefs."""

    scene: "Scene"
    stripes: "Stripes"
    gaussian: "Gaussian"
    outliers: "Outliers"
    residual: Tensor
    """The values less the stripes and the scene's prediction. Every kind is judged afresh on it in every round."""
    correlation: Tensor | None = None
    """``(bands, bands)``: the Cholesky factor of the Gaussian noise's correlation, if neighbouring bands share it."""
    clipping: "Clipping | None" = None

    def observed(self, cube: Measured) -> Tensor:
        """The values less their stripes, and as they would have been without clipping."""
        values = self.stripes.removed_from(cube.values)
        return values if self.clipping is None else values + self.clipping.excess
