"""What terms of the form Σ weight·loss(A x, target) share, as fields and as resolvents."""

import torch
from torch import Tensor

from .._support.checks import Scalar, operand, warn
from .._support.holder import register_value
from .._support.tensors import broadcastable, tensor
from .._support.terms import Term
from .._support.weights import Weight, WeightProperty
from ..linear import Matrix, physics
from ..linear import base as linear


class DataTerm(Term):
    supports_complex = True
    target: Scalar
    weight = WeightProperty("strength")

    def __init__(
        self,
        target: Scalar,
        operator: linear.Operator | Tensor | None = None,
        weight: Scalar | None = None,
    ) -> None:
        super().__init__()
        register_value(self, "target", target, self.supports_complex)
        operator = Matrix(operator) if isinstance(operator, Tensor) else operator
        self.operator = None if operator is None else physics.operator(operator, "operator")
        self.strength = None if weight is None else Weight(weight)

    def parts(self) -> list[object]:
        return [] if self.operator is None else [self.operator]


def compared(term: DataTerm, x: Tensor) -> tuple[Tensor, Scalar, Scalar]:
    """A x, and the target and the weight, checked against its shape."""
    prediction = x if term.operator is None else operand(term.operator(x), "A x", term)
    target = broadcastable(term.target, "target", prediction)
    images = isinstance(target, Tensor) and target.ndim == prediction.ndim == x.ndim > 2
    if images and tensor(target, x).shape[1] == x.shape[1] == 1 < prediction.shape[1]:
        warn(
            f"The operator makes {prediction.shape[1]} channels of one, and all are compared with "
            "the same target. For a kernel for each sample, use linear.Blur, and not Convolution. "
            "If you mean it, expand the target."
        )
    if term.strength is None:
        return prediction, target, 1.0
    weight = term.strength(prediction)
    return prediction, without_missing(target, weight), weight


def without_missing(target: Scalar, weight: Scalar) -> Scalar:
    """Under a weight of 0, a NaN is a missing value, and is replaced by 0."""
    if not isinstance(target, Tensor) or (not isinstance(weight, Tensor) and weight > 0):
        return target
    return torch.where(~target.isfinite() & (weight == 0), 0, target)
