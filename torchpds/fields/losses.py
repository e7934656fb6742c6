"""Gradients of data terms Σ weight·loss(A x, target)."""

import torch
from torch import Tensor, nn

from .._checks import Scalar, operand, require
from .._holder import Holder, register_value
from .._tensors import broadcastable, keeping_dtype, rows, squared, tensor, widened
from .._weights import Weight
from ..linear import Linear, Matrix
from ..linear import base as linear
from ..prox.elementwise import shrink


class _Loss(Holder):
    """A subclass gives the loss, its slope, and a bound on its curvature."""

    cocoercive = supports_complex = True
    curvature = 1.0
    target: Scalar

    def __init__(
        self, target: Scalar, operator: Linear | Tensor | None = None, weight: Scalar | None = None
    ) -> None:
        super().__init__()
        register_value(self, "target", target, self.supports_complex)
        operator = Matrix(operator) if isinstance(operator, Tensor) else operator
        self.operator = None if operator is None else linear.operator(operator, "operator")
        self.weight = None if weight is None else Weight(weight)

    def forward(self, x: Tensor) -> Tensor:
        return keeping_dtype(self._gradient, operand(x, "x", self), "x")

    def value(self, x: Tensor) -> Tensor:
        """The data term, one number for each sample."""
        prediction, target, weight = self._arguments(x)
        return rows(weight * self._loss(prediction, target)).sum(1)

    def lipschitz(self, x: Tensor) -> Tensor:
        x = widened(operand(x, "x", self))
        prediction, _, weight = self._arguments(x)
        bound = tensor(self.curvature * linear.largest(weight, prediction), x)
        return bound if self.operator is None else bound * self.operator.norm(x) ** 2

    def _arguments(self, x: Tensor) -> tuple[Tensor, Scalar, Scalar]:
        prediction = x if self.operator is None else operand(self.operator(x), "A x", self)
        target = broadcastable(self.target, "target", prediction)
        if self.weight is None:
            return prediction, target, 1.0
        weight = self.weight(prediction)
        if isinstance(target, Tensor):  # under a weight of 0, a NaN is a missing value
            target = torch.where(
                tensor(weight, x) == 0, torch.where(target.isfinite(), target, 0), target
            )
        return prediction, target, weight

    def _gradient(self, x: Tensor) -> Tensor:
        prediction, target, weight = self._arguments(x)
        slope = self._slope(prediction, target)
        slope = slope if self.weight is None else weight * slope
        if self.operator is not None:
            return linear.adjoint_at(self.operator, slope, x)
        return slope.real if slope.is_complex() and not x.is_complex() else slope

    def _loss(self, prediction: Tensor, target: Scalar) -> Tensor:
        raise NotImplementedError

    def _slope(self, prediction: Tensor, target: Scalar) -> Tensor:
        raise NotImplementedError


class LeastSquares(_Loss):
    """The gradient of ½ Σ weight·(A x − target)², with ℓ = max(weight)·‖A‖²."""

    def _loss(self, prediction: Tensor, target: Scalar) -> Tensor:
        return squared(prediction - target) / 2

    def _slope(self, prediction: Tensor, target: Scalar) -> Tensor:
        return prediction - target


class Huber(_Loss):
    """The gradient of Σ weight·h(A x − target), with the h of `prox.Huber`."""

    def __init__(
        self,
        target: Scalar,
        operator: Linear | Tensor | None = None,
        weight: Scalar | None = None,
        delta: Scalar = 1.0,
    ) -> None:
        super().__init__(target, operator, weight)
        self.delta = Weight(delta, "delta")

    def _loss(self, prediction: Tensor, target: Scalar) -> Tensor:
        error = prediction - target
        return (squared(error) - squared(shrink(error, self.delta(error)))) / 2

    def _slope(self, prediction: Tensor, target: Scalar) -> Tensor:
        error = prediction - target
        delta = self.delta(error)
        if error.is_complex():
            return error - shrink(error, delta)
        return torch.where(error.abs() >= delta, delta * error.sign(), error)


class Logistic(_Loss):
    """The gradient of Σ weight·(log(1 + exp(A x)) − target·A x), with ℓ = max(weight)·‖A‖²/4.

    Targets are probabilities, or the labels 0 and 1; a label of −1 counts as 0.
    """

    curvature, supports_complex = 0.25, False

    def __init__(
        self, target: Tensor, operator: Linear | Tensor | None = None, weight: Scalar | None = None
    ) -> None:
        super().__init__(target, operator, weight)
        wrong = (target > 1) | ((target < 0) & (target != -1))
        require(~torch.as_tensor(wrong), "target must hold probabilities, or labels 0/1 or ±1.")

    def _loss(self, prediction: Tensor, target: Scalar) -> Tensor:
        chance = tensor(target, prediction).clamp_min(0)
        return -nn.functional.logsigmoid(-prediction) - chance * prediction

    def _slope(self, prediction: Tensor, target: Scalar) -> Tensor:
        return prediction.sigmoid() - tensor(target, prediction).clamp_min(0)
