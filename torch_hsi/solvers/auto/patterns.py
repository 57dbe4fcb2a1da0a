"""Patterns are taken out before the rounds, one at a time, since each would earn components of the scene's subspace."""

import math
from collections.abc import Callable, Collection, Iterator
from functools import partial

import torch
from torch import Tensor

from ...estimation.patterns.broken import find_broken
from ...estimation.patterns.flicker import find_flicker
from ...estimation.patterns.gains import find_gains
from ...estimation.patterns.power import Power
from ...estimation.patterns.sample import Sample
from ...estimation.patterns.segments import refined_angle
from ...estimation.patterns.signs import line_signs
from ...estimation.patterns.stripes import find_stripes
from ...estimation.patterns.waves import find_wave
from ...memory import release_idle_memory
from ...ops.differences import HEIGHT, WIDTH
from ...ops.masks import as_numbers
from .start import first_beliefs
from .state import BANDING, BROKEN, FLICKER, GAINS, INTERFERENCE, MOST_WAVES, SLANTED, Beliefs, Measured, Pattern

_SMALLEST_SIDE, _FEWEST_PIXELS = 24, 1000
_TAMED = 3.5
_LEAST_RIDGE, _PLAIN_RIDGE = 1.3, 2.5
_LEAST_UPRIGHT, _LEAST_SLANTED = 0.1, 0.05
_MOST = {INTERFERENCE: MOST_WAVES, SLANTED: 2}
# On a tiled scene, a tile has these only if the scene does.
SCENE_WIDE = (INTERFERENCE, SLANTED, FLICKER)

_UPRIGHT: dict[str, Callable[[Sample], tuple[Tensor, float] | None]] = {
    GAINS: find_gains,
    BANDING: partial(find_stripes, angle=0, least_power=_LEAST_UPRIGHT),
    FLICKER: find_flicker,
    BROKEN: find_broken,
}
_ALL_KINDS = {*SCENE_WIDE, *_UPRIGHT}

Found = tuple[Pattern, Tensor]
Sought = Callable[[str, int | None], bool]


def without_patterns(
    cube: Measured,
    start: Callable[[Measured], Beliefs],
    agreed: tuple[Pattern, ...] | None = None,
    kinds: Collection[str] = _ALL_KINDS,
) -> tuple[Measured, Beliefs]:
    """The cube less the patterns that it plainly has, and the beliefs that ``start`` has about what is left.

    Args:
        agreed: The patterns of the scene, if this is one tile of it.
        kinds: Those to look for.
    """
    beliefs = start(cube)
    if cube.values.is_meta or cube.has_few_bands or min(cube.present.shape) < _SMALLEST_SIDE:
        return cube, beliefs
    while cube.present.sum() >= _FEWEST_PIXELS and (found := _first_found(cube, beliefs, agreed, kinds)):
        pattern, removed = found
        total = removed if cube.pattern is None else cube.pattern + removed
        cube = cube._replace(values=cube.values - removed, pattern=total, patterns=(*cube.patterns, pattern))
        del beliefs, found, removed
        release_idle_memory(total)
        beliefs = start(cube)
    return cube, beliefs


