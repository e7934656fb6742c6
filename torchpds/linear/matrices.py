"""Dense and sparse matrices, acting on the last axis."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from .._support.checks import Scalar, count, floating, require, warn
from .._support.holder import from_digits, register_value, remember, to_digits
from .._support.migration import StateDict, upgrade_state_dict
from .._support.reuse import reused_with
from .._support.spectral import spectral_norm
from .._support.tensors import in_float64, levelled, root
from .base import Band, Linear, promoted


def multiply(matrix: Tensor, x: Tensor) -> Tensor:
    """matrix·x along the last axis, with one matrix or one a sample."""
    _check_fit(matrix.shape, x)
    matrix, x = promoted(matrix, x)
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


class Matrix(Linear):
    """L x = A x along the last axis. A is m × n, dense or sparse, or dense and batch × m × n.

    A dense norm is exact. A sparse one is the root of the largest row sum of |A|ᵀ|A| or of
    |A||A|ᵀ, whichever is less.

    Args:
        learn: make a copy of A a parameter. A sparse one learns its values, and keeps its pattern.
    """

    supports_complex = keeps_precision = True
    matrix: Tensor
    entries: Tensor

    def __init__(self, A: Tensor, learn: bool = False) -> None:
        super().__init__()
        self.shape, self.sparse = tuple(floating(A, "A", True).shape), A.layout != torch.strided
        if A.ndim != 2 and (self.sparse or A.ndim != 3):
            raise ValueError(f"A must be m × n, or dense and batch × m × n, not {self.shape}.")
        if self.sparse and (learn or not isinstance(A, nn.Parameter)):
            A = A.to_sparse_coo().coalesce()
            self.register_buffer("entries", A.indices().clone(), False)  # a view would stay sparse
            A = A.values().clone()
        held = nn.Parameter(A.detach().clone()) if learn else A
        register_value(self, "matrix", held, allow_complex=True)
        if learn:
            remember(self, copy=True)

    def _triplets(self) -> tuple[Tensor, Tensor, Tensor]:
        if self.matrix.layout == torch.strided:
            return self.entries[0], self.entries[1], self.matrix
        matrix = self.matrix.to_sparse_coo().coalesce()
        return matrix.indices()[0], matrix.indices()[1], matrix.values()

    def multiply(self, x: Tensor) -> Tensor:
        if not self.sparse:
            return multiply(self.matrix, x)
        return _scatter(*self._triplets(), self.shape, x)

    def transpose(self, y: Tensor) -> Tensor:
        if not self.sparse:
            return multiply(self.matrix.mH, y)
        row, column, values = self._triplets()
        return _scatter(column, row, values.conj(), self.shape[::-1], y)

    def bound(self, x: Tensor) -> Scalar:
        if not self.sparse:
            return in_float64(reused_with(_exact_norm, self.matrix), x)
        row, column, values = self._triplets()
        (values, peak), sums = levelled(in_float64(values, x).abs()), []
        row, column = row.to(values.device), column.to(values.device)
        for i, j, shape in [(row, column, self.shape), (column, row, self.shape[::-1])]:
            inner = _scatter(i, j, values, shape, values.new_ones(shape[1]))
            sums.append(
                torch.constant_pad_nd(_scatter(j, i, values, shape[::-1], inner), [0, 1]).max()
            )
        return peak * root(torch.minimum(*sums))

    def as_matrix(self) -> Tensor | None:
        return None if self.sparse else self.matrix

    def band(self, x: Tensor) -> Band | None:
        return Band(-1, 1 - self.shape[-2], self.shape[-1] - 1)

    def magnitudes(self, x: Tensor) -> Linear | None:
        if not self.sparse:
            return None
        row, column, values = self._triplets()
        return _Entries(row, column, values.abs(), self.shape)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        entries = self._buffers.get("entries")
        super()._apply(fn, recurse)
        if entries is not None and self.entries.dtype != entries.dtype:  # .type() casts integers
            self.entries = entries.to(self.entries.device)
        return self

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if "entries" in self._buffers:
            destination[prefix + "pattern"] = to_digits(self.entries, max(self.shape))

    def _load_from_state_dict(self, state_dict: StateDict, prefix: str, *args: Any) -> None:
        upgrade_state_dict(self, state_dict, prefix)
        pattern = state_dict.pop(prefix + "pattern", None) if "entries" in self._buffers else None
        if pattern is not None and not pattern.is_meta:
            saved = from_digits(pattern)
            if saved.shape != self.entries.shape or (saved < 0).any():
                raise RuntimeError(
                    f"{prefix}pattern does not fit this sparse matrix; load a state whose matrix "
                    "has as many entries, and average only those with one pattern."
                )
            self.entries = saved.to(saved.device if self.entries.is_meta else self.entries.device)
        super()._load_from_state_dict(state_dict, prefix, *args)

    def extra_repr(self) -> str:
        return f"shape={self.shape}, sparse={self.sparse}"


class _Entries(Linear):
    """A sparse matrix that serves one call."""

    def __init__(self, row: Tensor, column: Tensor, values: Tensor, shape: Sequence[int]) -> None:
        super().__init__()
        self.row, self.column, self.values, self.shape = row, column, values, shape

    def multiply(self, x: Tensor) -> Tensor:
        return _scatter(self.row, self.column, self.values, self.shape, x)

    def transpose(self, y: Tensor) -> Tensor:
        return _scatter(self.column, self.row, self.values, self.shape[::-1], y)


def _exact_norm(matrix: Tensor) -> Tensor:
    return spectral_norm(in_float64(matrix, matrix))


def _scatter(
    row: Tensor, column: Tensor, values: Tensor, shape: Sequence[int], x: Tensor
) -> Tensor:
    _check_fit(shape, x)
    values, x = promoted(values, x)
    terms = values * x.index_select(-1, column)
    return x.new_zeros(*x.shape[:-1], shape[0]).scatter_add(-1, row.expand_as(terms), terms)


class Incidence(Matrix):
    """(L x)ₑ = xⱼ − xᵢ for each edge e = (i, j) of a graph whose nodes run along the last axis.

    The norm is at most the root of the largest degree(i) + degree(j).
    """

    def __init__(self, edges: Tensor | Sequence[tuple[int, int]], nodes: int) -> None:
        super(Matrix, self).__init__()
        if isinstance(edges, Tensor) and edges.shape == (2, 2):
            warn(
                "Incidence reads each row of edges as an edge, where an edge_index has them in "
                "columns. Give edge_index.T, as a list to silence this."
            )
        edges = edges if isinstance(edges, Tensor) else torch.tensor(edges, device=_with_values())
        if edges.ndim != 2 or edges.shape[1] != 2 or edges.is_floating_point():
            raise ValueError(
                f"edges must be pairs of integers, not shape {tuple(edges.shape)}; for PyTorch "
                "Geometric's edge_index, give edge_index.T, or use GraphDenoiser."
            )
        self.shape, self.sparse = (len(edges), count(nodes, "nodes")), True
        require((edges >= 0) & (edges < nodes), "edges must join nodes from 0 to nodes − 1.")
        row = torch.arange(len(edges), device=edges.device).repeat_interleave(2)
        self.register_buffer("entries", torch.stack([row, edges.flatten()]), False)
        register_value(
            self, "matrix", torch.tensor([-1.0, 1.0], device=edges.device).repeat(len(edges))
        )

    def band(self, x: Tensor) -> None:
        return None


def _with_values() -> torch.device:
    """The default device, unless that is "meta", where a list would lose its values."""
    device = torch.empty(0).device
    return torch.device("cpu") if device.type == "meta" else device
