"""The shapes that a cube's noise was found to have."""

from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from ...estimation.subspace import with_nearest
from ...ops.differences import IMAGE
from .state import BANDING, BROKEN, FLICKER, GAINS, INTERFERENCE, MOST_WAVES, SLANTED, Beliefs, Measured

_FEWEST_CUT = 0.002  # a few impulses fall where a cut value could have


def _none(*shape: int) -> Callable[[], Tensor]:
    return lambda: torch.zeros(shape)


@dataclass(frozen=True, kw_only=True)
class Shapes:
    """Zero stands for none. An axis of 2 is for the columns, then the rows. Angles are in degrees off the columns."""

    stripe_angle: Tensor = field(default_factory=_none())
    """``(...)``: of slanted stripes. Positive ones lean to the right at the top."""
    interference: Tensor = field(default_factory=_none(MOST_WAVES, 2))
    """``(..., 4, 2)``: the period in pixels and the angle of each wave."""
    banding: Tensor = field(default_factory=_none(2))
    """``(..., 2)``: the width of offsets that cover the image; 1 if each line has its own."""
    gain_spread: Tensor = field(default_factory=_none(2))
    """``(..., 2)``: of gains that differ from band to band."""
    flicker: Tensor = field(default_factory=_none(2))
    """``(..., 2)``: the spread of gains that all bands share."""
    broken_stripes: Tensor = field(default_factory=_none(2))
    """``(..., 2)``: how many lines have one."""
    band_correlation: Tensor = field(default_factory=_none())
    """``(...)``: of the noise in neighbouring bands."""
    pixel_correlation: Tensor = field(default_factory=_none())
    """``(...)``: of the noise in neighbouring pixels."""
    clipped_share: Tensor = field(default_factory=_none())
    """``(..., bands)``: of the values that were cut at black or at saturation."""


def shapes_of(cube: Measured, beliefs: Beliefs, pixel_correlation: Tensor | None) -> Shapes:
    def numbers(values: object) -> Tensor:
        return torch.tensor(values, dtype=cube.values.dtype, device=cube.values.device)

    def sizes(kind: str) -> Tensor:
        return numbers([next((one.size for one in cube.patterns if one[:2] == (kind, along)), 0) for along in IMAGE])

    waves = [(one.size, one.angle) for one in cube.patterns if one.kind == INTERFERENCE]
    root = beliefs.correlation
    cut = torch.zeros_like(cube.totals.flatten())
    if cube.cut is not None:
        cut = (
            cube.cut.totals(cube.cut.taken(beliefs.outliers.inlier.detach()), len(cut)) / cube.totals.clamp_min(1)
        ).flatten()
    return Shapes(
        stripe_angle=numbers(next((one.angle for one in cube.patterns if one.kind == SLANTED), 0)),
        interference=numbers(waves + [(0, 0)] * (MOST_WAVES - len(waves))),
        banding=sizes(BANDING),
        gain_spread=sizes(GAINS),
        flicker=sizes(FLICKER),
        broken_stripes=sizes(BROKEN),
        band_correlation=numbers(0) if root is None else (root @ root.T).diagonal(1).median().detach(),
        pixel_correlation=numbers(with_nearest(pixel_correlation)),
        clipped_share=cut * (cut > _FEWEST_CUT),
    )
