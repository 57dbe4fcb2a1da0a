"""What AutoDenoiser reports."""

from dataclasses import dataclass

from torch import Tensor

from ..denoiser import Decomposition


@dataclass(frozen=True)
class Findings(Decomposition):
    """A decomposition, with what was learned about each cube's noise."""

    sigma: Tensor
    """``(..., bands)``: the standard deviation of the Gaussian noise at the band's mean signal."""
    signal_dependence: Tensor
    """``(..., bands)``: the spread of the noise variance over the image, relative to its mean. 0 is constant noise."""
    rank: Tensor
    """``(...)``: the dimension of the signal subspace."""
    outliers: Tensor
    """A mask of the values that were taken for impulses."""
    column_stripes: Tensor
    """``(..., bands, width)``: the offset of each column."""
    row_stripes: Tensor
    """``(..., bands, height)``."""
    dead_columns: Tensor
    """A mask ``(..., bands, width)``."""
    dead_rows: Tensor
    """A mask ``(..., bands, height)``."""
