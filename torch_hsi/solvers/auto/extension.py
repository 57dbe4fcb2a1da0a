"""From beliefs about a sample of a large cube to first beliefs about all of it."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...estimation.robust import misfit_limit, pixel_misfit, pixel_variance, robust_scale, sampled
from ...ops.differences import BANDS, HEIGHT, IMAGE
from ...ops.masks import as_numbers, indicator
from ...ops.parts import in_parts
from ...ops.portable import inverse_positive, solve_positive
from ...ops.spectrum import widened
from .clipping import Clipping
from .scene import LARGEST_LEVERAGE, Scene, noise_variance
from .state import Beliefs, Measured
from .strangers import with_strangers
from .stripes import Stripes
from .whitened import Whitened, through

_FIRST_CUT, _LAST_CUT = 3.5, 4.5  # stricter ones keep good values of the quiet bands out for good
_WIDEST_VALUE = 5.0  # standard deviations of the band
_SAMPLED_PIXELS = 1000
# A replaced value is no better than the last prediction, and would hold the next one back if a pass trusted it more.
_DOUBT = 4.0


class _Pass(NamedTuple):
    """Predicts each centred value from the rest of its spectrum, and judges it by that."""

    wiener: tuple[Tensor, Tensor]
    leverage: Tensor
    spread: Tensor
    limit: Tensor
    cut: float

    def predicted(self, replaced: Tensor) -> tuple[Tensor, Tensor]:
        clean = through(self.wiener, replaced)
        return clean, torch.lerp(replaced, clean, 1 / (1 - self.leverage))

    def judged(self, residual: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
        score = (residual.detach() / self.spread.detach()).square_()
        misfit = pixel_misfit(score, weight, self.limit)
        return indicator(torch.lt, score, self.cut**2 * misfit).mul_(weight), misfit


def extended(cube: Measured, sample: Measured, known: Beliefs) -> Beliefs:
    """A few passes over each pixel, each of which replaces the outliers that the last one found.

    The passes are rehearsed on the sample, where the scene is known. That shows how wrong each band still is before
    each pass, and so how far the pass may rely on it.
    """
    whitened = Whitened.of(sample, known)
    basis, mean, present = whitened.subspace.basis(), whitened.mean, sample.present
    pixels, weight, centred = present.sum().clamp_min(1), sample.weight, sample.values - mean

    def power(x: Tensor) -> Tensor:
        return (x.square() * present).sum(IMAGE, keepdim=True) / pixels

    scene, noise = (known.scene.clean - mean) * present, whitened.scale.square()
    images, synthesis = widened(whitened.from_units(basis.T) @ scene.flatten(1)), widened(whitened.to_units(basis))
    identity = torch.eye(len(images), dtype=images.dtype, device=images.device)
    prior = inverse_positive(images @ images.T / pixels + 1e-2 * identity)
    reach, share = (
        _WIDEST_VALUE * (power(scene) + noise).sqrt(),
        (sample.exact.sum(IMAGE, keepdim=True) / pixels).clamp(0.6, 1),
    )

    def first_values(centred: Tensor, exact: Tensor) -> Tensor:
        """Without the cut values, as impulses hide among them."""
        return centred.clamp(-reach, reach) * as_numbers(exact, centred) / share

    doubt: Tensor | float = 0
    passes, replaced, exact = [], first_values(centred, sample.exact), sampled(sample.exact, _SAMPLED_PIXELS)
    for cut in torch.linspace(_FIRST_CUT, _LAST_CUT, cube.effort.passes).tolist():
        weighted = synthesis.T / torch.maximum(power(replaced - scene), noise + _DOUBT * doubt).flatten()
        analysis = solve_positive(prior + weighted @ synthesis, weighted)
        leverage = (synthesis * analysis.T).sum(1).to(mean.dtype).clamp_max(LARGEST_LEVERAGE)[:, None, None]
        one = _Pass((analysis.to(mean.dtype), synthesis.to(mean.dtype)), leverage, noise, noise, cut)
        prediction = one.predicted(replaced)[1]
        residual = centred - prediction
        spread = robust_scale(sampled(residual, _SAMPLED_PIXELS).abs(), exact)[..., None]
        spread = spread.maximum(known.gaussian.variance.sqrt()).maximum(cube.step / 2)
        doubt = (spread.square() - noise).relu()
        limit = misfit_limit(pixel_variance((residual / spread).detach().square(), weight), len(noise))
        passes.append(one._replace(spread=spread, limit=limit))
        replaced = prediction.addcmul(residual, passes[-1].judged(residual, weight)[0])

    def applied(values: Tensor, usable: Tensor, exact: Tensor) -> tuple[Tensor, ...]:
        centred, weight = values - mean, as_numbers(usable, values)
        replaced = first_values(centred, exact)
        for one in passes:
            clean, prediction = one.predicted(replaced)
            residual = centred - prediction
            inlier, misfit = one.judged(residual, weight)
            if one is not passes[-1]:
                replaced = prediction.addcmul(residual, inlier)
        return clean + mean, residual, inlier, misfit, weight.sum(BANDS, True) - inlier.sum(BANDS, True)

    clean, residual, inlier, misfit, rejected = in_parts(HEIGHT, applied, cube.values, cube.usable, cube.exact)
    # The passes' spreads include the stripes and impulses.
    error = robust_scale(sampled(prediction - scene, _SAMPLED_PIXELS).abs(), exact)[..., None]
    variance = torch.maximum(noise_variance(sample, known) + error.square(), known.gaussian.variance)
    beliefs = Beliefs(
        scene=Scene(clean, known.scene.leverage, "sample", known.scene.outside, variance),
        stripes=Stripes.first_guess(cube, clean, variance),
        gaussian=known.gaussian,
        outliers=known.outliers._replace(misfit=misfit).with_inlier(inlier, None),
        residual=residual,
        clipping=known.clipping and Clipping.first_guess(cube, known.clipping.variance),
        changes=known.changes,
    )
    return with_strangers(cube, beliefs, rejected, lambda spectra: through(passes[-1].wiener, spectra - mean, mean))
