"""A cube's power over spatial frequency, in which slanted stripes are a ridge and a wave is a peak."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, grid_sample, pad

from ...ops.portable import median
from .sample import Components, Sample

_RADII = torch.linspace(0.06, 0.48, 43)  # cycles per pixel
_FEWEST_CYCLES = 2.5
_AROUND, _SHARP, _CLEAR_DRIFT = 9, 4, 4
_LEAST_SHARE = 0.1  # of one component's power


class Power(NamedTuple):
    images: Tensor
    """Every component at unit variance, so that a faint pattern counts as much as the bright scene."""
    mean: Tensor
    """``(height, width)``, with zero frequency in the middle."""

    @staticmethod
    def of(sample: Sample) -> "Power":
        centred = sample.centred(sample.tamed)
        found = Components.of(centred.flatten(1), sample.present.sum())
        analysis = (found.vectors / found.scale / found.energy.clamp_min(0.1).sqrt()).T
        images = (analysis @ centred.flatten(1)).view_as(centred)
        power = sum(torch.view_as_real(torch.fft.fft2(part)).square().sum(0).sum(-1) for part in images.split(16))
        return Power(images, torch.fft.fftshift(power / (len(images) * sample.present.sum())))

    def _at(self, down: Tensor, across: Tensor) -> Tensor:
        """At a matrix of frequencies, in cycles per pixel."""
        height, width = self.mean.shape
        x, y = (across * width + width // 2) % width, (down * height + height // 2) % height
        grid = torch.stack([2 * x / (width - 1) - 1, 2 * y / (height - 1) - 1], -1)
        return grid_sample(self.mean[None, None], grid[None], padding_mode="border", align_corners=True)[0, 0]

    def ridge(self) -> tuple[float, float]:
        """The angle of the strongest ridge off both axes, and its height over that of a typical direction."""
        height, width = self.mean.shape
        count = 2 * round(math.pi * max(height, width))
        angles, radii = (torch.arange(count) / count - 0.5).to(self.mean) * math.pi, _RADII.to(self.mean)
        rays = self._at(radii * angles.sin()[:, None], radii * angles.cos()[:, None])
        heights = (rays / median(rays, 0).clamp_min(1e-12)).clamp_min(1e-3).log().mean(1).exp()
        # How many pixels such a line drifts off a column, or a row. The flank of an upright ridge is none of its own.
        drifts = torch.stack([angles.sin().abs() * height, angles.cos().abs() * width])
        on_axis = torch.stack([heights[count // 2], heights[0]])[:, None]
        is_own = ((drifts > _CLEAR_DRIFT) | ((drifts > 1) & (heights > on_axis))).all(0)
        is_top = (heights >= heights.roll(1)) & (heights >= heights.roll(-1))
        best = (heights * (is_own & is_top)).max(0)
        return float(angles[best.indices]), float(best.values)

    def peak(self) -> tuple[float, float] | None:
        """The frequency, down and across, of the sharpest peak that is not part of a ridge."""
        height, width = self.mean.shape
        padded = pad(self.mean[None, None], (_AROUND // 2,) * 4, mode="circular")
        wide = avg_pool2d(padded, _AROUND, 1)[0, 0] * _AROUND**2
        near = avg_pool2d(padded[..., 3:-3, 3:-3], 3, 1)[0, 0] * 9
        down, across = ((torch.arange(size).to(near) - size // 2) / size for size in (height, width))
        down, across = (x.flatten()[:, None] for x in torch.meshgrid(down, across, indexing="ij"))
        cycles = torch.hypot(down * height, across * width)
        steps = 1 + torch.tensor([-4, -3, -2, 2, 3, 4]).to(near) / cycles.clamp_min(1)
        on_ridge = self._at(down * steps, across * steps).sort(1).values[:, 3].view_as(near)
        is_peak = (cycles.view_as(near) > _FEWEST_CYCLES) & (self.mean * 4.5 > near) & (self.mean > _SHARP * on_ridge)
        best = ((near - 9 * (wide - near) / (_AROUND**2 - 9)) * is_peak).flatten().max(0)
        if 2 * best.values * len(self.images) < _LEAST_SHARE * height * width:
            return None
        return float(down[best.indices]), float(across[best.indices])