@torch.no_grad()
def _first_found(
    cube: Measured, beliefs: Beliefs, agreed: tuple[Pattern, ...] | None, kinds: Collection[str]
) -> Found | None:
    """A large cube is searched only for the kinds that its scene or its probe has, or that its lines show signs of."""

    def is_open(kind: str, along: int | None = None) -> bool:
        is_allowed = agreed is None or kind not in SCENE_WIDE or any(one[:2] == (kind, along) for one in agreed)
        return (
            kind in kinds and is_allowed and sum(one[:2] == (kind, along) for one in cube.patterns) < _MOST.get(kind, 1)
        )

    def search(window: tuple[slice, slice], is_sought: Sought) -> Iterator[Found]:
        return _search(_sample(cube, beliefs, *window), is_sought, cube.patterns, agreed)

    whole = slice(None), slice(None)
    if not cube.is_large:
        return next(search(whole, is_open), None)
    if agreed is None:
        sought = {
            seen[:2] for seen, _ in search(cube.probe, lambda kind, along: kind in SCENE_WIDE and is_open(kind, along))
        }
    else:
        sought = {one[:2] for one in agreed if one.kind in SCENE_WIDE and not _is_known(one, cube.patterns)}
    read = beliefs.residual, beliefs.scene.clean, beliefs.residual_variance.sqrt(), cube.usable
    step = max(1, len(cube.values) // cube.effort.signed_bands)
    for along, signs in line_signs(*(part.detach()[::step] for part in read)).items():
        shown = {BANDING: signs.has_offsets, GAINS: signs.has_gains, BROKEN: signs.has_breaks}
        sought |= {(kind, along) for kind, is_shown in shown.items() if is_shown}
    sought = {kind for kind in sought if is_open(*kind)}
    if not sought:
        return None
    # A regression on every pixel knows the rare materials, which would otherwise pass for gains.
    sample = _sample(cube, first_beliefs(cube), *whole)
    release_idle_memory(cube.values)
    return next(_search(sample, lambda *kind: kind in sought, cube.patterns, agreed), None)


def _sample(cube: Measured, beliefs: Beliefs, rows: slice, columns: slice) -> Sample:
    parts = cube.values, beliefs.residual, beliefs.outliers.inlier, cube.usable, beliefs.scene.clean
    values, residual, inlier, usable, prediction = (part.detach()[:, rows, columns] for part in parts)
    reach, is_sampled = _TAMED * beliefs.residual_variance.detach().sqrt(), beliefs.scene.source == "sample"
    prediction = values - residual if is_sampled else prediction
    tamed = torch.addcmul(prediction, residual.clamp(-reach, reach), as_numbers(usable, values))
    if is_sampled:  # its prediction of a rare material is too poor to tame that by
        tamed.lerp_(values, inlier)
    cleaned = torch.lerp(prediction, values, inlier)
    return Sample(values.contiguous(), tamed, cleaned, usable.contiguous(), cube.present[rows, columns])


def _is_known(pattern: Pattern, known: tuple[Pattern, ...]) -> bool:
    return any(pattern.is_like(other) for other in known)


def _search(
    sample: Sample, is_sought: Sought, known: tuple[Pattern, ...], agreed: tuple[Pattern, ...] | None
) -> Iterator[Found]:
    """The plainest kinds first, as they would hide or mimic the others."""

    def expected(kind: str) -> list[Pattern]:
        return [one for one in agreed or () if one.kind == kind and not _is_known(one, known)]

    def waves() -> Iterator[Found]:
        peaks = [power.peak()] if agreed is None else [_as_frequency(wave) for wave in expected(INTERFERENCE)]
        for peak in filter(None, peaks) if is_sought(INTERFERENCE, None) else ():
            if wave := find_wave(sample, power, peak):
                yield Pattern(INTERFERENCE, None, 1 / math.hypot(*wave[1]), math.degrees(math.atan2(*wave[1]))), wave[0]

    def slanted() -> Iterator[Found]:
        angles = (
            [angle] * (height > _LEAST_RIDGE)
            if agreed is None
            else [math.radians(one.angle) for one in expected(SLANTED)]
        )
        for near in angles if is_sought(SLANTED, None) else ():
            exact = refined_angle(power.images, sample.present, near)
            if stripes := find_stripes(sample, exact, _LEAST_SLANTED if agreed is None else _LEAST_SLANTED / 5):
                yield Pattern(SLANTED, None, stripes.width, math.degrees(exact)), stripes.offsets

    if is_sought(INTERFERENCE, None) or is_sought(SLANTED, None):
        power = Power.of(sample)
        angle, height = power.ridge()
        for search in (slanted, waves) if height > _PLAIN_RIDGE else (waves, slanted):
            yield from search()
    views = {HEIGHT: sample, WIDTH: Sample(*(part.mT for part in sample))}
    for kind, find in _UPRIGHT.items():
        for along, view in views.items():
            if is_sought(kind, along) and (found := find(view)):
                yield Pattern(kind, along, found[1]), found[0] if along == HEIGHT else found[0].mT


def _as_frequency(wave: Pattern) -> tuple[float, float]:
    return math.sin(math.radians(wave.angle)) / wave.size, math.cos(math.radians(wave.angle)) / wave.size


def agreed_on(tiles: list[tuple[Pattern, ...]]) -> tuple[Pattern, ...]:
    """The patterns that at least half of a scene's tiles have."""
    agreed: list[Pattern] = []
    for pattern in (pattern for tile in tiles for pattern in tile):
        alike = [one for tile in tiles for one in [one for one in tile if one.is_like(pattern)][:1]]
        if 2 * len(alike) >= len(tiles) and not _is_known(pattern, tuple(agreed)):
            agreed.append(sorted(alike, key=lambda one: one.angle)[len(alike) // 2])
    return tuple(agreed)
