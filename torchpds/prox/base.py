"""The contract of a resolvent."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from torch import Tensor

from .._support.checks import Scalar, nonnegative, operand, real
from .._support.tensors import broadcastable, keeping_dtype, rows
from .._support.terms import Term
from .._support.weights import Weight, WeightProperty
from ..linear.base import LinearLike


class ResolventLike(Protocol):
    """What a resolvent must offer. A plain function will do."""

    def __call__(self, v: Tensor, step: Scalar, /) -> Tensor: ...


class Units(NamedTuple):
    """A term's typical sizes, from which balanced steps start. 0 stands for none.

    Each is a number, or a tensor that broadcasts against x. They need only be of the right order,
    but must scale as the term does.
    """

    distance: Scalar = 0.0  # how far it may move an entry of x
    slope: Scalar = 0.0  # of the penalty, where that is bounded
    curvature: Scalar = 0.0  # of the penalty, where its slope is not


class Ball(NamedTuple):
    """The penalty Σ radius·‖group‖, where a group runs along `dims`, or is one entry.

    A `coarse` radius has an entry for every 2 × 2 pixels. Any other broadcasts against x.
    """

    radius: Scalar
    dims: tuple[int, ...] = ()
    coarse: bool = False


class Prox(Term):
    """The resolvent (I + step·A)⁻¹, which for A = ∂f is argminₓ step·f(x) + ½‖x − v‖².

    A subclass writes `resolve`, and `penalty` if there is an f. Both get single or double
    precision. It sets `separable = True` if it treats each entry alone and takes a step for each,
    which lets a layer precondition its rows.
    """

    separable = False
    shortcuts = (*Term.shortcuts, "as_composite", "dual_ball", "for_one_run", "groups")

    def forward(self, v: Tensor, step: Scalar = 1.0) -> Tensor:
        """The resolvent at v. `step` is a number, or a tensor that broadcasts against v."""
        return keeping_dtype(self._checked, operand(v, "v", self), "v", step)

    def value(self, x: Tensor) -> Tensor:
        """f(x), one number for each sample."""
        return rows(keeping_dtype(self.penalty, operand(x, "x", self), "x")).sum(1)

    def resolve(self, v: Tensor, step: Scalar) -> Tensor:
        raise NotImplementedError(f"{type(self).__name__} must define resolve(v, step).")

    def penalty(self, x: Tensor) -> Tensor:
        """Terms that add up to f(x), with the batch axis first."""
        raise NotImplementedError(
            f"{type(self).__name__} has no value; compute your objective from its own terms."
        )

    def units(self, x: Tensor) -> Units:
        """Its typical sizes near x."""
        return Units()

    def groups(self, x: Tensor) -> tuple[int, ...]:
        """The axes along which it couples entries. It takes a step for each group along them."""
        return () if self.separable else tuple(range(1, x.ndim))

    def is_direct(self, x: Tensor) -> bool:
        """Whether it needs no inner iteration for inputs like x. If so, a layer keeps it whole."""
        return True

    def as_composite(self) -> tuple[ResolventLike, LinearLike] | None:
        """The pair (B, L) with A = L*BL, if B's resolvent is much cheaper than this one."""
        return None

    def for_one_run(self, x0: Tensor) -> "Prox":
        """The same resolvent, with the work that each iteration from x0 would repeat done now."""
        return self

    def dual_ball(self, x: Tensor) -> Ball | None:
        """The ball that its subgradients fill, if it is a norm. Only x's shape and dtype count."""
        return None

    def _checked(self, v: Tensor, step: Scalar) -> Tensor:
        # A tensor's sign is not read, since that would stall a GPU at every iteration.
        step = real(step, "step") if isinstance(step, Tensor) else nonnegative(step, "step")
        return self.resolve(v, broadcastable(step, "step", v))


class Weighted(Prox):
    """A penalty with one weight: a number, a tensor, or with `learn=True` a parameter."""

    def __init__(self, weight: Scalar = 1.0, learn: bool = False) -> None:
        super().__init__()
        self.strength = Weight(weight, "weight", learn)

    weight = WeightProperty("strength")


class Resolvent(Prox):
    """Your own resolvent `fn(v, step)`, and optionally its penalty `value(x)`.

    `step` is a number, or a tensor that broadcasts against v. If `fn` is a module, its
    parameters become this one's.
    """

    supports_complex = True

    def __init__(
        self,
        fn: Callable[[Tensor, Scalar], Tensor],
        value: Callable[[Tensor], Tensor] | None = None,
    ) -> None:
        super().__init__()
        if not callable(fn):
            raise TypeError(f"fn must be a function of (v, step), not {type(fn).__name__}.")
        self.fn, self.value_fn = fn, value

    def resolve(self, v: Tensor, step: Scalar) -> Tensor:
        x = self.fn(v, step)
        if not isinstance(x, Tensor) or x.shape != v.shape:
            raise ValueError(f"fn must return a tensor with the shape of v, {tuple(v.shape)}.")
        return x

    def penalty(self, x: Tensor) -> Tensor:
        if self.value_fn is None:
            raise NotImplementedError("This resolvent has no value; pass Resolvent(fn, value=).")
        return self.value_fn(x)


def units_of(resolvent: ResolventLike, x: Tensor) -> Units:
    return resolvent.units(x) if isinstance(resolvent, Prox) else Units()


def groups_of(resolvent: ResolventLike, x: Tensor) -> tuple[int, ...]:
    if isinstance(resolvent, Prox):
        return resolvent.groups(x)
    return () if getattr(resolvent, "separable", False) else tuple(range(1, x.ndim))


def total(x: Tensor) -> Tensor:
    """Each sample's sum, shaped to broadcast against x."""
    return x.sum(tuple(range(1, x.ndim)), keepdim=True) if x.ndim > 1 else x
