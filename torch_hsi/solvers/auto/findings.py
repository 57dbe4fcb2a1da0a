"""What AutoDenoiser reports."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...ops.differences import HEIGHT, IMAGE, WIDTH
from ...ops.masks import has_any
from ..denoiser import Decomposition, Observation
from .rare import with_rare_signals
from .scene import noise_variance
from .shapes import Shapes, shapes_of
from .state import Beliefs, Measured


@dataclass(frozen=True)
class Findings(Shapes, Decomposition):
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


def result_of(observation: Observation, cube: Measured, beliefs: Beliefs) -> Tensor:
    """For a batch of one cube, without that axis."""
    clean = with_rare_signals(cube, beliefs)
    return torch.where(cube.flat, observation.noisy[0], clean) if has_any(cube.flat) else clean


def findings_of(observation: Observation, cube: Measured, beliefs: Beliefs) -> Findings:
    clean, changes = result_of(observation, cube, beliefs), torch.stack(beliefs.changes)
    frame = beliefs.scene.frame
    assert frame is not None
    removed = observation.removed(clean)[0]
    rejected = beliefs.outliers.trust < 0.5
    measured = ~(cube.flat | cube.dead[HEIGHT] | cube.dead[WIDTH])
    columns, rows = (beliefs.stripes.along(along) * ~cube.dead[along] for along in IMAGE)
    sparse = torch.where(rejected, removed, columns + rows + (0 if cube.pattern is None else cube.pattern))
    if cube.pattern is not None:
        means = {
            along: cube.pattern.mean(along, keepdim=True) * any(p.along == along for p in cube.patterns)
            for along in IMAGE
        }
        columns, rows = columns + means[HEIGHT], rows + means[WIDTH]
    return Findings(
        clean=clean,
        sparse=sparse,
        gaussian=removed - sparse,
        iterations=len(changes),
        residuals=changes,
        sigma=noise_variance(cube, beliefs).sqrt().flatten(),
        signal_dependence=beliefs.gaussian.relative(beliefs.scene.clean).detach().flatten(1).std(1, correction=0),
        rank=torch.tensor(len(frame.analysis), device=clean.device),
        outliers=rejected & (measured if observation.valid is None else measured & observation.valid[0]),
        column_stripes=columns.squeeze(HEIGHT),
        row_stripes=rows.squeeze(WIDTH),
        dead_columns=cube.dead[HEIGHT].squeeze(HEIGHT),
        dead_rows=cube.dead[WIDTH].squeeze(WIDTH),
        **vars(shapes_of(cube, beliefs, frame.correlation)),
    )
