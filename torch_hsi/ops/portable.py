"""Operations whose usual form in torch fails on some device or in some mode."""

import torch
from torch import Tensor


def median(x: Tensor, dim: int, keepdim: bool = False) -> Tensor:
    """The lower median of the values that are not NaN.

    Torch's own also returns indices, and so raises on CUDA when deterministic algorithms are asked for.
    """
    if x.is_cpu:
        return x.nanmedian(dim, keepdim).values
    middle = ((x == x).sum(dim, keepdim=True) - 1).clamp_min(0) // 2
    found = x.sort(dim=dim, stable=True).values.gather(dim, middle)  # NaN sorts last
    return found if keepdim else found.squeeze(dim)


def _where_possible(x: Tensor) -> Tensor:
    """MPS factorises nothing in torch 2.6."""
    return x.cpu() if x.device.type == "mps" else x


def cholesky(matrix: Tensor) -> Tensor:
    """It checks nothing, as that would wait for the device."""
    return torch.linalg.cholesky_ex(_where_possible(matrix)).L.to(matrix.device)


def solve_positive(matrix: Tensor, rhs: Tensor) -> Tensor:
    """For positive definite matrices. Batched LU can raise or hang once ``torch.set_num_threads`` has been called."""
    root = torch.linalg.cholesky_ex(_where_possible(matrix)).L
    half = torch.linalg.solve_triangular(root, _where_possible(rhs), upper=False)
    return torch.linalg.solve_triangular(root.mT, half, upper=True).to(rhs.device)


def inverse_positive(matrix: Tensor) -> Tensor:
    identity = torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
    return solve_positive(matrix, identity.expand_as(matrix))
