"""A solver's own step, run for a few stages with learned weights."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torch_hsi.checks import check_choice, check_count
from torch_hsi.estimation.defects import without_defects
from torch_hsi.solvers.admm import ADMMSolver
from torch_hsi.solvers.denoiser import Observation
from torch_hsi.solvers.iterative import IterativeDenoiser

from .schedules import NoiseConditioner, factor


class Unrolled(IterativeDenoiser):
    """``stages`` iterations of ``solver``, each with its classical weights times learned factors, which start at 1.

    Args:
        solver: One of the ADMM solvers. Its ``iterations`` and ``tol`` are not used.
        stages: The number of iterations.
        learn: The names of the weights to learn. By default, all that the step takes.
        tied: Share the factors between stages.
        noise_conditioned: Add a small network that gives each band its own factors from that band's noise, and
            that discounts far outliers if ``sparse_weight`` is learned. Dead lines and stuck values get no weight.
        checkpointing: Recompute the stages in the backward pass, which saves memory.

    >>> import torch_hsi
    >>> noisy = torch.rand(8, 16, 16)
    >>> torch.equal(Unrolled(torch_hsi.SDTVLA(), stages=3)(noisy), torch_hsi.SDTVLA(iterations=3)(noisy))
    True
    """

    def __init__(
        self,
        solver: ADMMSolver,
        stages: int = 10,
        *,
        learn: Sequence[str] | None = None,
        tied: bool = False,
        noise_conditioned: bool = False,
        checkpointing: bool = False,
    ) -> None:
        super().__init__()
        if not isinstance(solver, ADMMSolver):
            raise TypeError(f"only an ADMM solver such as torch_hsi.SDTVLA() can be unrolled, got {solver!r}")
        names = [name for name in solver.weights_type._fields if name in solver.defaults.keys() - solver.dropped]
        chosen = names if learn is None else [learn] if isinstance(learn, str) else learn
        self.learn = list(dict.fromkeys(check_choice("weight to learn", name, names) for name in chosen))
        if not self.learn:
            raise ValueError(f"learn is empty; name at least one of {', '.join(names)}")
        self.solver, self.stages = solver, check_count("stages", stages)
        self.tied, self.noise_conditioned, self.checkpointing = bool(tied), bool(noise_conditioned), bool(checkpointing)
        self.cubes_in_memory = solver.cubes_in_memory + 4
        rows = 1 if tied else stages
        self.log_factors = nn.Parameter(torch.zeros(rows, len(self.learn)))
        self.conditioner = NoiseConditioner(rows, len(self.learn)) if noise_conditioned else None
        if self.conditioner is not None and "sparse_weight" not in self.learn:
            self.conditioner.cut_bias.requires_grad_(False)  # nothing uses it then, which DDP would not allow

    def _solve(self, observation: Observation, record: bool) -> tuple[Tensor, list[Tensor]]:
        if self.noise_conditioned:
            observation = observation._replace(valid=without_defects(observation.noisy, observation.valid))
        setup = self.solver.setup(observation)

        def schedule(stage: int, estimate: Tensor) -> dict[str, Tensor]:
            row = 0 if self.tied else stage
            weights = self.solver.schedule(setup, stage)
            logarithms, discount = self.log_factors[row].to(estimate)[None, None], None
            if self.conditioner is not None:
                per_band, discount = self.conditioner(row, setup, estimate)
                logarithms = logarithms + per_band
            for name, logarithm in zip(self.learn, logarithms.unbind(-1), strict=True):
                logarithm = logarithm if name in self.solver.per_band else logarithm.mean(-1, keepdim=True)
                weights[name] = weights[name] * factor(logarithm)[..., None, None]
            if discount is not None and "sparse_weight" in self.learn:
                weights["sparse_weight"] = weights["sparse_weight"] / discount
            return weights

        return self.solver.iterate(
            setup, schedule, self.stages, record=record, recompute=self.checkpointing or self.solver.checkpointing
        )
