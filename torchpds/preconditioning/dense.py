"""Solves with a dense inner product, in float64: the rows' steps span too many digits for less."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._support.checks import exporting_to_onnx, tracing, transformed
from .._support.tensors import in_float64, matched
from ..core.iteration import Inverse
from .forms import Form
from .rows import gram, times

RIDGE = 1e-13  # times the diagonal, which keeps the factorisation's own rounding harmless


def dense_inverse(
    form: Form,
    table: Tensor | None,
    diagonal: Tensor,
    terms: Sequence[tuple[Tensor, Tensor]],
    fuse: bool,
) -> Inverse:
    """Of table + diagonal + Σ Aᵀ·diag(steps)·A, over the `terms` (A, steps).

    Without `fuse` it uses only PyTorch's own operations, which a compiled iteration needs.
    """
    diagonal = in_float64(form.lines(diagonal), diagonal)
    parts = (diagonal, table, *(v for term in terms for v in term))
    lean = fuse and torch.is_grad_enabled() and not tracing() and not transformed()
    with torch.set_grad_enabled(torch.is_grad_enabled() and not lean):
        first, *others = [gram(*term) for term in terms] + ([] if table is None else [table])
        matrix = sum(others, first)
        eye = torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
        own = diagonal.add(matrix.diagonal(0, -2, -1), alpha=RIDGE)
        matrix = matrix.addcmul(eye, own[..., None])
        if exporting_to_onnx():
            return Inverted(form, inverted(matrix)).solve
        factor, failure = torch.linalg.cholesky_ex(matrix)
    return Cholesky(form, factor, failure[..., None] != 0, parts if lean else ()).solve


class Inverted(NamedTuple):
    form: Form
    matrix: Tensor

    def solve(self, force: Tensor) -> Tensor:
        lines = times(self.matrix, in_float64(self.form.lines(force), force))
        return self.form.shaped(matched(lines, force), force)


class Cholesky(NamedTuple):
    """With `parts`, the factor is a constant, and gradients go straight to what it was made of."""

    form: Form
    factor: Tensor
    failed: Tensor
    parts: Sequence[Tensor | None]

    def solve(self, force: Tensor) -> Tensor:
        v = in_float64(self.form.lines(force), force)
        v = _Solve.apply(self.factor, v, *self.parts) if self.parts else _solution(self.factor, v)
        return self.form.shaped(matched(v.masked_fill(self.failed, torch.nan), force), force)


def _solution(factor: Tensor, right: Tensor) -> Tensor:
    v = torch.linalg.solve_triangular(factor, right[..., None], upper=False)
    return torch.linalg.solve_triangular(factor.mT, v, upper=True)[..., 0]


class _Solve(torch.autograd.Function):
    """Autograd would go back through the factorisation, with several matrices for each sample."""

    generate_vmap_rule = True

    @staticmethod
    def forward(factor: Tensor, right: Tensor, *parts: Tensor | None) -> Tensor:
        return _solution(factor, right)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        ctx.save_for_backward(inputs[0], output, *inputs[2:])

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        factor, u, *parts = ctx.saved_tensors
        v, (_, _, _, of_table, *wanted) = (
            _Solve.apply(factor, gradient, *parts),
            ctx.needs_input_grad,
        )
        results = [None, v, -u * v, -_outer(u, v, parts[1]) if of_table else None]
        for A, steps, of_matrix in zip(parts[2::2], parts[3::2], wanted[::2]):
            Au, Av = times(A, u), times(A, v)
            pulls = -_outer(steps * Au, v, A) - _outer(steps * Av, u, A) if of_matrix else None
            results += [pulls, -Au * Av]
        return tuple(results)


def _outer(a: Tensor, b: Tensor, like: Tensor) -> Tensor:
    """Each line's a·bᵀ, summed if all lines share the matrix."""
    if like.ndim == 2:
        return a.reshape(-1, a.shape[-1]).mT @ b.reshape(-1, b.shape[-1])
    return a[..., None] * b[..., None, :]


def inverted(matrix: Tensor) -> Tensor:
    """Of positive definite matrices. ONNX has no factorisation, so it gets Gauss–Jordan."""
    n = int(matrix.shape[-1])
    if n == 1:
        return 1 / matrix
    if not exporting_to_onnx():
        return torch.linalg.inv_ex(matrix).inverse
    for k, unit in enumerate(torch.eye(n, dtype=matrix.dtype, device=matrix.device)):
        column = matrix[..., k]
        rest, pivot = 1 - unit, column[..., k : k + 1]
        swept = column * rest - unit
        matrix = matrix * rest * rest[:, None] - swept[..., None] * (swept / pivot)[..., None, :]
    return -matrix
