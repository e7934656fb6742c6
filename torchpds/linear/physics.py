"""Operators of other libraries."""

import torch
from torch import Tensor

from .._support.checks import Scalar, readable
from .._support.tensors import broadcastable, per_sample, real_dtype, tensor
from .._support.terms import offers
from .base import Linear, LinearLike, Operator, PhysicsLike, adjoint_at, is_uniform
from .estimates import estimate_norm, hashed_noise


class Physics(Linear):
    """L x = physics.A(x), for any object with `.A` and `.A_adjoint`, such as deepinv's physics.

    Wherever an operator is expected, such an object is wrapped in this for you. The norm is
    estimated as `Function`'s is, and again only when the physics changes. Its own
    `prox_l2(z, y, gamma)` serves `prox.LeastSquares`, if a test shows it to be exact.
    """

    supports_complex = True

    def __init__(self, physics: PhysicsLike) -> None:
        super().__init__()
        if not is_physics(physics):
            raise TypeError(
                f"physics must have the methods A and A_adjoint, which {type(physics).__name__} "
                "lacks; if it is linear, wrap its function in linear.Function."
            )
        self.physics = physics
        self._prox_is_exact: dict[tuple[torch.Size, torch.dtype], bool] = {}

    def multiply(self, x: Tensor) -> Tensor:
        return self.physics.A(x)

    def transpose(self, y: Tensor) -> Tensor:
        return self.physics.A_adjoint(y)

    def bound(self, x: Tensor) -> Scalar:
        return estimate_norm(self, x)

    def least_squares(
        self, v: Tensor, target: Scalar, weight: Scalar, step: Scalar
    ) -> Tensor | None:
        if not isinstance(target, Tensor) or not offers(getattr(self.physics, "prox_l2", None)):
            return None
        if not is_uniform(tensor(weight, v), target):
            return None
        key = v.shape, v.dtype
        if key not in self._prox_is_exact and readable(v) and v.numel():
            self._prox_is_exact[key] = self._test_prox(v, target)
        if not self._prox_is_exact.get(key):
            return None
        return self._prox(v, target, step * per_sample(tensor(weight, v), v))

    def _prox(self, v: Tensor, target: Tensor, reach: Tensor) -> Tensor:
        reach = reach.clamp_min(torch.finfo(reach.dtype).tiny ** 0.4)  # as deepinv divides by it
        return self.physics.prox_l2(v, target, reach)  # type: ignore[attr-defined]

    @torch.no_grad()
    def _test_prox(self, like: Tensor, target: Tensor) -> bool:
        """Whether it meets the optimality condition to rounding, as no iterative solver does."""
        v = hashed_noise(like)
        y = self(hashed_noise(like, 1))
        broadcastable(target, "target", y)
        if target.shape != y.shape:
            return False
        gain = self.norm(v).square()
        spread = torch.linspace(10, 20, len(v)).to(gain)  # each sample has a step of its own
        reach = per_sample(spread / (gain + (gain == 0)), v)
        try:
            x = self._prox(v, y, reach)
            remainder = x - v + reach * adjoint_at(self, self(x) - y, v)
        except (RuntimeError, TypeError, ValueError):  # it takes other arguments
            return False
        rounding = 1e-5 if real_dtype(v) == torch.float32 else 1e-6
        return x.shape == v.shape and bool(remainder.norm() <= 3 * rounding * v.norm())


class _Foreign(Linear):
    """An operator of another class, which declares nothing more than it must."""

    supports_complex = True

    def __init__(self, original: LinearLike) -> None:
        super().__init__()
        self.original = original

    def multiply(self, x: Tensor) -> Tensor:
        return self.original(x)

    def transpose(self, y: Tensor) -> Tensor:
        return self.original.adjoint(y)

    def bound(self, x: Tensor) -> Scalar:
        return self.original.norm(x)


def is_physics(value: object) -> bool:
    return all(callable(getattr(value, name, None)) for name in ("A", "A_adjoint"))


def operator(value: Operator, name: str) -> LinearLike:
    """A user's operator, checked, and wrapped if it is a physics."""
    if offers(value, "adjoint", "norm"):
        return value  # type: ignore[return-value]
    if is_physics(value):
        return Physics(value)  # type: ignore[arg-type]
    raise TypeError(
        f"{name} must be a linear operator, not {type(value).__name__}; wrap a tensor in "
        "linear.Matrix, or a function in linear.Function. To apply an operator, call it."
    )


def as_linear(value: LinearLike) -> Linear:
    return value if isinstance(value, Linear) else _Foreign(value)
