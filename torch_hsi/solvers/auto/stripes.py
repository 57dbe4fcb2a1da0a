"""Offsets of whole columns (``along=HEIGHT``) or rows (``along=WIDTH``)."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...estimation.lines import across, line_contrast, stripe_directions, stripe_prior
from ...ops.differences import BANDS, HEIGHT, IMAGE, WIDTH
from ...ops.filters import mirrored
from ...ops.portable import median
from .state import Beliefs, Measured

_SEGMENTS = 4
_MEDIAN_SCATTER = 2.366  # of chi-squared, with one degree of freedom less than the segments
_WIDEST = 3
_UNIFORM_SPREAD, _UNIFORM_CONTRAST = 10, 20
_FEWEST_INLIERS, _PROBED_VALUES = 0.2, 16
_MEDIAN_SQUARE_ABOUT_MEDIAN = 0.3  # of unit noise less its running median


class Stripes(NamedTuple):
    own: dict[int, Tensor]
    """Offsets that the other bands reveal."""
    shared: dict[int, Tensor]
    """Offsets whose spectrum looks like the scene's, which only the image reveals."""
    strips: dict[int, Tensor]
    """Offsets of wide strips, such as a reference tile. They are scene: set aside during the fit, and given back."""
    uniform: dict[int, Tensor]
    """A mask of the lines in which the scene does not vary."""

    @staticmethod
    def first_guess(cube: Measured, prediction: Tensor, variance: Tensor) -> "Stripes":
        none = {along: torch.zeros_like(cube.values.narrow(along, 0, 1)) for along in IMAGE}
        return Stripes(none, none, none, {along: _uniform_lines(cube, prediction, variance, along) for along in IMAGE})

    def along(self, along: int) -> Tensor:
        return self.own[along] + self.shared[along]

    def removed_from(self, values: Tensor) -> Tensor:
        return values - (self.along(HEIGHT) + self.strips[HEIGHT]) - (self.along(WIDTH) + self.strips[WIDTH])

    def with_strips(self, scene: Tensor) -> Tensor:
        return scene + self.strips[HEIGHT] + self.strips[WIDTH]

    def strip_means(self, missed: Tensor, precision: Tensor) -> Tensor:
        """What an estimate has ``missed`` of each strip's mean spectrum, as far as that is more than noise."""
        found = torch.zeros_like(missed)
        for along in IMAGE:
            # A run of lines is a strip if they are uniform, or else if they have offsets as one.
            kind = torch.where(self.uniform[along], 2, (self.strips[along] != 0).any(BANDS, keepdim=True)).flatten()
            run = (kind != kind.roll(1)).cumsum(0)
            together = (run[:, None] == run) & (kind > 0)
            together = (together & (together.sum(0) > _WIDEST)).to(missed.dtype)
            total, weight = (x.sum(along) @ together for x in ((missed - found) * precision, precision))
            mean = total / (weight + 1e-6)
            score = mean * total
            evidence = torch.maximum(score.mean(0) / 1.2, (score / 6).square())
            found = found + (mean * (1 - 1 / evidence.clamp_min(1))).unsqueeze(along)
        return found

    @staticmethod
    def refit(cube: Measured, beliefs: Beliefs) -> Beliefs:
        """The residual's line means give a stripe's size. Whether it is one is judged outside the subspace alone,
        since the filter also leaves some of the scene's weak components in the residual.
        """
        scene, residual = beliefs.scene, beliefs.residual
        own, shared, strips, uniform = map(dict, beliefs.stripes)
        for along in stripe_directions(residual):
            shift, error = _line_means(cube, beliefs._replace(residual=residual), along)
            earlier, free = own[along] + strips[along], 1 - scene.leverage
            # Neighbouring bands answer the same misfit at once, which would overshoot.
            size = proof = earlier + shift * (2 * free).clamp_max(1)
            if scene.outside is not None:
                kept = scene.outside.diagonal()[:, None, None].clamp_min(0.02)
                shift = (scene.outside @ (free * shift).flatten(1)).view_as(shift) / kept
                proof, error = earlier + shift * (2 * kept).clamp_max(1), error * (free / kept).clamp_min(1)
            strips[along] = _strip_offsets(size, error, uniform[along], along)
            own[along] = (size - strips[along]) * _stripe_share(proof - strips[along], error, along)
            residual = residual + (earlier - own[along] - strips[along])
        return beliefs._replace(stripes=Stripes(own, shared, strips, uniform), residual=residual)

    @staticmethod
    def find_shared(cube: Measured, beliefs: Beliefs) -> Beliefs:
        """Only the image can tell these from a road: they stand out by the same amount from end to end."""
        scene, scale, shared = beliefs.scene, beliefs.gaussian.variance.sqrt(), dict(beliefs.stripes.shared)
        for along in stripe_directions(scene.clean):
            parts = (scene.clean / scale).tensor_split(_SEGMENTS, along)
            contrasts = torch.stack([line_contrast(part, along) for part in parts])
            offsets = contrasts.mean(0)
            strength = offsets.square().sum(0)
            disagreement = (contrasts - offsets).square().sum(1).mean(0)
            # Where more than a fifth of the lines stand out, they are a weave or crop rows.
            typical = contrasts.square().sum(1).mean(0).flatten().sort().values[strength.numel() * 4 // 5]
            offsets = offsets * ((strength > 10 * disagreement) & (strength > 10 * typical)) * scale
            shared[along], scene = shared[along] + offsets, scene._replace(clean=scene.clean - offsets)
        return beliefs._replace(scene=scene, stripes=beliefs.stripes._replace(shared=shared))


def _line_means(cube: Measured, beliefs: Beliefs, along: int) -> tuple[Tensor, Tensor]:
    """The residual's mean along each line, and the variance of its error."""
    residual, inlier, variance = beliefs.residual, beliefs.outliers.inlier, beliefs.gaussian.variance
    length = cube.weight.sum(along, keepdim=True)
    weight = inlier / (beliefs.gaussian.relative * beliefs.outliers.misfit)
    count = weight.sum(along, keepdim=True) + 1e-3
    mean = (weight * residual).sum(along, keepdim=True) / count
    # A line of mostly outliers is a stripe that was missed, or a mistaken one. Its median tells.
    step = 1 if beliefs.scene.is_rough else max(1, residual.shape[along] // _PROBED_VALUES)
    probed, usable = (x.unfold(along, 1, step)[..., 0] for x in (residual, cube.usable))
    middle = median(probed.masked_fill(~usable, torch.nan), along, keepdim=True).nan_to_num(0)
    by_median = (inlier.sum(along, keepdim=True) < _FEWEST_INLIERS * length) | beliefs.scene.is_rough
    mean = torch.where(by_median, middle, mean)
    count = torch.where(by_median, usable.sum(along, keepdim=True).to(mean.dtype) / 2 + 1e-3, count)

    # Scene in the residual makes a line's parts disagree, and its mean less certain than white noise would.
    totals, counts = (
        torch.stack([part.sum(along, keepdim=True) for part in x.tensor_split(_SEGMENTS, along)]) + 1e-6
        for x in (inlier * residual, inlier)
    )
    scatter = (totals.square() / (counts + 1e-3)).sum(0) - totals.sum(0).square() / (counts.sum(0) + 1e-3)
    implied = median(scatter, across(along), keepdim=True) / _MEDIAN_SCATTER
    return mean, torch.maximum(variance, implied) / count


def _running_median(padded: Tensor, along: int) -> Tensor:
    return median(padded.unfold(across(along), 2 * _WIDEST + 1, 1), -1)


def _strip_offsets(offsets: Tensor, error: Tensor, uniform: Tensor, along: int) -> Tensor:
    """What several lines in a row share beyond chance: in most bands at once, or in any band if they are ``uniform``.

    If most bands agree, the outermost line counts as several.
    """
    dim, size = across(along), offsets.shape[across(along)]
    places = torch.arange(-_WIDEST, size + _WIDEST, device=offsets.device).clamp(0, size - 1)
    common = _running_median(mirrored(offsets, dim, _WIDEST), along)
    to_the_edge = _running_median(offsets.index_select(dim, places), along)
    scatter = median((offsets - common).square(), dim, keepdim=True) / _MEDIAN_SQUARE_ABOUT_MEDIAN
    chance = torch.maximum(error, scatter)
    in_most_bands = median(to_the_edge.square() / chance, BANDS, keepdim=True) > 1
    # A few stripes side by side can carry a median, but they do not agree as a strip's lines do.
    low, high = offsets.detach().unfold(dim, _WIDEST + 1, 1).aminmax(dim=-1)
    least = (torch.maximum(low, -high) - (high - low) / 2).movedim(dim, -1)
    least = pad(least, (_WIDEST, _WIDEST)).unfold(-1, _WIDEST + 1, 1).amax(-1).movedim(-1, dim)
    is_plain = uniform & (common.square() > 4 * chance) & (least > 0.6 * common.abs() - 2 * chance.sqrt())
    return torch.where(in_most_bands, to_the_edge, common * is_plain)


@torch.no_grad()
def _uniform_lines(cube: Measured, scene: Tensor, variance: Tensor, along: int) -> Tensor:
    """Runs of lines that hold nothing but noise, in a scene whose other lines plainly hold more."""
    count = cube.weight.sum(along, keepdim=True).clamp_min(1)
    deviation = scene - (scene * cube.weight).sum(along, keepdim=True) / count
    spread = (deviation.square() * cube.weight).sum(along, keepdim=True) / (count * variance)
    spread = _running_median(mirrored(median(spread, BANDS, keepdim=True), across(along), _WIDEST), along)
    is_uniform = (spread < _UNIFORM_SPREAD) & (_UNIFORM_CONTRAST * spread < spread.mean())
    return is_uniform & (along in stripe_directions(scene))


def _stripe_share(measured: Tensor, variance: Tensor, along: int) -> Tensor:
    """The posterior mean of offsets that were ``measured`` with this error ``variance``, over those measurements."""
    striped, spread = stripe_prior(measured, variance, across(along))
    return striped * (1 - variance / spread)
