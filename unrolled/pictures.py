"""Before-and-after pictures for the loggers that take images."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor


def side_by_side(noisy: Tensor, estimate: Tensor, clean: Tensor | None) -> np.ndarray:
    """``(height, width, 3)`` bytes of three bands: before, after, what was removed, and any clean cube."""
    bands = [(len(noisy) - 1) * quarter // 4 for quarter in (3, 2, 1)]
    low, high = estimate[bands].amin((1, 2), keepdim=True), estimate[bands].amax((1, 2), keepdim=True)
    before, after, *others = (
        (x[bands] - low) / (high - low + 1e-12) for x in (noisy, estimate, clean) if x is not None
    )
    removed = 0.5 + (before - after) / (6 * (before - after).square().mean((1, 2), keepdim=True).sqrt() + 1e-12)
    return (255 * torch.cat([before, after, removed, *others], -1).clamp(0, 1)).byte().permute(1, 2, 0).cpu().numpy()


def log_pictures(loggers: Iterable[Any], name: str, picture: Callable[[], np.ndarray], step: int) -> None:
    """Lightning has no one call for this."""
    for logger in loggers:
        if hasattr(logger, "log_image"):  # Weights & Biases
            logger.log_image(name, [picture()], step=step)
        elif hasattr(experiment := getattr(logger, "experiment", None), "add_image"):  # TensorBoard
            experiment.add_image(name, picture(), step, dataformats="HWC")  # type: ignore[union-attr]
        elif hasattr(experiment, "log_image") and hasattr(logger, "run_id"):  # MLflow
            experiment.log_image(logger.run_id, picture(), f"{name}/{step}.png")  # type: ignore[union-attr]
