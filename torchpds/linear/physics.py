"""Operators of other libraries."""

import contextlib
import math
import weakref

import torch
from torch import Tensor

from .._support.checks import Scalar, readable, tracing
from .._support.tensors import broadcastable, per_sample, tensor
from .._support.terms import offers
from .base import Linear, LinearLike, Operator, PhysicsLike, adjoint_at, is_uniform
from .estimates import QUICK_ITERATIONS, estimate_norm, hashed_noise
from .outside import tracked

CONDITIONS = [2 * 10.0**k for k in range(1, 9)]  # of the problems on which a prox is tested
ROUNDING = 1e-6  # its relative error, over the root of that number; a physics may hold float32
ITERATIVE = "LinearPhysics.prox_l2"  # which would fail that test, after many applications
NONLINEAR = ("SpatialUnwrapping", "PhaseRetrieval")  # whatever they derive from
_TESTED: weakref.WeakValueDictionary[int, object] = weakref.WeakValueDictionary()  # and linear


class Physics(Linear):
    """L x = physics.A(x), for any object with `.A` and `.A_adjoint`, such as deepinv's physics.

    Wherever an operator is expected, such an object is wrapped in this for you. The norm is
    estimated as `Function`'s is, and again only when the physics changes. Its own
    `prox_l2(z, y, gamma)` serves `prox.LeastSquares`, for the steps at which a test shows
    it to be exact. A physics that is not linear is refused.
    """

    supports_complex = True
    _known_linear = False

    def __init__(self, physics: PhysicsLike) -> None:
        super().__init__()
        if not is_physics(physics):
            raise TypeError(
                f"physics must have the methods A and A_adjoint, which {type(physics).__name__} "
                "lacks; if it is linear, wrap its function in linear.Function."
            )
        self.physics = physics
        declared = is_a(physics, "LinearPhysics") and not is_a(physics, *NONLINEAR)
        self._known_linear = declared or (not tracing() and id(physics) in _TESTED)

    def multiply(self, x: Tensor) -> Tensor:
        if not self._known_linear and readable(x) and x.numel():
            self._require_linear(x)
        return tracked(self.physics.A(x), x, self.transpose)

    def transpose(self, y: Tensor) -> Tensor:
        return tracked(self.physics.A_adjoint(y), y, self.multiply)

    def bound(self, x: Tensor) -> Scalar:
        return estimate_norm(self, x)

    def least_squares(
        self, v: Tensor, target: Scalar, weight: Scalar, step: Scalar
    ) -> Tensor | None:
        prox = getattr(self.physics, "prox_l2", None)
        if not isinstance(target, Tensor) or not offers(prox):
            return None
        if getattr(prox, "__qualname__", None) == ITERATIVE:
            return None
        if not is_uniform(tensor(weight, v), target):
            return None
        key, reach = (v.shape, v.dtype), step * per_sample(tensor(weight, v), v)
        trusted = vars(self).setdefault("_trusted_reach", {})
        if key not in trusted and readable(v) and v.numel():
            trusted[key] = self._longest_exact_reach(v, target)
        if not trusted.get(key) or (readable(v) and (reach > trusted[key]).any()):
            return None
        return self._prox(v, target, reach)

    def _prox(self, v: Tensor, target: Tensor, reach: Tensor) -> Tensor:
        reach = reach.clamp_min(torch.finfo(reach.dtype).tiny ** 0.4)  # as deepinv divides by it
        attributes = getattr(self.physics, "__dict__", {})
        before = dict(attributes)
        try:
            return self.physics.prox_l2(v, target, reach)  # type: ignore[attr-defined]
        finally:  # deepinv's sets the options of its solver on the physics
            attributes.clear()
            attributes.update(before)

    @torch.no_grad()
    def _longest_exact_reach(self, like: Tensor, target: Tensor) -> float:
        """The largest step·weight at which its prox finds a known solution, to rounding; or 0.

        An iterative solver never does, and a closed form may cancel badly when the step is long.
        """
        x = hashed_noise(like)
        image = self(x)
        broadcastable(target, "target", image)
        if target.shape != image.shape:
            return 0.0
        gain, misfit = estimate_norm(self, x, QUICK_ITERATIONS), hashed_noise(image, 1)
        gain = per_sample(gain + (gain == 0), x)
        v = x + adjoint_at(self, misfit, x) / gain
        spread = per_sample(torch.linspace(0.5, 1, len(x)).to(gain), x)  # a step for each sample
        longest = 0.0
        for condition in CONDITIONS:
            reach = spread * condition / gain.square()
            y = image - misfit / per_sample((reach * gain).flatten(), image)
            try:
                found = self._prox(v, y, reach)
            except (RuntimeError, TypeError, ValueError):  # it takes other arguments
                return 0.0
            allowed = ROUNDING * condition**0.5 * x.norm()
            if found.shape != x.shape or not (found - x).norm() <= allowed:
                return longest
            longest = condition / float(gain.max()) ** 2
        return math.inf

    @torch.no_grad()
    def _require_linear(self, like: Tensor) -> None:
        x = hashed_noise(like)
        expected, found = -7.3 * self.physics.A(x), self.physics.A(-7.3 * x)
        if (found - expected).abs().max() > 0.02 * expected.abs().max():
            raise TypeError(
                f"{type(self.physics).__name__} is not linear, and only linear operators are "
                "supported; linearise it, or use a solver for nonlinear problems."
            )
        self._known_linear = True
        with contextlib.suppress(TypeError):  # it takes no weak reference
            _TESTED[id(self.physics)] = self.physics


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


def is_a(value: object, *names: str) -> bool:
    """Whether it is of a class with one of those names, which need not be imported."""
    return any(kind.__name__ in names for kind in type(value).__mro__)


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
