"""The Lightning module."""

import json
import math
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning import LightningModule
from torch import Tensor, nn
from torchmetrics import MetricCollection

from torch_hsi import estimate_noise, io, metrics
from torch_hsi.io.formats import output_name
from torch_hsi.metrics.functional import SSIM_WINDOW
from torch_hsi.pipeline.api import tiling_for
from torch_hsi.pipeline.job import TileJob, stream
from torch_hsi.solvers.registry import build_method

from .crops import FileScene, NoisyScene
from .data import CubeData
from .network import Unrolled
from .optimiser import AdamWithMuon
from .pictures import log_pictures, side_by_side
from .prior import SubspacePrior
from .storage import CHECKPOINT_KEY, adopt_defaults, by_name_or_path, check_version, describe

Item = dict[str, Any]
_WARM_UP_STEPS = 50
_RATE_THROUGH_STAGES = 0.003  # of a prior that has learned alone; more would trade white noise for the other kinds


def log_error(estimate: Tensor, clean: Tensor, mask: Tensor | None) -> Tensor:
    """Minus the MPSNR, so that light and heavy noise, and quiet and loud bands, count alike."""
    weight = torch.ones_like(clean) if mask is None else mask
    error = ((estimate - clean).square() * weight).sum((-2, -1)) / weight.sum((-2, -1)).clamp_min(1)
    return 10 * (error + 1e-7).log10().mean()


def blind_spot_error(model: Unrolled, noisy: Tensor, mask: Tensor | None, share: float, seed: int | None) -> Tensor:
    """Hide some values and score their prediction. Noise cannot be predicted, so only the scene is learned.

    The loss is bounded, or the hidden impulses would pull the prediction towards them.
    """
    generator = None if seed is None else torch.Generator().manual_seed(seed)
    valid = torch.ones_like(noisy, dtype=torch.bool) if mask is None else mask
    hidden = (torch.rand(noisy.shape, generator=generator) < share).to(noisy.device) & valid
    sigma = estimate_noise(noisy, mask=mask)
    scale = (sigma + 0.1 * sigma.mean() + 1e-6)[..., None, None]
    residual = (model(noisy, mask=valid & ~hidden) - noisy) / scale
    return (100 * (1 - torch.exp(-residual.square() / 8)) * hidden).sum() / hidden.sum().clamp_min(1)


def patch_error(prior: SubspacePrior, images: Tensor) -> Tensor:
    """In dB of the noise in one component. The floor is what a measured cube's other components add."""
    is_quick = images.is_cpu and getattr(torch.cpu, "_is_avx512_bf16_supported", bool)()
    estimate = prior.images(images + torch.randn_like(images), torch.bfloat16 if is_quick else None)
    return 10 * ((estimate - images).square().mean((-2, -1)).sum(-1) + 0.1).log10().mean()


def _is_wide_matrix(parameter: Tensor) -> bool:
    return parameter.ndim == 2 and min(parameter.shape) > 4


def _cosine(progress: float) -> float:
    return math.cos(math.pi / 2 * min(progress, 1)) ** 2


