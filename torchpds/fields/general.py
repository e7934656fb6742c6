"""A user's fields, and saddle-point coupling."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._support.checks import Scalar, floating, nonnegative, operand, refuse_onnx
from .._support.tensors import tensor, widened
from .._support.weights import Weight
from ..linear import Matrix
from ..linear.function import pullback
from .base import Monotone


class Field(Monotone):
    """C x = fn(x), which you assert to be monotone and `lipschitz`-Lipschitz.

    `lipschitz` is a number, a tensor with one bound a sample, or a function of x that gives one.
    `cocoercive=True` asserts ⟨Cx − Cy, x − y⟩ ≥ ‖Cx − Cy‖²/lipschitz too, which holds for
    gradients of convex functions.
    """

    supports_complex = True

    def __init__(
        self,
        fn: Callable[[Tensor], Tensor],
        lipschitz: Scalar | Callable[[Tensor], Scalar],
        cocoercive: bool = False,
    ) -> None:
        super().__init__()
        if not callable(fn):
            raise TypeError(f"fn must be a function of x, not {type(fn).__name__}.")
        self.fn, self.cocoercive = fn, cocoercive
        self.bound = lipschitz if callable(lipschitz) else Weight(lipschitz, "lipschitz")

    def evaluate(self, x: Tensor) -> Tensor:
        value = self.fn(x)
        if not isinstance(value, Tensor) or value.shape != x.shape:
            raise ValueError(f"fn must return a tensor with the shape of x, {tuple(x.shape)}.")
        return value

    def lipschitz(self, x: Tensor) -> Tensor:
        x = widened(operand(x, "x", self))
        if isinstance(self.bound, Weight):
            return tensor(self.bound.current(), x)
        return tensor(nonnegative(self.bound(x), "lipschitz"), x)

    def extra_repr(self) -> str:
        return f"cocoercive={self.cocoercive}"


class Gradient(Field):
    """C x = ∇fn(x) by autograd, for a smooth convex `fn` that gives one number a sample."""

    def __init__(
        self, fn: Callable[[Tensor], Tensor], lipschitz: Scalar | Callable[[Tensor], Scalar]
    ) -> None:
        super().__init__(fn, lipschitz, cocoercive=True)

    def evaluate(self, x: Tensor) -> Tensor:
        refuse_onnx("fields.Gradient", "it calls autograd; write the gradient out in a Field")
        return pullback(self.fn, x)


class Bilinear(Monotone):
    """C(u, v) = (A v, −Aᵀu), from min over u and max over v of uᵀA v. It is not cocoercive.

    x holds u and then v along its last axis. A is anything that `linear.Matrix` takes.
    """

    keeps_precision = True

    def __init__(self, A: Tensor) -> None:
        super().__init__()
        self.matrix = Matrix(floating(A, "A", user=self))

    def _split(self, x: Tensor) -> tuple[Tensor, ...]:
        sizes = self.matrix.shape[-2:]
        if operand(x, "x", self).shape[-1:] != (sum(sizes),):
            raise ValueError(f"x needs {sizes[0]} + {sizes[1]} entries, not {tuple(x.shape)}.")
        return x.split(sizes, -1)

    def evaluate(self, x: Tensor) -> Tensor:
        u, v = self._split(x)
        return torch.cat([self.matrix(v), -self.matrix.adjoint(u)], -1)

    def lipschitz(self, x: Tensor) -> Tensor:
        return self.matrix.norm(self._split(x)[1])
