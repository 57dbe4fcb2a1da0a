"""Filters for groups of similar patches: GLF's low-rank factorisation, and a Wiener filter to follow it."""

from dataclasses import replace

import torch
from torch import Tensor

from .matching import match_patches
from .patches import PatchGrid, count_rows, gather, scatter_add_, to_cube, to_pixels
from .portable import solve_positive
from .spectrum import Spectrum, gram_matrix, safe_sqrt

_VALUES_PER_CHUNK = 2**21
_WHITE_SHARE = 0.15  # keeps the frequencies that a blur emptied from being lifted without limit


def optimal_gain(values: Tensor, rows: Tensor | int, columns: Tensor | int) -> tuple[Tensor, Tensor]:
    """Gain and slope of Shabalin and Nobel's shrinkage for a ``rows × columns`` matrix under unit noise.

    A singular value ``s > √rows + √columns`` becomes ``√((s² - rows - columns)² - 4 rows columns) / s``.
    """
    kept = values > rows**0.5 + columns**0.5
    inverse = 1 / torch.where(kept, values, 1).square()
    reduced = 1 - (rows + columns) * inverse
    root = (reduced.square() - 4 * rows * columns * inverse.square()).clamp_min(1e-12).sqrt()
    slope = ((rows + columns) * reduced + 4 * rows * columns * inverse) * inverse.square() / root
    return torch.where(kept, root, 0), torch.where(kept, slope, 0)


def _signal_projector(unfolded: Tensor, rows: Tensor | int, columns: Tensor | int) -> tuple[Tensor, Tensor]:
    """The projector on the singular vectors that stand out of unit noise (at least one), and their count."""
    spectrum = Spectrum.of_gram(gram_matrix(unfolded))
    kept = spectrum.values > rows**0.5 + columns**0.5
    kept[..., 0] = True
    gain = kept.to(spectrum.values.dtype)
    return spectrum.operator(gain).to(unfolded.dtype), gain.sum(-1, keepdim=True).to(unfolded.dtype)


def factorise_groups(groups: Tensor) -> Tensor:
    """GLF's Algorithm 1 on ``(groups, patches, pixels, channels)`` under unit noise.

    Projectors stand in for the paper's truncated bases, so that groups of different ranks stay in one batch.
    """
    count, patches, pixels, channels = groups.shape
    spectra = groups.reshape(count, -1, channels)
    projector, channels_kept = _signal_projector(spectra.mT, channels, patches * pixels)
    members = (spectra @ projector).view(count, patches, -1)
    projector, patches_kept = _signal_projector(members, patches, channels_kept * pixels)
    spatial = (projector @ members).view_as(groups).transpose(1, 2).reshape(count, pixels, -1)
    wide = spatial if pixels <= patches * channels else spatial.mT
    spectrum = Spectrum.of_gram(gram_matrix(wide))
    wide = spectrum.operator(*optimal_gain(spectrum.values, pixels, channels_kept * patches_kept)).to(wide.dtype) @ wide
    spatial = wide if pixels <= patches * channels else wide.mT
    return spatial.unflatten(-1, (patches, channels)).transpose(1, 2)


def wiener_groups(groups: Tensor, pilots: Tensor) -> Tensor:
    """Empirical Wiener filter under unit noise: each patch is a Gaussian vector with the covariance of the pilots."""
    members, guides = groups.flatten(2), pilots.flatten(2)
    mean = members.mean(1, keepdim=True)
    guides = guides - guides.mean(1, keepdim=True)
    count, size = members.shape[1:]
    # The same filter, by a system in the patches' size or in their number, whichever is smaller.
    ridge = torch.eye(min(count, size), dtype=groups.dtype, device=groups.device)
    ridge = ridge * (count + 10 * torch.finfo(groups.dtype).eps * guides.square().sum((1, 2), keepdim=True))
    if size <= count:
        gram = guides.mT @ guides
        signal = (members - mean) @ solve_positive(gram + ridge, gram)
    else:
        signal = solve_positive(guides @ guides.mT + ridge, guides @ (members - mean).mT).mT @ guides
    return (mean + signal).view_as(groups)


def _patch_root(correlation: Tensor, height: int, width: int) -> tuple[Tensor, Tensor]:
    """The matrix that makes the noise of a patch's pixels white, and its inverse."""
    rows, columns = (
        x.flatten()
        for x in torch.meshgrid(*(torch.arange(n, device=correlation.device) for n in (height, width)), indexing="ij")
    )
    middle = len(correlation) // 2
    spectrum = Spectrum.of_gram(correlation[rows[:, None] - rows + middle, columns[:, None] - columns + middle])
    spread = (spectrum.values.square() + _WHITE_SHARE).sqrt()
    return spectrum.operator(1 / spread), spectrum.operator(spread)


def collaborative_filter(
    images: Tensor,
    *,
    patch_size: int,
    stride: int,
    group_size: int,
    search_radius: int,
    pilot: Tensor | None = None,
    variance: Tensor | None = None,
    correlation: Tensor | None = None,
    matched_channels: int | None = None,
) -> Tensor:
    """Denoise ``(channels, height, width)`` eigen-images that carry unit white noise.

    Args:
        pilot: An earlier estimate, on which to match patches and base a Wiener filter in place of the factorisation.
            It counts as one more estimate of each pixel, so the ``stride`` may then exceed the patch.
        variance: ``(height, width)`` noise variances, where they differ from 1.
        correlation: The noise's, by the shift down and across, with no shift in the middle; if it is not white.
        matched_channels: Compare patches in that many of the first channels only.
    """
    channels, height, width = images.shape
    table = to_pixels(images[None])
    references, candidates = PatchGrid.over(images, patch_size, stride), PatchGrid.over(images, patch_size, 1)
    compared = table if pilot is None else to_pixels(pilot[None])
    references = references if pilot is None else replace(references, stride=stride)
    matches = match_patches(compared[..., :matched_channels], references, candidates, group_size, search_radius)
    corners = candidates.corners(images.device).flatten()[matches]

    root = None if correlation is None else _patch_root(correlation, references.patch_height, references.patch_width)

    def patches(source: Tensor, index: Tensor) -> Tensor:
        return gather(source, index)[0] if root is None else root[0] @ gather(source, index)[0]

    total, coverage = torch.zeros_like(table), count_rows(candidates.pixels(corners), height * width, table)
    group_values = matches.shape[-1] * references.patch_height * references.patch_width * channels
    for chunk in corners.split(max(1, _VALUES_PER_CHUNK // group_values), 1):
        index = candidates.pixels(chunk).flatten(-2)
        groups = patches(table, index)
        level = groups.new_ones(())
        if variance is not None:
            level = safe_sqrt(gather(variance.reshape(1, -1, 1), index)[0].mean((1, 2), keepdim=True))
        if pilot is not None:
            filtered = wiener_groups(groups / level, patches(compared, index) / level) * level
        else:
            filtered = factorise_groups(groups / level) * level
        total = scatter_add_(total, index, filtered if root is None else root[1] @ filtered)
    return to_cube(total / coverage if pilot is None else (total + compared) / (coverage + 1), height, width)[0]
