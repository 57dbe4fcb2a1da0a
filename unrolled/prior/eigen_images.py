"""The learned denoiser of eigen-images."""

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torch_hsi.ops.differences import HEIGHT, WIDTH
from torch_hsi.ops.filters import mirrored

from .clustered_wiener import clustered
from .local_wiener import SIDE_STEP, blurred, local_estimates
from .unet import UNet

_CLUSTERED_SHARE = 0.6


class EigenDenoiser(nn.Module):
    """Wiener filters that an image learns from itself, and a U-Net that knows images in general and corrects them.

    The filters are right at any contrast, and the U-Net's inputs are bounded. So it cannot add much to a quiet cube.
    """

    def __init__(self, width: int) -> None:
        super().__init__()
        self.network = UNet(5, width)

    def forward(self, images: Tensor, precision: torch.dtype | None = None) -> Tensor:
        """``(batch, components, height, width)``, strongest first, under unit noise. The U-Net uses ``precision``."""
        height, width = images.shape[-2:]
        below, beside = -height % SIDE_STEP, -width % SIDE_STEP
        top, left = below // 2, beside // 2
        for dim, before, extra in ((HEIGHT, top, below), (WIDTH, left, beside)):
            images = mirrored(images, dim, extra).narrow(dim, extra - before, images.shape[dim] + extra)
        inside = ..., slice(top, top + height), slice(left, left + width)
        alone, together = local_estimates(images)
        # The margins' mirrored noise would pass for structure.
        alike = clustered(images[inside], together[inside])
        change = pad(alike - together[inside], (left, beside - left, top, below - top))
        start = together + _CLUSTERED_SHARE * change
        smooth = blurred(start)
        hints = start - smooth, smooth - blurred(blurred(smooth)), 2 * (together - alone), 3 * change
        stacked = torch.stack([images - start, *map(_compressed, hints)], 2)
        return (start + self.network(stacked.to(precision or images.dtype)))[inside]


def _compressed(x: Tensor) -> Tensor:
    return 2 * x * (1 + x.square() / 4).rsqrt()
