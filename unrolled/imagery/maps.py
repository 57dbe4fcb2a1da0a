"""Where the materials of a scene lie, and how they are lit."""

import math
from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from scipy.ndimage import gaussian_filter
from torch.nn.functional import interpolate

from torch_hsi.scenes.ground import abundances, texture

from .sources import photographs

VARIANTS = 3
_FINER = 2  # leaves are drawn at this many samples a pixel


class Layout(NamedTuple):
    shares: np.ndarray
    """``(materials, side, side)``, with the light that falls on them."""
    variants: np.ndarray
    """``(VARIANTS, side, side)``, of about unit size: how a place differs from its material's usual spectrum."""


def log_uniform(low: float, high: float, rng: Generator) -> float:
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def _crop(side: int, in_colour: bool, rng: Generator) -> np.ndarray:
    choices = photographs(in_colour)
    image = np.rot90(choices[rng.integers(len(choices))], int(rng.integers(4)), (1, 2))
    size = min(round(side * log_uniform(0.6, 3.5, rng)), *image.shape[1:])
    top, left = (rng.integers(length - size + 1) for length in image.shape[1:])
    window = torch.from_numpy(image[None, :, top : top + size, left : left + size].copy())
    return interpolate(window, (side, side), mode="bicubic", antialias=True)[0].clamp_min(0.01).numpy()


def grain(side: int, rng: Generator) -> np.ndarray:
    """A unit texture: a random field, a photograph, or rows as of crops and cloth."""
    kind = rng.random()
    if kind < 0.75:
        return texture(side, side, rng.uniform(0.3, 1.8), rng)
    if kind < 0.9:
        field = _crop(side, False, rng)[0]
    else:
        down, across = np.ogrid[:side, :side]
        angle, bends = rng.uniform(0, np.pi), rng.uniform(0, 3) * texture(side, side, 2.5, rng)
        field = np.cos((down * np.cos(angle) + across * np.sin(angle)) * log_uniform(0.4, 2.4, rng) + bends)
        field += rng.uniform(0.1, 1) * texture(side, side, 0.8, rng)
    return (field - field.mean()) / (field.std() + 1e-6)


def dead_leaves(materials: int, side: int, rng: Generator) -> Layout:
    """Discs, boxes and lines that cover each other, with sizes that follow a power law."""
    size, smallest = _FINER * side, _FINER * log_uniform(0.8, 12, rng)
    count = min(int(0.25 * (size / smallest) ** 2 * rng.uniform(0.2, 1)) + 4, 900)
    radii = np.minimum(smallest / rng.random(count) ** rng.uniform(0.5, 0.9), size / 2)
    radii = np.sort(radii)[::-1] if rng.random() < 0.5 else radii
    leaf, round_share, street = np.zeros((size, size), int), rng.random(), rng.uniform(0, np.pi)
    for number, (radius, (row, column)) in enumerate(zip(radii, rng.uniform(0, size, (count, 2)), strict=True), 1):
        is_line, is_round = rng.random() < 0.06, rng.random() < round_share
        length, breadth = (6 * radius, rng.uniform(1, 4)) if is_line else (radius, radius * rng.uniform(0.4, 1))
        reach, angle = length + breadth, street if rng.random() < 0.5 else rng.uniform(0, np.pi)
        rows, columns = (slice(max(int(at - reach), 0), min(int(at + reach) + 1, size)) for at in (row, column))
        down, across = np.ogrid[rows, columns]
        along = np.abs((down - row) * math.cos(angle) + (across - column) * math.sin(angle)) / length
        aside = np.abs((across - column) * math.cos(angle) - (down - row) * math.sin(angle)) / breadth
        leaf[rows, columns][(np.hypot(along, aside) if is_round else np.maximum(along, aside)) < 1] = number

    place = np.indices((size, size)) / size - 0.5
    for _ in range(rng.integers(3)):  # roads and bridges, with lanes, across the whole scene
        angle, edges = rng.uniform(0, np.pi), np.cumsum(rng.uniform(1, 10, rng.integers(2, 8)))
        lane = np.searchsorted(edges, size * (place[0] * np.cos(angle) + place[1] * np.sin(angle) + rng.normal(0, 0.2)))
        leaf = np.where((lane > 0) & (lane < len(edges)), rng.integers(count + 1, size=len(edges) + 1)[lane], leaf)
    slopes = rng.normal(0, rng.uniform(0, 0.5), (2, count + 1))[:, leaf]
    light = np.exp(rng.normal(0, rng.uniform(0.05, 0.5), count + 1)[leaf] + (slopes * place).sum(0))
    material = rng.choice(materials, count + 1, p=rng.dirichlet(np.full(materials, 1.5)))[leaf]
    fine = np.concatenate(
        [(material == np.arange(materials)[:, None, None]) * light, rng.normal(size=(VARIANTS, count + 1))[:, leaf]]
    )
    coarse = torch.nn.functional.avg_pool2d(torch.from_numpy(fine).float(), _FINER).numpy()
    return Layout(coarse[:materials], coarse[materials:])


def landscape(materials: int, side: int, rng: Generator) -> Layout:
    """Materials that mix and give way to each other, and often dark water."""
    shares = abundances(materials, side, side, rng)
    if rng.random() < 0.5:
        shore = texture(side, side, rng.uniform(1.8, 2.6), rng)
        shares *= 1 - 0.97 * np.clip((np.quantile(shore, rng.uniform(0.1, 0.5)) - shore) * rng.uniform(4, 20), 0, 1)
    return Layout(shares, np.stack([texture(side, side, rng.uniform(1, 2.2), rng) for _ in range(VARIANTS)]))


def photograph(materials: int, side: int, rng: Generator) -> Layout:
    """Each colour is a mixture of materials."""
    colour = _crop(side, True, rng) ** rng.uniform(1, 2.2)
    light = colour.mean(0)
    features = np.concatenate([colour / light, np.sqrt(light)[None]])
    features[:3] = gaussian_filter(features[:3], (0, 0.7, 0.7))  # a camera's colours are noisy
    features = (features - features.mean((1, 2), keepdims=True)) / (features.std((1, 2), keepdims=True) + 0.02)
    scores = np.tensordot(rng.normal(0, log_uniform(0.2, 1.5, rng), (materials, 4)), features, 1)
    shares = np.exp(scores - scores.max(0))
    variants = np.sin(
        np.tensordot(rng.normal(0, 0.5, (VARIANTS, 4)), features, 1) + rng.uniform(0, 6, (VARIANTS, 1, 1))
    )
    return Layout(shares / shares.sum(0) * light, variants)
