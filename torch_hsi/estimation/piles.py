"""Values that pile up at a band's lowest or highest. Cubes are ``(bands, height, width)``."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..ops.differences import BANDS, HEIGHT, IMAGE, WIDTH
from ..ops.filters import mirrored
from ..ops.masks import as_numbers, has_any, indicator
from ..ops.parts import in_parts
from ..ops.portable import median
from .defects import SHORTEST_LINE, WIDEST_DEAD_LINE
from .robust import sampled

_SMALLEST_PILE, _CLOSE, _MANY_IMPULSES = 10, 0.1, 0.2
_FAR = 1e30


class Piles(NamedTuple):
    """Only of the bands that have any."""

    bands: Tensor
    cut: Tensor
    """-1 where a value was cut at black, 1 at saturation, else 0."""
    impulses: Tensor

    @staticmethod
    def of(cube: Tensor, valid: Tensor) -> "Piles | None":
        """Cut values have others close to them, or lie together in the image. Salt and pepper does neither."""
        has_pile = in_parts(BANDS, _at_ends, cube, valid).flatten() >= _SMALLEST_PILE
        if not has_any(has_pile):
            return None
        bands = has_pile.nonzero()[:, 0]
        return Piles(bands, *in_parts(BANDS, _judged, cube[bands], valid[bands]))

    def dead_lines(self, along: int) -> Tensor:
        """In a band that was cut at black, their repeats alone do not betray them."""
        length, across = self.cut.shape[along], HEIGHT + WIDTH - along
        black, saturated = (
            self.cut.clamp(*bounds).sum(along, keepdim=True, dtype=torch.int32) for bounds in ((-1, 0), (0, 1))
        )
        share = -black / (length - saturated).clamp_min(1)
        around = mirrored(share, across, 2 * WIDEST_DEAD_LINE).unfold(across, 4 * WIDEST_DEAD_LINE + 1, 1)
        return (share > 0.95) & ((around < 0.6).sum(-1) >= WIDEST_DEAD_LINE) & (length >= 4 * SHORTEST_LINE)


def without_salt(batch: Tensor, valid: Tensor) -> Tensor:
    """``valid`` less the impulses at an end of their band that are too many to judge one by one."""
    return valid & ~in_parts(BANDS, _judged, batch.detach().flatten(0, 1), valid.flatten(0, 1))[1].view_as(batch)


def _heights(cube: Tensor, valid: Tensor) -> tuple[Tensor, Tensor]:
    """Towards the low end and the high one, with invalid values far from both."""
    hidden = as_numbers(valid, cube).sub_(1).mul_(_FAR)
    return hidden - cube, hidden.add_(cube)


def _at_ends(cube: Tensor, valid: Tensor) -> Tensor:
    counts = (indicator(torch.eq, x, x.amax(IMAGE, keepdim=True)).sum(IMAGE, True) for x in _heights(cube, valid))
    return torch.maximum(*counts)


def _judged(cube: Tensor, valid: Tensor) -> tuple[Tensor, Tensor]:
    cut, impulses, weight = torch.zeros_like(cube), torch.zeros_like(cube), as_numbers(valid, cube)
    count = weight.sum(IMAGE, keepdim=True)
    for side, height in zip((-1, 1), _heights(cube, valid), strict=True):
        depth = height.amax(IMAGE, keepdim=True) - height
        at_end = indicator(torch.eq, depth, 0)
        pile, others = at_end.sum(IMAGE, keepdim=True), depth.add_(at_end, alpha=_FAR)
        # The tail of rounded noise has fewer values at its end than next to it.
        beside = (indicator(torch.eq, others, others.amin(IMAGE, keepdim=True)) * weight).sum(IMAGE, keepdim=True)
        is_pile = (pile >= _SMALLEST_PILE) & (pile > 2 * beside) & (pile < count)
        sample = sampled(others, 1000)
        typical = median(sample.masked_fill(sample > _FAR / 2, torch.nan), -1)[:, None, None]
        close = indicator(torch.lt, others, _CLOSE * typical).sum(IMAGE, keepdim=True)
        together = (at_end[..., 1:] * at_end[..., :-1]).sum(IMAGE, keepdim=True) / pile
        is_salt = (pile > 0.05 * count) & (close < 0.02 * pile) & (together < 1.2 * pile / count + 0.02)
        # Fewer are better left to be judged one by one.
        impulses.addcmul_(at_end, (is_pile & is_salt & (pile > _MANY_IMPULSES * count)).to(cube.dtype))
        cut.addcmul_(at_end, (is_pile & ~is_salt).to(cube.dtype), value=side)
    return cut.to(torch.int8), impulses.bool()
