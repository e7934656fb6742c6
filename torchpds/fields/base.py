"""The contract of a field."""

from typing import Protocol

from torch import Tensor

from .._support.checks import Scalar, operand
from .._support.tensors import keeping_dtype
from .._support.terms import Term
from ..linear.base import LinearLike
from ..prox.base import ResolventLike


class FieldLike(Protocol):
    """What a field must offer. An object of any class will do."""

    cocoercive: bool

    def __call__(self, x: Tensor, /) -> Tensor: ...

    def lipschitz(self, x: Tensor, /) -> Scalar: ...


class Monotone(Term):
    """A monotone, Lipschitz map C. A subclass writes `evaluate` and `lipschitz`.

    It sets `cocoercive = True` if ⟨Cx − Cy, x − y⟩ ≥ ‖Cx − Cy‖²/ℓ, as holds for the gradient of a
    convex function, and may write `hessian_factor`, `as_composite` and `as_resolvent`.
    """

    cocoercive = False
    shortcuts = (*Term.shortcuts, "hessian_factor", "as_composite", "as_resolvent")

    def forward(self, x: Tensor) -> Tensor:
        """C x."""
        return keeping_dtype(self.evaluate, operand(x, "x", self), "x")

    def evaluate(self, x: Tensor) -> Tensor:
        raise NotImplementedError(f"{type(self).__name__} must define evaluate(x).")

    def lipschitz(self, x: Tensor) -> Scalar:
        """An upper bound on ℓ for inputs shaped like x: one, or one for each sample."""
        raise NotImplementedError(f"{type(self).__name__} must define lipschitz(x).")

    def hessian_factor(self, x: Tensor) -> LinearLike | None:
        """For a convex gradient, an F with F*F ⪰ every Hessian. It lets `solve` rescale x."""
        return None

    def as_composite(self) -> tuple[ResolventLike, LinearLike] | None:
        """The pair (B, L) with C = L*BL, if B has a resolvent. Such a pair sets no limit on γ."""
        return None

    def as_resolvent(self) -> ResolventLike | None:
        """The same term as a resolvent, if it has one."""
        return None
