"""Which pixels of a large image to fit to. ``present`` ``(height, width)`` marks those that hold data."""

import math

import torch
from torch import Tensor


def _excess(present: Tensor, pixels: int) -> float:
    return (present.numel() if present.is_meta else int(present.sum())) / pixels


def _odd(step: float) -> int:
    """Detectors and scan lines often come in pairs, and a sample should see both."""
    return max(int(step) - 1, 0) // 2 * 2 + 1


def spaced_rows(present: Tensor, pixels: int) -> slice:
    """Evenly spaced rows that hold at least that many pixels."""
    step = _odd(min(_excess(present, pixels), len(present) / 16))
    return slice(step // 2, None, step)


def lattice(present: Tensor, pixels: int) -> tuple[slice, slice]:
    """Evenly spaced rows and columns that meet in about that many pixels. Stripes are still lines in it."""
    excess, (height, width) = _excess(present, pixels), present.shape
    # A narrow image keeps its lines, and gives up more of its length.
    least = excess / max(width / 32, 1)
    down = _odd(min(max(math.sqrt(excess) + 0.5, least), height / 32))
    across = _odd(min(excess / down + 0.9, width / 32))
    return slice(down // 2, None, down), slice(across // 2, None, across)


def fullest_window(present: Tensor, pixels: int) -> tuple[slice, slice]:
    """Of about that many pixels: the most central of those in which most are present."""
    height, width = present.shape
    rows = min(height, max(math.isqrt(pixels), pixels // width))
    columns = min(width, pixels // rows)
    if present.is_meta:
        return slice(rows), slice(columns)
    totals = torch.nn.functional.pad(present.cumsum(0).cumsum(1), (1, 0, 1, 0))
    totals = totals[rows:] - totals[:-rows]
    counts = totals[:, columns:] - totals[:, :-columns]
    down, across = ((2 * torch.arange(size, device=counts.device) - size + 1).abs() for size in counts.shape)
    top, left = divmod(int((counts * (height + width) - down[:, None] - across).argmax()), counts.shape[1])
    return slice(top, top + rows), slice(left, left + columns)
