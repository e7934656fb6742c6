"""What terms of the form Σ weight·loss(A x, target) share, as fields and as resolvents."""

import torch
from torch import Tensor

from ._checks import Scalar, operand
from ._holder import Holder, register_value
from ._tensors import broadcastable, tensor
from ._weights import Weight
from .linear import Linear, Matrix
from .linear import base as linear


class DataTerm(Holder):
    supports_complex = True
    target: Scalar

    def __init__(
        self, target: Scalar, operator: Linear | Tensor | None = None, weight: Scalar | None = None
    ) -> None:
        super().__init__()
        register_value(self, "target", target, self.supports_complex)
        operator = Matrix(operator) if isinstance(operator, Tensor) else operator
        self.operator = None if operator is None else linear.operator(operator, "operator")
        self.weight = None if weight is None else Weight(weight)

    def _arguments(self, x: Tensor) -> tuple[Tensor, Scalar, Scalar]:
        """A x, the target and the weight."""
        prediction = x if self.operator is None else operand(self.operator(x), "A x", self)
        target = broadcastable(self.target, "target", prediction)
        if self.weight is None:
            return prediction, target, 1.0
        weight = self.weight(prediction)
        if isinstance(target, Tensor):  # under a weight of 0, a NaN is a missing value
            target = torch.where((tensor(weight, x) == 0) & ~target.isfinite(), 0, target)
        return prediction, target, weight
