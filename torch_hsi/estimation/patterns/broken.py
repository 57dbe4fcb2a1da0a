"""Stripes that start and stop."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...ops.differences import BANDS, HEIGHT, IMAGE, WIDTH
from ...ops.filters import block_sums, median_of_five
from ...ops.masks import as_numbers
from ...ops.portable import median
from ..robust import robust_scale, sampled
from .sample import Components, Sample

_SHORTEST, _LONGEST_SHARE, _MOST_PLACES = 12, 0.85, 128
_CANDIDATE, _SIGNIFICANT = 3.8, 6.0  # standard errors
_SHARP, LARGEST_SCORE = 8.0, 6.0
_MOST_BANDS, _FEWEST, _MOST_TRIED = 0.2, 3, 24
_BLOCK = 8
_STRONG, _ROUNDS = 4.0, 4


def find_broken(sample: Sample) -> tuple[Tensor, int] | None:
    """Runs along a column that stand out of their neighbours in a few bands, and how many columns have one.

    A thin line in the scene does so in most bands.
    """
    cleaned, removed = sample.centred(sample.cleaned), torch.zeros_like(sample.values)
    level, usable = sample.cleaned - cleaned, sample.usable & sample.present
    found = Components.of(cleaned.flatten(1), sample.present.sum(), _STRONG)
    scale, runs = found.scale[..., None], torch.zeros_like(usable)
    for index in range(_ROUNDS):
        known = torch.where(runs, sample.values - level - removed, cleaned)
        scene = found.basis @ (found.basis.T @ (known / scale).flatten(1))
        residual = (sample.values - level - removed) / scale - scene.view_as(cleaned)
        noise = robust_scale(sampled(residual, 1000).abs(), sampled(usable, 1000))[..., None].clamp_min(1e-6)
        new, sharp = _runs((residual / noise).clamp(-LARGEST_SCORE, LARGEST_SCORE) * usable, usable & ~runs)
        new &= (new | runs).sum(BANDS) <= _MOST_BANDS * len(new)
        if index == 0 and (sharp * new.any(HEIGHT)).amax(0).sum() < max(
            _FEWEST, 0.4 * int(new.any(HEIGHT).any(0).sum())
        ):
            return None
        runs |= new
        band, column = runs.any(HEIGHT).nonzero().T
        inside = runs[band, :, column]
        size = median((residual * scale)[band, :, column].masked_fill(~inside, torch.nan), 1, keepdim=True)
        removed[band, :, column] += inside * size
    return removed, int(runs.any(HEIGHT).any(0).sum())


def _runs(residual: Tensor, usable: Tensor) -> tuple[Tensor, Tensor]:
    """A mask of the one run in each band's column that differs most from the rest of it, if that is plain."""
    height = residual.shape[HEIGHT]
    totals = pad((residual * usable).cumsum(HEIGHT), (0, 0, 1, 0))
    window = (totals[:, 20:] - totals[:, :-20])[:, ::4] / 20**0.5
    thin = window - median_of_five(window, WIDTH)
    is_uneven = (
        unevenness(centred_blocks(residual * usable, as_numbers(usable, residual), HEIGHT)[0])[:, 0] > _CANDIDATE
    )
    band, column = (is_uneven & (torch.minimum(window.abs(), 1.5 * thin.abs()).amax(HEIGHT) > _CANDIDATE)).nonzero().T
    runs = torch.zeros_like(usable)
    ends = torch.linspace(0, height, min(height + 1, _MOST_PLACES), device=residual.device).round().long()
    rows, scores = torch.arange(height, device=residual.device), torch.zeros_like(residual[:, 0])
    sharp = torch.zeros_like(scores)
    for bands, columns in zip(band.split(256), column.split(256), strict=True):
        total, count = totals[bands, :, columns][:, ends], pad(usable[bands, :, columns].cumsum(1), (1, 0))[:, ends]
        inside, size = total[:, None] - total[..., None], (count[:, None] - count[..., None]).to(total.dtype)
        rest, others = total[:, -1, None, None] - inside, count[:, -1, None, None] - size
        mean, other_mean = inside / size.clamp_min(1), rest / others.clamp_min(1)
        score = (mean - other_mean).abs() / (1 / size.clamp_min(1) + 1 / others.clamp_min(1)).sqrt()
        best, at = (inside.square() / size.clamp_min(1) * (size > 0)).flatten(1).max(1, keepdim=True)
        is_run = (size >= _SHORTEST) & (size <= _LONGEST_SHARE * (size + others)) & (other_mean.abs() < mean.abs() / 2)
        is_plain = (score * is_run).flatten(1).gather(1, at) > _SIGNIFICANT
        inside = (rows >= ends[at // len(ends)]) & (rows < ends[at % len(ends)]) & is_plain
        # Its neighbours on both sides must lack it, and impulses must not be what makes it.
        own = median(residual[bands, :, columns].masked_fill(~inside, torch.nan), 1, keepdim=True)
        sides = [residual[bands, :, (columns + shift).clamp(0, residual.shape[WIDTH] - 1)] for shift in (-2, 2, -1, 1)]
        beside = torch.stack(
            [(side * inside).sum(1, keepdim=True) / inside.sum(1, keepdim=True) / own for side in sides]
        )
        scatter = median((residual[bands, :, columns] - own).abs().masked_fill(~inside, torch.nan), 1, keepdim=True)
        inside &= (beside[:2].amin(0) < 0.3) & (beside[2:].amin(0) < 0.3) & (beside.sum(0) < 1.5) & (scatter < 1.1)
        inside &= own.square() * inside.sum(1, keepdim=True) > best / 3
        runs[bands, :, columns], scores[bands, columns] = inside, best[:, 0] * inside.any(1)
        is_sharp = (
            (beside[:2].abs() < 0.25).all(0)
            & (beside[2:].abs().amin(0) < 0.25)
            & ((beside[2:].amax(0) - 0.55).abs() > 0.3)
        )
        sharp[bands, columns] = (is_sharp * (best.sqrt() / _SHARP - 1).clamp(0, _FEWEST / 2))[:, 0]
    # The subspace spreads a strong run thinly over the other bands, so weak ones wait until it is gone.
    return runs & usable & (scores > scores.amax(0) / 4)[:, None], sharp


def centred_blocks(score: Tensor, weight: Tensor, along: int) -> tuple[Tensor, Tensor]:
    """Sums over short stretches of each line less their share of its total, and each band's power in line means."""
    totals, counts = (block_sums(x, along, _BLOCK) for x in (score, weight))
    total, count = totals.sum(along, keepdim=True), counts.sum(along, keepdim=True)
    mean = total / count.clamp_min(1)
    blocks, values = totals.sub_(counts * mean), count.sum(IMAGE, keepdim=True).clamp_min(1)
    # The stretches tell how much of that is chance.
    chance = blocks.square().sum(IMAGE, keepdim=True) / values * count.sign().sum(IMAGE, keepdim=True)
    power = (mean * total).sum(IMAGE, keepdim=True) - total.sum(IMAGE, keepdim=True).square() / values - chance
    return blocks, power / values


def unevenness(blocks: Tensor) -> Tensor:
    """``(bands, 1, width)``: by how many standard errors some stretch of a column stands out of the rest of it."""
    count, length, largest = blocks.shape[HEIGHT], 1, torch.zeros_like(blocks[:, :1])
    # Impulses widen a line's noise, but the two ends of a run hardly move this.
    spread = blocks.diff(dim=HEIGHT).abs().mean(HEIGHT, keepdim=True) * math.pi**0.5 / 2
    typical = spread.mean(WIDTH, keepdim=True).clamp_min(0.8 * _BLOCK**0.5)
    spread = typical + (spread - typical * (1 + 2 / count**0.5)).relu() * 1.5
    while 2 * length <= count:
        error = (length * (1 - length / count)) ** 0.5
        largest = torch.maximum(largest, blocks.abs().amax(HEIGHT, keepdim=True) / error)
        blocks, length = blocks[:, length:] + blocks[:, :-length], 2 * length
    return largest / spread


def has_plain_runs(residual: Tensor, spread: Tensor, usable: Tensor, uneven: Tensor) -> bool:
    """Whether the most ``uneven`` columns would make :func:`find_broken` go on."""
    # Lines that change in many bands at once are scene.
    strongest, bands = uneven[:, 0].topk(int(_MOST_BANDS * len(uneven)) + 1, 0)
    strength, columns = (strongest[0] * (strongest[-1] < strongest[0] / 2)).topk(min(_MOST_TRIED, uneven.shape[WIDTH]))
    columns = columns[strength > _SIGNIFICANT]
    if len(columns) < 2:
        return False
    bands, around = bands[0, columns, None], columns[:, None] + torch.arange(-2, 3, device=columns.device)
    residual, usable = (x[bands, :, around.clamp(0, x.shape[WIDTH] - 1)].mT for x in (residual, usable))
    score = (residual / spread[bands[:, 0]]).clamp(-LARGEST_SCORE, LARGEST_SCORE) * usable
    return bool(_runs(score, usable)[1][:, 2].sum() >= max(0.8 * _FEWEST, 0.25 * len(columns)))
