"""Largest eigenvalues and singular values, which the admissible steps rest on.

ONNX has no factorisations, so an exported model gets them by repeated squaring.
"""

import math

import torch
from torch import Tensor

from .checks import exporting_to_onnx, transformed
from .tensors import squared

SQUARINGS = 32


def largest_eigenvalue(matrix: Tensor) -> Tensor:
    """Of positive semidefinite matrices, with a last axis of size 1.

    It is expanded to second order, as eigh's own second derivative is NaN at repeated values.
    """
    if exporting_to_onnx():
        return _by_squaring(matrix)
    values, vectors = torch.linalg.eigh(torch.where(matrix.isfinite(), matrix.detach(), 0))
    change = (vectors.mH @ (matrix - matrix.detach()) @ vectors[..., -1:]).squeeze(-1)
    top = values[..., -1:]
    gaps = torch.where(top - values > 1e-9 * top, top - values, torch.inf)
    return top + change[..., -1:].real + (squared(change) / gaps).sum(-1, keepdim=True)


def spectral_norm(matrix: Tensor) -> Tensor:
    """The largest singular value; NaN for a matrix that is not finite, where the SVD raises."""
    if exporting_to_onnx():
        tall = matrix if matrix.shape[-2] >= matrix.shape[-1] else matrix.mT
        return _by_squaring(tall.mT @ tall)[..., 0].sqrt()
    finite = matrix.isfinite()
    matrix = torch.where(finite, matrix, 0)
    norm = torch.linalg.svdvals(matrix.detach())[..., 0]
    if transformed() or (matrix.requires_grad and torch.is_grad_enabled()):
        tall = matrix if matrix.shape[-2] >= matrix.shape[-1] else matrix.mH
        tall = tall / (norm + (norm == 0))[..., None, None]
        ratio = (largest_eigenvalue(tall.mH @ tall)[..., 0] + (norm == 0)).sqrt()
        norm = norm + norm * (ratio - ratio.detach())
    return torch.where(finite.flatten(-2).all(-1), norm, math.nan)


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


def _by_squaring(matrix: Tensor) -> Tensor:
    """trace(Aᵖ)^(1/p), which is an upper bound, and within a factor n^(1/p) of the eigenvalue."""
    logarithm = 0.0 * matrix[..., :1, :1]
    for k in range(SQUARINGS):
        size = matrix.square().sum((-2, -1), keepdim=True).sqrt() + 1e-36
        logarithm, matrix = logarithm + size.log() / 2**k, matrix / size
        matrix = matrix @ matrix
    return logarithm.exp()[..., 0]
