"""The resolvent of a monotone matrix."""

import torch
from torch import Tensor

from .._support.checks import Scalar, floating, guarded, refuse_onnx
from .._support.holder import register_value
from .._support.tensors import broadcastable, tensor, widened
from ..linear.matrices import multiply
from .base import Prox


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
        matrix = guarded(
            matrix,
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
