"""An eigendecomposition whose first two derivatives are plain torch operations.

The decomposition itself is a constant. A change of the matrix, which is zero in value, enters through the terms of
perturbation theory up to the second order. Eigenvalues that tie do not rotate into each other, so all is finite.
"""

import torch
from torch import Tensor


def gaps(left: Tensor, right: Tensor) -> tuple[Tensor, Tensor]:
    """``left[i] - right[j]`` with 1 in place of ties, and where the ties are."""
    left, right, kind = left[..., :, None], right[..., None, :], torch.finfo(left.dtype)
    tied = (left - right).abs() <= kind.eps**0.5 * (left.abs() + right.abs()) + kind.tiny**0.33
    return (left - right).masked_fill(tied, 1), tied


def _terms(gram: Tensor, eigenvalues: Tensor, vectors: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The change in the eigenvectors' basis, one over each gap, and the ties."""
    change = gram - gram.detach()
    gap, tied = gaps(eigenvalues, eigenvalues)
    return vectors.mH @ (change + change.mH) @ vectors / 2, (-1 / gap).masked_fill(tied, 0), tied


def perturbed_values(gram: Tensor, eigenvalues: Tensor, vectors: Tensor) -> Tensor:
    change, inverse_gap, _ = _terms(gram, eigenvalues, vectors)
    return eigenvalues + change.diagonal(dim1=-2, dim2=-1).real + ((inverse_gap * change) * change.conj()).real.sum(-2)


def _rotated(change: Tensor, inverse_gap: Tensor, vectors: Tensor, rank: int) -> Tensor:
    inverse_gap = inverse_gap[..., :rank]
    first = inverse_gap * change[..., :rank]
    second = inverse_gap * (change @ first - first * change.diagonal(dim1=-2, dim2=-1)[..., None, :rank])
    length = (first * first.conj()).real.sum(-2, keepdim=True)
    return vectors[..., :rank] * (1 - length / 2) + vectors @ (first + second)


def perturbed_vectors(gram: Tensor, eigenvalues: Tensor, vectors: Tensor, rank: int) -> Tensor:
    change, inverse_gap, _ = _terms(gram, eigenvalues, vectors)
    return _rotated(change, inverse_gap, vectors, rank)


def perturbed_basis(gram: Tensor, eigenvalues: Tensor, vectors: Tensor, rank: int) -> Tensor:
    """It follows the span of the leading vectors, and does not turn within it."""
    change, inverse_gap, _ = _terms(gram, eigenvalues, vectors)
    kept, dropped, inverse_gap = vectors[..., :rank], vectors[..., rank:], inverse_gap[..., rank:, :rank]
    first = inverse_gap * change[..., rank:, :rank]
    second = inverse_gap * (change[..., rank:, rank:] @ first - first @ change[..., :rank, :rank])
    return kept + dropped @ (first + second) - kept @ (first.mH @ first) / 2


def perturbed_operator(gram: Tensor, gain: Tensor, slope: Tensor, eigenvalues: Tensor, vectors: Tensor) -> Tensor:
    change, inverse_gap, tied = _terms(gram, eigenvalues, vectors)
    size = vectors.shape[-1]
    kept = _rotated(change, inverse_gap, vectors, gain.shape[-1])
    slope = torch.nn.functional.pad(slope, (0, size - slope.shape[-1]))
    between_ties = (slope[..., :, None] + slope[..., None, :]) / 2 * tied * (1 - torch.eye(size, device=gram.device))
    return (kept * gain[..., None, :]) @ kept.mH + vectors @ (between_ties * change) @ vectors.mH
