"""The resolvents of a monotone matrix, and of a quadratic function."""

import torch
from torch import Tensor

from .._support.checks import Scalar, first_failure, floating, guarded, refuse_onnx
from .._support.holder import register_value
from .._support.tensors import broadcastable, in_float64, matched, tensor, widened
from ..linear.matrices import multiply
from .base import Prox, Units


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
        return _resolved(self.matrix.to(v), v, step)


class Quadratic(Prox):
    """f(x) = ½xᵀPx + qᵀx, along the last axis. A layer with no scheme minimises it exactly.

    Args:
        P: n × n, or batch × n × n. Only its symmetric part counts, which must be positive
            semidefinite.
        q: broadcasts against x.
    """

    keeps_precision = True
    P: Tensor
    q: Scalar

    def __init__(self, P: Tensor, q: Scalar = 0.0) -> None:
        super().__init__()
        if floating(P, "P").ndim not in (2, 3) or P.shape[-1] != P.shape[-2]:
            raise ValueError(
                f"P must be n × n or batch × n × n, not {tuple(P.shape)}; for a diagonal one, use "
                "torch.diag_embed."
            )
        convex = _is_semidefinite(P)
        message = "P is not positive semidefinite, so f is not convex; build P as Aᵀ A."
        detail = (lambda: first_failure(convex)) if P.ndim == 3 else None
        register_value(self, "P", guarded(P, convex, message, detail))
        register_value(self, "q", q)

    def resolve(self, v: Tensor, step: Scalar) -> Tensor:
        refuse_onnx("Quadratic", "it inverts a matrix")
        x = in_float64(v, v)
        x = x - tensor(step, x) * tensor(broadcastable(self.q, "q", v), x)
        return matched(_resolved(hessian_of(self, x), x, step), v)

    def penalty(self, x: Tensor) -> Tensor:
        return x * (multiply(hessian_of(self, x), x) / 2 + broadcastable(self.q, "q", x))

    def units(self, x: Tensor) -> Units:
        diagonal = multiply(torch.diag_embed(hessian_of(self, x).diagonal(0, -2, -1)), 1 + 0 * x)
        return Units(slope=broadcastable(self.q, "q", x), curvature=diagonal)


def hessian_of(term: Quadratic, like: Tensor) -> Tensor:
    P = term.P.to(like)
    return P / 2 + P.mT / 2


def _is_semidefinite(P: Tensor) -> Tensor:
    """But for the rounding of its entries, whatever the units of the unknowns."""
    slack = 8 * P.shape[-1] * max(torch.finfo(P.dtype).eps, torch.finfo(torch.float32).eps)
    P = in_float64(P.detach(), P)
    P = torch.where(P.isfinite().all((-2, -1), True), P, 0)
    diagonal = P.diagonal(0, -2, -1).abs()
    floor = torch.finfo(P.dtype).eps * diagonal.sum(-1, True) + torch.finfo(P.dtype).tiny ** 0.5
    return torch.linalg.cholesky_ex(P + P.mT + torch.diag_embed(slack * diagonal + floor)).info == 0


def _resolved(matrix: Tensor, v: Tensor, step: Scalar) -> Tensor:
    step = tensor(broadcastable(step, "step", v, [*v.shape[:1], *[1] * (v.ndim - 1)]), v)
    scaled = (step.reshape(-1, 1, 1) if step.ndim else step) * matrix
    identity = torch.eye(matrix.shape[-1], dtype=v.dtype, device=v.device)
    return multiply(torch.linalg.inv_ex(identity + scaled).inverse, v)
