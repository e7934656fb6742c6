"""Dense and sparse matrices, acting on the last axis."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from .._checks import Scalar, count, floating, require
from .._weights import register_value
from .base import Linear


def multiply(matrix: Tensor, x: Tensor) -> Tensor:
    """matrix·x along the last axis, with one matrix or one a sample."""
    _check_fit(matrix.shape, x)
    if matrix.ndim == 2:
        return x @ matrix.mT
    stacked = x.reshape(x.shape[0], math.prod(x.shape[1:-1]), x.shape[-1])
    return (stacked @ matrix.mT).reshape(*x.shape[:-1], matrix.shape[-2])


def _check_fit(shape: Sequence[int], x: Tensor) -> None:
    batched = len(shape) == 3 and x.ndim > 1 and (shape[0] == 1 or shape[0] == x.shape[0])
    if not (len(shape) == 2 or batched) or x.ndim == 0 or shape[-1] != x.shape[-1]:
        raise ValueError(
            f"A matrix of shape {tuple(shape)} cannot multiply x of shape {tuple(x.shape)}; it "
            "needs a column for each entry of x's last axis, and optionally a batch axis."
        )


def spectral_norm(matrix: Tensor) -> Tensor:
    """The largest singular value; NaN for a matrix that is not finite, where the SVD raises."""
    finite = matrix.isfinite()
    norm = torch.linalg.svdvals(torch.where(finite, matrix, 0))[..., 0]
    return torch.where(finite.flatten(-2).all(-1), norm, math.nan)


class Matrix(Linear):
    """L x = A x along the last axis. A is m × n, dense or sparse, or dense and batch × m × n.

    A dense norm is exact. A sparse one is the root of the largest row sum of |A|ᵀ|A| or of
    |A||A|ᵀ, whichever is less.
    """

    matrix: Tensor
    entries: Tensor

    def __init__(self, A: Tensor) -> None:
        super().__init__()
        self.shape, self.sparse = tuple(floating(A, "A").shape), A.layout != torch.strided
        if A.ndim != 2 and (self.sparse or A.ndim != 3):
            raise ValueError(f"A must be m × n, or dense and batch × m × n, not {self.shape}.")
        if self.sparse and not isinstance(A, nn.Parameter):
            A = A.to_sparse_coo().coalesce()
            self.register_buffer("entries", A.indices().clone())  # views would stay sparse
            A = A.values().clone()
        register_value(self, "matrix", A)

    def _triplets(self, like: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        if self.matrix.layout == torch.strided:
            return self.entries[0], self.entries[1], self.matrix.to(like)
        matrix = self.matrix.to_sparse_coo().coalesce()
        return matrix.indices()[0], matrix.indices()[1], matrix.values().to(like)

    def multiply(self, x: Tensor) -> Tensor:
        if not self.sparse:
            return multiply(self.matrix.to(x), x)
        return _scatter(*self._triplets(x), self.shape, x)

    def transpose(self, y: Tensor) -> Tensor:
        if not self.sparse:
            return multiply(self.matrix.to(y).mT, y)
        row, column, values = self._triplets(y)
        return _scatter(column, row, values, self.shape[::-1], y)

    def bound(self, x: Tensor) -> Scalar:
        if not self.sparse:
            return spectral_norm(self.matrix.to(x.device, torch.float64))
        row, column, values = self._triplets(x)
        values, sums = values.abs().double(), []
        for i, j, shape in [(row, column, self.shape), (column, row, self.shape[::-1])]:
            inner = _scatter(i, j, values, shape, values.new_ones(shape[1]))
            sums.append(_scatter(j, i, values, shape[::-1], inner).amax())
        square = torch.minimum(*sums)
        return (square + (square == 0)).sqrt() * (square != 0)

    def extra_repr(self) -> str:
        return f"shape={self.shape}, sparse={self.sparse}"


def _scatter(
    row: Tensor, column: Tensor, values: Tensor, shape: Sequence[int], x: Tensor
) -> Tensor:
    _check_fit(shape, x)
    return x.new_zeros(*x.shape[:-1], shape[0]).index_add(-1, row, values * x[..., column])


class Incidence(Matrix):
    """(L x)ₑ = xⱼ − xᵢ for each edge e = (i, j) of a graph whose nodes run along the last axis.

    The norm is at most the root of the largest degree(i) + degree(j).
    """

    def __init__(self, edges: Tensor | Sequence[tuple[int, int]], nodes: int) -> None:
        Linear.__init__(self)
        edges = torch.as_tensor(edges)
        if edges.ndim != 2 or edges.shape[1] != 2 or edges.is_floating_point():
            raise ValueError(f"edges must be pairs of integers, not shape {tuple(edges.shape)}.")
        self.shape, self.sparse = (len(edges), count(nodes, "nodes")), True
        require((edges >= 0) & (edges < nodes), "edges must join nodes from 0 to nodes − 1.")
        row = torch.arange(len(edges), device=edges.device).repeat_interleave(2)
        self.register_buffer("entries", torch.stack([row, edges.flatten()]))
        register_value(
            self, "matrix", torch.tensor([-1.0, 1.0], device=edges.device).repeat(len(edges))
        )
