"""Small windows in a cube ``(bands, height, width)``, and the few places where they are worth a closer look."""

from collections.abc import Iterator

import torch
from torch import Tensor

from ..ops.differences import BANDS, HEIGHT, WIDTH

_PLACES_AT_ONCE = 2**20


def window_sum(x: Tensor, side: int, length: int) -> Tensor:
    """Sums over ``side`` by ``side`` pixels and ``length`` bands centred on each value, cut off at the borders."""
    for dim, size in ((BANDS, length), (HEIGHT, side), (WIDTH, side)):
        total, extent = x.clone() if size > 1 else x, x.shape[dim]
        for shift in range(1, min(size // 2 + 1, extent)):
            total.narrow(dim, shift, extent - shift).add_(x.narrow(dim, 0, extent - shift))
            total.narrow(dim, 0, extent - shift).add_(x.narrow(dim, shift, extent - shift))
        x = total
    return x


def places_beyond(x: Tensor, limit: Tensor) -> Tensor:
    """``(count, 3)``: where ``x`` is further from zero than its band's ``limit`` ``(bands, 1, 1)``."""
    band, row = (torch.maximum(x.amax(WIDTH), -x.amin(WIDTH)) > limit[..., 0]).nonzero().T
    line, column = (x[band, row].abs() > limit[band, 0]).nonzero().T
    return torch.stack([band[line], row[line], column], 1)


def around(centres: Tensor, side: int, length: int, shape: torch.Size) -> Iterator[tuple[Tensor, Tensor]]:
    """For some of the ``centres`` at a time: their windows' places in the flattened cube, and which lie inside it."""
    for some in centres.split(max(1, _PLACES_AT_ONCE // (side * side * length))):
        places, inside = some.new_zeros(len(some), 1), some.new_ones(len(some), 1, dtype=torch.bool)
        for centre, size, extent in zip(some.T, (length, side, side), shape, strict=True):
            line = centre[:, None, None] + torch.arange(size, device=some.device) - size // 2
            places = (places[..., None] * extent + line.clamp(0, extent - 1)).flatten(1)
            inside = (inside[..., None] & (line >= 0) & (line < extent)).flatten(1)
        yield places, inside


def as_centres(places: Tensor, shape: torch.Size) -> Tensor:
    """``(count, 3)``, from places in the flattened cube."""
    _, height, width = shape
    return torch.stack([places // (height * width), places // width % height, places % width], 1)
