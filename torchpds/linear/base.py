"""The contract of a linear operator, and the simplest operators."""

from typing import Protocol

import torch
from torch import Tensor

from .._support.checks import Scalar, operand
from .._support.holder import register_value
from .._support.tensors import (
    broadcastable,
    full_precision,
    keeping_dtype,
    matched,
    rows,
    squared,
    tensor,
    widened,
)
from .._support.terms import Term, offers


class LinearLike(Protocol):
    """What a linear operator must offer. An object of any class will do."""

    def __call__(self, x: Tensor, /) -> Tensor: ...

    def adjoint(self, y: Tensor, /) -> Tensor: ...

    def norm(self, x: Tensor, /) -> Scalar: ...


class Linear(Term):
    """A linear map on each sample. A subclass writes `multiply`, `transpose` and `bound`.

    If it sets `supports_complex = True`, `transpose` must conjugate. It sets `entrywise = True` if
    it multiplies each entry by a factor, and may write `least_squares` or `as_matrix`.
    """

    entrywise = False
    shortcuts = (*Term.shortcuts, "entrywise", "least_squares", "as_matrix")

    def forward(self, x: Tensor) -> Tensor:
        """L x."""
        return keeping_dtype(self.multiply, operand(x, "x", self), "x")

    def adjoint(self, y: Tensor) -> Tensor:
        """L* y."""
        return keeping_dtype(self.transpose, operand(y, "y", self), "y")

    def norm(self, x: Tensor) -> Tensor:
        """An upper bound on the norm for inputs shaped like x: one, or one for each sample."""
        return rounded_up(full_precision(self.bound, operand(x, "x", self), "x"), x)

    def multiply(self, x: Tensor) -> Tensor:
        raise NotImplementedError(f"{type(self).__name__} must define multiply(x).")

    def transpose(self, y: Tensor) -> Tensor:
        raise NotImplementedError(f"{type(self).__name__} must define transpose(y).")

    def bound(self, x: Tensor) -> Scalar:
        raise NotImplementedError(f"{type(self).__name__} must define bound(x).")

    def transpose_at(self, y: Tensor, x: Tensor) -> Tensor:
        """L* y, for an operator that needs to know that only one of x and y is complex."""
        return self.adjoint(y)

    def least_squares(
        self, v: Tensor, target: Scalar, weight: Scalar, step: Scalar
    ) -> Tensor | None:
        """argminₓ step·½Σ weight·|L x − target|² + ½‖x − v‖² in closed form, or None if unknown."""
        if not self.entrywise:
            return None
        gain = weight * squared(self(torch.ones_like(v)))
        return v + step * adjoint_at(self, weight * (target - self(v)), v) / (1 + step * gain)

    def as_matrix(self) -> Tensor | None:
        """The dense matrix by which it multiplies the last axis, if it is one, for factorising."""
        return None


def adjoint_at(operator: LinearLike, y: Tensor, x: Tensor) -> Tensor:
    """L* y, in the space that x lies in. For a real unknown, that is the real part."""
    if not isinstance(y, Tensor):  # it is spread over processes
        return operator.adjoint(y)
    if y.is_complex() != x.is_complex() and isinstance(operator, Linear):
        result = operator.transpose_at(y, x)
    else:
        result = operator.adjoint(y)
    return result.real if result.is_complex() and not x.is_complex() else result


def is_entrywise(operator: LinearLike | None) -> bool:
    return operator is None or (isinstance(operator, Linear) and operator.entrywise)


def promoted(coefficients: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
    """Both in the precision of x, and both complex if either is."""
    coefficients = matched(coefficients, x)
    if coefficients.dtype == x.dtype:
        return coefficients, x
    dtype = x.dtype if x.is_complex() else coefficients.dtype
    return coefficients.to(dtype), x.to(dtype)


def rounded_up(bound: Scalar, like: Tensor) -> Tensor:
    """A bound as a tensor, where rounding to its dtype cannot have made it too small."""
    like = widened(like)
    return tensor(bound * (1 + 2 * torch.finfo(like.dtype).eps), like)


def largest(values: Scalar, like: Tensor) -> Scalar:
    """The largest of the values that broadcast onto each sample of `like`. None is negative."""
    if not isinstance(values, Tensor):
        return values
    table = rows(values) if values.ndim == like.ndim else values.reshape(1, -1)
    # Zeros tie for the largest by accident, so relu gives them no gradient.
    return table.amax(1).squeeze(0).relu() if table.shape[1] else 0.0


class Identity(Linear):
    """L x = x."""

    supports_complex = keeps_precision = entrywise = True

    def multiply(self, x: Tensor) -> Tensor:
        return x

    def transpose(self, y: Tensor) -> Tensor:
        return y

    def bound(self, x: Tensor) -> Scalar:
        return 1.0


class Diagonal(Linear):
    """L x = diagonal·x, entry by entry, with norm max|diagonal|."""

    supports_complex = keeps_precision = entrywise = True
    diagonal: Scalar

    def __init__(self, diagonal: Scalar) -> None:
        super().__init__()
        register_value(self, "diagonal", diagonal, allow_complex=True)

    def multiply(self, x: Tensor) -> Tensor:
        return broadcastable(self.diagonal, "diagonal", x) * x

    def transpose(self, y: Tensor) -> Tensor:
        diagonal = broadcastable(self.diagonal, "diagonal", y)
        return (diagonal.conj() if isinstance(diagonal, Tensor) else diagonal) * y

    def bound(self, x: Tensor) -> Scalar:
        return largest(tensor(broadcastable(self.diagonal, "diagonal", x), x).abs(), x)


class Compose(Linear):
    """L x = outer(inner(x)), bounded by the product of their norms."""

    supports_complex = keeps_precision = True

    @property
    def entrywise(self) -> bool:  # type: ignore[override]
        return is_entrywise(self.outer) and is_entrywise(self.inner)

    def __init__(self, outer: LinearLike, inner: LinearLike) -> None:
        super().__init__()
        self.outer, self.inner = operator(outer, "outer"), operator(inner, "inner")

    def parts(self) -> list[object]:
        return [self.outer, self.inner]

    def multiply(self, x: Tensor) -> Tensor:
        return self.outer(self.inner(x))

    def transpose(self, y: Tensor) -> Tensor:
        return self.inner.adjoint(self.outer.adjoint(y))

    def transpose_at(self, y: Tensor, x: Tensor) -> Tensor:
        return adjoint_at(self.inner, adjoint_at(self.outer, y, self.inner(x.detach())), x)

    def bound(self, x: Tensor) -> Scalar:
        return self.outer.norm(self.inner(x)) * self.inner.norm(x)


def operator(value: LinearLike, name: str) -> LinearLike:
    if not offers(value, "adjoint", "norm"):
        raise TypeError(
            f"{name} must be a linear operator, not {type(value).__name__}; wrap a tensor in "
            "linear.Matrix, or a function in linear.Function."
        )
    return value
