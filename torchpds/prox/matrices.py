"""Resolvents that need a matrix factorisation."""

from typing import Any

import torch
from torch import Tensor

from .._support.checks import Scalar, floating, refuse_onnx, require
from .._support.holder import register_value
from .._support.tensors import broadcastable, tensor, widened
from ..linear.matrices import multiply
from .base import Prox, Weighted


class MonotoneLinear(Prox):
    """A x = matrix·x along the last axis, where matrix + matrixᵀ ⪰ 0.

    The resolvent is (I + step·matrix)⁻¹v. Unless the matrix is symmetric, A is no gradient, so
    there is no `.value`.
    """

    keeps_precision = True
    matrix: Tensor

    def __init__(self, matrix: Tensor) -> None:
        super().__init__()
        fixed = widened(floating(matrix, "matrix")).detach().nan_to_num(0, 0, 0)
        if fixed.ndim not in (2, 3) or fixed.shape[-1] != fixed.shape[-2]:
            raise ValueError(f"matrix must be square, not shape {tuple(fixed.shape)}.")
        least = torch.linalg.eigvalsh(fixed + fixed.mT)[..., 0]
        require(
            least >= -1e-5 * torch.linalg.matrix_norm(fixed),
            "matrix is not monotone; matrix + matrixᵀ must be positive semidefinite.",
        )
        register_value(self, "matrix", matrix)

    def resolve(self, v: Tensor, step: Scalar) -> Tensor:
        refuse_onnx("MonotoneLinear", "it inverts a matrix")
        matrix = self.matrix.to(v)
        step = tensor(broadcastable(step, "step", v, [*v.shape[:1], *[1] * (v.ndim - 1)]), v)
        scaled = (step.reshape(-1, 1, 1) if step.ndim else step) * matrix
        identity = torch.eye(matrix.shape[-1], dtype=v.dtype, device=v.device)
        return multiply(torch.linalg.inv_ex(identity + scaled).inverse, v)


class Nuclear(Weighted):
    """f(X) = weight·Σ singular values of X, over the last two axes."""

    keeps_precision = True

    def resolve(self, v: Tensor, step: Scalar) -> Tensor:
        refuse_onnx("Nuclear", "it needs a singular value decomposition")
        poison = _poison(v)
        threshold = tensor(broadcastable(step, "step", poison) * self.strength(poison), v) + poison
        return _Threshold.apply(v.nan_to_num(0, 0, 0), threshold)

    def penalty(self, x: Tensor) -> Tensor:
        poison = _poison(x)
        values = torch.linalg.svdvals(x.nan_to_num(0, 0, 0)).unsqueeze(-2)
        return self.strength(poison) * (values + poison)


def _poison(v: Tensor) -> Tensor:
    """NaN for each matrix that is not finite, on which the SVD would raise; else 0."""
    if v.ndim < 3:
        raise ValueError(f"Nuclear needs shape (batch, ..., rows, columns), not {tuple(v.shape)}.")
    return (0 * v.detach()).sum((-2, -1), keepdim=True)


class _Threshold(torch.autograd.Function):
    """Shrinks singular values. Its divided differences stay finite where the SVD's do not."""

    generate_vmap_rule = True

    @staticmethod
    def forward(v: Tensor, threshold: Tensor) -> Tensor:
        left, values, right = torch.linalg.svd(v, full_matrices=False)
        return left * (values.unsqueeze(-2) - threshold).relu() @ right

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor], output: Tensor) -> None:
        ctx.save_for_backward(*inputs)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor]:
        v, threshold = ctx.saved_tensors
        left, values, right = torch.linalg.svd(v, full_matrices=False)
        values = values.unsqueeze(-2)
        kept, shrunk = (values >= threshold).to(v.dtype), (values - threshold).relu()

        def quotient(top: Tensor, bottom: Tensor, undefined: Tensor) -> Tensor:
            return torch.where(undefined, kept, top / torch.where(undefined, 1, bottom))

        minus = quotient(shrunk - shrunk.mT, values - values.mT, kept == kept.mT)
        plus = quotient(shrunk + shrunk.mT, values + values.mT, values + values.mT == 0)
        ratio = quotient(shrunk, values, values == 0)
        core = left.mT @ gradient @ right.mT
        inside = (minus * (core + core.mT) + plus * (core - core.mT)) / 2
        result = left @ (inside - (ratio + ratio.mT) * core) @ right
        result = result + (gradient @ right.mT * ratio) @ right + left * ratio @ left.mT @ gradient
        diagonal = core.diagonal(dim1=-2, dim2=-1).unsqueeze(-2)
        return result, -(diagonal * kept * (values > 0)).sum(-1, keepdim=True)
