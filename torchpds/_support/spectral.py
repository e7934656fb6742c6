"""Largest eigenvalues and singular values, which the admissible steps rest on.

ONNX has no factorisations, and on a GPU they wait for the host. Both get repeated squaring.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from .checks import exporting_to_onnx, transformed
from .tensors import root, squared

SQUARINGS = 32


def largest_eigenvalue(matrix: Tensor) -> Tensor:
    """Of positive semidefinite matrices, with a last axis of size 1."""
    if _squares(matrix):
        return _by_squaring(matrix)
    return _expanded(torch.where(matrix.isfinite(), matrix.detach(), 0), lambda v: matrix @ v)


def spectral_norm(matrix: Tensor) -> Tensor:
    """The largest singular value; NaN for a matrix that is not finite."""
    if 0 in matrix.shape[-2:]:
        return matrix.real.sum((-2, -1))
    tall = matrix if matrix.shape[-2] >= matrix.shape[-1] else matrix.mT
    if _squares(matrix):
        return root(_by_squaring((tall.mH if tall.is_complex() else tall.mT) @ tall)[..., 0])
    peak = tall.detach().abs().amax((-2, -1), keepdim=True)
    unit = peak + (peak == 0)  # which keeps the squares in range
    levelled = tall.detach() / unit
    gram = levelled.mH @ levelled
    gram = torch.where(peak.isfinite(), gram, 0)
    if transformed() or (matrix.requires_grad and torch.is_grad_enabled()):
        top = _expanded(gram, lambda v: tall.mH @ (tall @ v / unit) / unit)
    else:
        top = torch.linalg.eigvalsh(gram)[..., -1:]
    return root(top[..., 0]) * peak[..., 0, 0]


def _expanded(constant: Tensor, multiply: Callable[[Tensor], Tensor]) -> Tensor:
    """The largest eigenvalue of a matrix, with the gradients of its products with a vector.

    It is expanded to second order, as eigh's own second derivative is NaN at repeated values.
    """
    values, vectors = torch.linalg.eigh(constant)
    top, product = values[..., -1:], multiply(vectors[..., -1:])
    change = (vectors.mH @ (product - product.detach())).squeeze(-1)
    gaps = torch.where(top - values > 1e-9 * top, top - values, torch.inf)
    return top + change[..., -1:].real + (squared(change) / gaps).sum(-1, keepdim=True)


def inverse_of_complement(matrix: Tensor) -> Tensor:
    """(I − matrix)⁻¹, for eigenvalues from 0 to below 1."""
    identity = torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
    if not exporting_to_onnx():
        return torch.linalg.inv_ex(identity - matrix).inverse
    inverse = identity + matrix
    for _ in range(SQUARINGS):
        matrix = matrix @ matrix
        inverse = inverse + inverse @ matrix
    return inverse


def _squares(matrix: Tensor) -> bool:
    return exporting_to_onnx() or not matrix.is_cpu


def _by_squaring(matrix: Tensor) -> Tensor:
    """trace(Aᵖ)^(1/p), which is an upper bound, and within a factor n^(1/p) of the eigenvalue."""
    if matrix.shape[-1] == 1:
        return matrix[..., 0].real
    unit = matrix.detach().abs().amax((-2, -1), keepdim=True)
    zero = unit == 0
    matrix, logarithm = matrix / (unit + zero) + zero, 0.0 * unit
    for k in range(SQUARINGS):
        squares = squared(matrix).sum((-2, -1), keepdim=True)
        logarithm, matrix = logarithm + squares.log() / 2 ** (k + 1), matrix @ matrix / squares
    return (unit * logarithm.exp())[..., 0]