class UnrolledTraining(LightningModule):
    """Trains an unrolled solver with Adam and a cosine schedule.

    Args:
        method: ``3datvlr``, ``sdtvla``, ``glsstv``, ``llxrgtv`` or a baseline.
        settings: Arguments for the solver.
        stages: The number of iterations.
        learn: The names of the weights to learn. By default, all.
        tied: Share the learned factors between stages.
        noise_conditioned: Give each band its own weights, from its noise.
        checkpointing: Recompute the stages in the backward pass, which saves memory.
        learning_rate: At the start.
        hidden_share: The share of values to hide when the data have no clean cubes.
        predictions: The folder that ``predict`` writes to.
        prior: Arguments of a ``SubspacePrior`` to run in each stage; ``{}`` for its defaults.
        prior_learning_rate: Of the prior's own weights, at the start.
        initial: A pretrained model's name, or a weights file, to fine-tune. It brings its own method and stages.
    """

    def __init__(
        self,
        method: str = "sdtvla",
        settings: dict[str, Any] | None = None,
        stages: int = 6,
        learn: list[str] | None = None,
        tied: bool = False,
        noise_conditioned: bool = True,
        checkpointing: bool = False,
        learning_rate: float = 0.04,
        hidden_share: float = 0.1,
        predictions: str = "predictions",
        prior: dict[str, int] | None = None,
        prior_learning_rate: float = 1e-4,
        initial: str | None = None,
    ) -> None:
        super().__init__()
        if not 0 < hidden_share < 1:
            raise ValueError(f"hidden_share must be between 0 and 1, got {hidden_share}")
        self.save_hyperparameters()
        if initial is None:
            solver: Any = build_method(method, **(settings or {}))
            network = None if prior is None else SubspacePrior(**prior)
            self.model = Unrolled(
                solver, stages, learn=learn, tied=tied, noise_conditioned=noise_conditioned, prior=network
            )
        else:
            self.model = by_name_or_path(initial).train()
        self.model.checkpointing, self.prior_learning_rate = checkpointing, prior_learning_rate
        self.learning_rate, self.hidden_share, self.predictions = learning_rate, hidden_share, Path(predictions)
        scores = {"mpsnr": metrics.MPSNR(), "mssim": metrics.MSSIM(), "mfsim": metrics.MFSIM()}
        others = {"ergas": metrics.ERGAS(), "msa": metrics.MeanSpectralAngle()}
        self.scores = MetricCollection({**scores, **others}, compute_groups=False)

    def forward(self, noisy: Tensor, sigma: Tensor | float | None = None, mask: Tensor | None = None) -> Tensor:
        return self.model(noisy, sigma, mask=mask)

    def _loss(self, item: Item, seed: int | None) -> Tensor:
        """A ``seed`` marks evaluation, which is repeatable and is scored."""
        if "images" in item:
            return self._patch_loss(item["images"])
        noisy, mask = item["noisy"], item["mask"]
        if "clean" not in item:
            return blind_spot_error(self.model, noisy, mask, self.hidden_share, seed)
        estimate = self.model(noisy, mask=mask)
        if seed is not None and min(noisy.shape[-2:]) >= SSIM_WINDOW:
            self.scores.update(estimate if mask is None else estimate * mask, item["clean"])
        return log_error(estimate, item["clean"], mask)

    def _patch_loss(self, images: Tensor) -> Tensor:
        if not isinstance(self.model.prior, SubspacePrior):
            raise ValueError("data.patch_share trains a prior, and the model has none; set model.prior, or that to 0")
        # DDP wants a gradient for every parameter.
        unused = sum(parameter.sum() for parameter in self._factors()) * 0 if self.trainer.world_size > 1 else 0
        return patch_error(self.model.prior, images) + unused

    def _factors(self) -> list[nn.Parameter]:
        return [value for name, value in self.model.named_parameters() if not name.startswith("prior.")]

    def training_step(self, batch: list[Item], index: int) -> Tensor:
        loss = torch.stack([self._loss(item, None) for item in batch]).mean()
        self.log("train/loss", loss, prog_bar=True, batch_size=len(batch))
        return loss

    def on_before_optimizer_step(self, optimizer: Any) -> None:
        gradients = [parameter.grad.flatten() for parameter in self.parameters() if parameter.grad is not None]
        if not (norm := torch.cat(gradients).norm()).isfinite():
            raise FloatingPointError(f"the gradient is not finite at step {self.global_step}; lower the learning rate")
        self.log("train/gradient_norm", norm)

    def _evaluate(self, stage: str, batch: list[Item], index: int) -> None:
        loss = torch.stack([self._loss(item, index) for item in batch]).mean()
        self.log(f"{stage}/loss", loss, prog_bar=True, batch_size=len(batch), sync_dist=True)
        if index == 0 and self.trainer.is_global_zero and not self.trainer.sanity_checking:
            log_pictures(self.loggers, f"{stage}/before_and_after", partial(self._picture, batch[0]), self.global_step)
        if "clean" in batch[0] and self.scores["mpsnr"].update_called:
            self.log_dict({f"{stage}/{name}": score for name, score in self.scores.items()}, batch_size=len(batch))

    def _picture(self, item: Item) -> np.ndarray:
        return side_by_side(item["noisy"], self.model(item["noisy"], mask=item["mask"]), item.get("clean"))

    def validation_step(self, batch: list[Item], index: int) -> None:
        self._evaluate("val", batch, index)

    def test_step(self, batch: list[Item], index: int) -> None:
        self._evaluate("test", batch, index)

    def predict_step(self, batch: list[FileScene | NoisyScene], index: int) -> Path:
        """Denoise one whole scene into a file, which keeps the input's name and format."""
        (scene,) = batch
        self.predictions.mkdir(parents=True, exist_ok=True)
        if isinstance(scene, NoisyScene):
            path = self.predictions / f"{scene.name}.npy"
            io.write(path, self.model(scene.cube.to(self.device)).cpu().numpy(), overwrite=True)
            return path
        file = scene.file()
        path = self.predictions / output_name(file)
        if path.exists():
            raise FileExistsError(f"{path} already exists; remove it, or set model.predictions to another folder")
        job = TileJob(self.model, scene.units, tiling_for(file.shape, self.model, None, self.device), self.device)
        with io.create(path, file.shape, file.metadata, band_axis=scene.band_axis, like=file) as write:
            for cell in stream(file.read, job):
                write(*cell)
        return path

    def configure_optimizers(self) -> Any:
        steps, data = max(1.0, self.trainer.estimated_stepping_batches), getattr(self.trainer, "datamodule", None)
        epochs_alone = data.patch_epochs() if isinstance(data, CubeData) else 0
        alone = steps * epochs_alone / (self.trainer.max_epochs or 1)

        # Functions of the step alone, so that a resumed run may be longer than the first was to be
        def of_factors(step: int) -> float:
            return _cosine(max(step - alone, 0) / max(steps - alone, 1))

        def of_prior(step: int) -> float:
            if step < alone:
                return min((step + 1) / _WARM_UP_STEPS, 1 - step / alone)
            return of_factors(step) * (_RATE_THROUGH_STAGES if alone else 1)

        groups: list[dict[str, Any]] = [{"params": self._factors()}]
        if self.model.prior is not None:
            for matrices in (False, True):
                chosen = [part for part in self.model.prior.parameters() if _is_wide_matrix(part) == matrices]
                groups.append({"params": chosen, "lr": self.prior_learning_rate, "matrices": matrices})
        optimizer = AdamWithMuon(groups, self.learning_rate, betas=(0.9, 0.98))
        rates: list[Any] = [of_factors, of_prior, of_prior]
        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, rates[: len(groups)])
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[CHECKPOINT_KEY] = json.dumps(describe(self.model))

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        description = json.loads(checkpoint[CHECKPOINT_KEY])
        check_version("the checkpoint", description["version"])
        adopt_defaults(self.model.solver, description)
        # The loaders are made before the trainer restores its own count.
        if isinstance(data := getattr(self._trainer, "datamodule", None), CubeData):
            data.first_step = checkpoint["global_step"]
