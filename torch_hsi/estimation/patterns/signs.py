"""Signs of patterns along whole lines of a large cube, which take one pass to read."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...ops.differences import BANDS, HEIGHT, IMAGE
from ...ops.masks import as_numbers
from ...ops.parts import in_parts
from .broken import LARGEST_SCORE, centred_blocks, has_plain_runs, unevenness
from .gains import plain_gains

_VALUES_FOR_GAINS, _TAMED, _LENIENT = 2**20, 3.5, 0.7
_LEAST_POWER = 0.04


class Signs(NamedTuple):
    has_offsets: bool
    """Most bands have some in most lines, as banding leaves."""
    has_gains: bool
    has_breaks: bool


def line_signs(residual: Tensor, scene: Tensor, spread: Tensor, usable: Tensor) -> dict[int, Signs]:
    """Along ``HEIGHT`` and ``WIDTH``, in the ``residual`` of a ``scene`` whose noise has that ``spread``."""

    def of_bands(residual: Tensor, spread: Tensor, usable: Tensor) -> tuple[Tensor, ...]:
        weight = as_numbers(usable, residual)
        score = (residual / spread).clamp_(-LARGEST_SCORE, LARGEST_SCORE).mul_(weight)
        found: list[Tensor] = []
        for along in IMAGE:
            blocks, power = centred_blocks(score, weight, along)
            found += [power, unevenness(blocks if along == HEIGHT else blocks.mT)]
        return tuple(found)

    found, signs = in_parts(BANDS, of_bands, residual, spread, usable), {}
    for along, (power, uneven) in zip(IMAGE, (found[:2], found[2:]), strict=True):
        columns = [x if along == HEIGHT else x.mT for x in (residual, spread, usable, scene)]
        has_breaks = has_plain_runs(columns[0], columns[1], columns[2], uneven)
        signs[along] = Signs(bool(power.median() > _LEAST_POWER), _has_gains(*columns), has_breaks)
    return signs


def _has_gains(residual: Tensor, spread: Tensor, usable: Tensor, scene: Tensor) -> bool:
    """Of the columns, in some of the bands."""
    bands = slice(None, None, max(1, residual.numel() // _VALUES_FOR_GAINS) | 1)
    sums = []
    for half in zip(*(x[bands].tensor_split(2, HEIGHT) for x in (residual, scene, usable)), strict=True):
        weight, light = as_numbers(half[2], residual), half[1] / spread[bands]
        light -= (light * weight).sum(HEIGHT, keepdim=True) / weight.sum(HEIGHT, keepdim=True).clamp_min(1)
        light *= weight
        sums.append([(light * x).sum(HEIGHT) for x in ((half[0] / spread[bands]).clamp_(-_TAMED, _TAMED), light)])
    products, squares = (torch.stack(halves, -1) for halves in zip(*sums, strict=True))
    return plain_gains(products, squares, squares.sum((1, 2)) / math.prod(scene.shape[1:]), _LENIENT) is not None
