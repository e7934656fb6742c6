"""The projection onto the solutions of linear equations."""

import torch
from torch import Tensor

from .._support.checks import (
    Scalar,
    first_failure,
    floating,
    refuse_onnx,
    require,
    tracing,
    transformed,
)
from .._support.holder import register_value
from .._support.once import once
from .._support.reuse import Reused, reused_with
from .._support.tensors import (
    broadcastable,
    in_float64,
    matched,
    real_dtype,
    widened,
)
from ..linear.matrices import multiply
from .lengths import length
from .sets import ConvexSet


class Affine(ConvexSet):
    """The set matrix·x = target, along the last axis.

    Rows may depend on each other, and have any scale. Equations that contradict each other are
    refused.
    """

    supports_complex = keeps_precision = True

    matrix: Tensor
    target: Scalar

    def __init__(self, matrix: Tensor, target: Scalar = 0.0) -> None:
        super().__init__()
        register_value(self, "matrix", floating(matrix, "matrix", True), allow_complex=True)
        register_value(self, "target", target, allow_complex=True)
        if matrix.ndim not in (2, 3):
            raise ValueError(
                f"matrix must be m × n or batch × m × n, not {tuple(matrix.shape)}; for one "
                "equation, use matrix[None]."
            )
        self._reused: Reused[Tensor] = Reused()
        if not tracing():
            self._check_consistent()

    def resolve(self, v: Tensor, step: Scalar) -> Tensor:
        refuse_onnx("Affine", "it inverts a matrix")
        matrix, x = in_float64(self.matrix, v), in_float64(v, v)
        if not v.is_complex() and (
            matrix.is_complex() or torch.as_tensor(self.target).is_complex()
        ):
            raise TypeError("Affine has complex equations, so v must be complex too; convert it.")
        image = multiply(matrix, x)
        excess = image - broadcastable(self.target, "target", image)
        if transformed() or (matrix.requires_grad and torch.is_grad_enabled()) or tracing():
            inverse = once(self, _pseudoinverse, self.matrix)
        else:
            inverse = self._reused(lambda _: self._constant_inverse(), self.matrix)
        return matched(x - multiply(inverse, excess), v)

    @torch.no_grad()
    def _constant_inverse(self) -> Tensor:
        return reused_with(_pseudoinverse, self.matrix)

    @torch.no_grad()
    def _check_consistent(self) -> None:
        matrix, target = (in_float64(v, self.matrix) for v in (self.matrix, self.target))
        if target.is_meta or matrix.is_meta:
            return
        target = torch.atleast_2d(target)
        batch = len(matrix) if matrix.ndim == 3 and len(target) == 1 else len(target)
        shape = (batch, *target.shape[1:-1], matrix.shape[-2])
        if target.shape[-1] not in (1, shape[-1]) or (
            matrix.ndim == 3 and len(matrix) not in (1, batch)
        ):
            return  # the first call explains the shapes
        target, lengths = target.expand(shape), _row_lengths(matrix)
        x = multiply(self._constant_inverse(), target)
        excess = multiply(torch.diag_embed(1 / lengths[..., 0]), multiply(matrix, x) - target)
        given = [v for v in (self.matrix, self.target) if isinstance(v, Tensor)]
        double = all(real_dtype(v) == torch.float64 for v in given)
        met = ~(excess.norm(dim=-1) > (1e-8 if double else 3e-5) * x.norm(dim=-1))
        require(
            met,
            "The equations matrix·x = target contradict each other, so no x meets them; correct "
            "them, or fit them with LeastSquares.",
            (lambda: first_failure(met)) if batch > 1 else None,
        )


def _pseudoinverse(given: Tensor) -> Tensor:
    """In float64. With rows of unit length, only the rounding of the entries limits the rank."""
    matrix = in_float64(given, given)
    matrix = torch.where(matrix.isfinite(), matrix, 0)
    lengths = _row_lengths(matrix.detach())
    rounding = 4 * torch.finfo(real_dtype(widened(given))).eps
    cutoff = max(rounding, max(matrix.shape[-2:]) * torch.finfo(torch.float64).eps)
    return torch.linalg.pinv(matrix / lengths, rtol=cutoff) / lengths.mT


def _row_lengths(matrix: Tensor) -> Tensor:
    lengths = length(matrix, [-1])
    return lengths + (lengths == 0)
