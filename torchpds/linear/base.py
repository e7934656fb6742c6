"""What every linear operator shares, and the simplest ones."""

import torch
from torch import Tensor, nn

from .._checks import Scalar, broadcastable, full_precision, keeping_dtype, rows, tensor, widened
from .._weights import register_value


class Linear(nn.Module):
    """A linear map on each sample. A subclass writes `multiply`, `transpose` and `bound`."""

    def forward(self, x: Tensor) -> Tensor:
        return keeping_dtype(self.multiply, x, "x")

    def adjoint(self, y: Tensor) -> Tensor:
        return keeping_dtype(self.transpose, y, "y")

    def norm(self, x: Tensor) -> Tensor:
        """An upper bound on the norm for inputs shaped like x: one, or one for each sample."""
        return rounded_up(full_precision(self.bound, x, "x"), x)

    def multiply(self, x: Tensor) -> Tensor:
        raise NotImplementedError(f"{type(self).__name__} must define multiply(x).")

    def transpose(self, y: Tensor) -> Tensor:
        raise NotImplementedError(f"{type(self).__name__} must define transpose(y).")

    def bound(self, x: Tensor) -> Scalar:
        raise NotImplementedError(f"{type(self).__name__} must define bound(x).")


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

    def multiply(self, x: Tensor) -> Tensor:
        return x

    def transpose(self, y: Tensor) -> Tensor:
        return y

    def bound(self, x: Tensor) -> Scalar:
        return 1.0


class Diagonal(Linear):
    """L x = diagonal·x, entry by entry, with norm max|diagonal|."""

    diagonal: Scalar

    def __init__(self, diagonal: Scalar) -> None:
        super().__init__()
        register_value(self, "diagonal", diagonal)

    def multiply(self, x: Tensor) -> Tensor:
        return broadcastable(self.diagonal, "diagonal", x) * x

    def transpose(self, y: Tensor) -> Tensor:
        return self.multiply(y)

    def bound(self, x: Tensor) -> Scalar:
        return largest(tensor(broadcastable(self.diagonal, "diagonal", x), x).abs(), x)


class Compose(Linear):
    """L x = outer(inner(x)), bounded by the product of their norms."""

    def __init__(self, outer: Linear, inner: Linear) -> None:
        super().__init__()
        self.outer, self.inner = operator(outer, "outer"), operator(inner, "inner")

    def multiply(self, x: Tensor) -> Tensor:
        return self.outer(self.inner(x))

    def transpose(self, y: Tensor) -> Tensor:
        return self.inner.adjoint(self.outer.adjoint(y))

    def bound(self, x: Tensor) -> Scalar:
        return self.outer.norm(self.inner(x)) * self.inner.norm(x)


def operator(value: Linear, name: str) -> Linear:
    if not (callable(value) and hasattr(value, "adjoint") and hasattr(value, "norm")):
        raise TypeError(
            f"{name} must be a linear operator, not {type(value).__name__}; wrap a tensor in "
            "linear.Matrix, or a function in linear.Function."
        )
    return value
