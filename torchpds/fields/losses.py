"""Gradients of data terms Σ weight·loss(A x, target)."""

import torch
from torch import Tensor, nn

from .. import prox
from .._support.checks import Scalar, guarded, operand, real
from .._support.tensors import rows, squared, tensor, widened
from .._support.weights import Weight, WeightProperty
from ..linear import Compose
from ..linear import base as linear
from ..prox.data_term import DataTerm, compared, without_missing
from ..prox.elementwise import clip_magnitude, huber
from ..prox.least_squares import least_squares_like
from .base import Monotone


class _Loss(DataTerm, Monotone):
    """A subclass gives the loss, its slope, and a bound on its curvature."""

    cocoercive = keeps_precision = True
    curvature = 1.0

    def value(self, x: Tensor) -> Tensor:
        """The data term, one number for each sample."""
        prediction, target, weight = compared(self, x)
        return rows(weight * self._loss(prediction, target)).sum(1)

    def lipschitz(self, x: Tensor) -> Tensor:
        x = widened(operand(x, "x", self))
        prediction, _, weight = compared(self, x)
        bound = tensor(self.curvature * linear.largest(weight, prediction), x)
        return bound if self.operator is None else bound * self.operator.norm(x) ** 2

    def hessian_factor(self, x: Tensor) -> linear.Linear:
        weight = tensor(compared(self, x)[2], x)
        rows = linear.Diagonal((self.curvature * weight).sqrt())
        return rows if self.operator is None else Compose(rows, self.operator)

    def evaluate(self, x: Tensor) -> Tensor:
        prediction, target, weight = compared(self, x)
        slope = self._slope(prediction, target)
        slope = slope if self.strength is None else weight * slope
        if self.operator is not None:
            return linear.adjoint_at(self.operator, slope, x)
        return slope.real if slope.is_complex() and not x.is_complex() else slope

    def _loss(self, prediction: Tensor, target: Scalar) -> Tensor:
        raise NotImplementedError

    def _slope(self, prediction: Tensor, target: Scalar) -> Tensor:
        raise NotImplementedError


def _operator(loss: _Loss) -> linear.LinearLike:
    return linear.Identity() if loss.operator is None else loss.operator


class LeastSquares(_Loss):
    """The gradient of ½ Σ weight·(A x − target)², with ℓ = max(weight)·‖A‖²."""

    def as_composite(self) -> tuple[prox.Prox, linear.LinearLike]:
        return least_squares_like(self, None), _operator(self)

    def as_resolvent(self) -> prox.Prox:
        return least_squares_like(self, self.operator)

    def _loss(self, prediction: Tensor, target: Scalar) -> Tensor:
        return squared(prediction - target) / 2

    def _slope(self, prediction: Tensor, target: Scalar) -> Tensor:
        return prediction - target


class Huber(_Loss):
    """The gradient of Σ weight·h(A x − target), with the h of `prox.Huber`."""

    delta = WeightProperty("held_delta")

    def __init__(
        self,
        target: Scalar,
        operator: linear.Operator | Tensor | None = None,
        weight: Scalar | None = None,
        delta: Scalar = 1.0,
    ) -> None:
        super().__init__(target, operator, weight)
        self.held_delta = Weight(delta, "delta")

    def as_composite(self) -> tuple[prox.Prox, linear.LinearLike]:
        loss = prox.Huber()
        loss.strength, loss.held_delta = self.strength or loss.strength, self.held_delta
        return prox.Shift(loss, without_missing(self.target, loss.weight)), _operator(self)

    def _loss(self, prediction: Tensor, target: Scalar) -> Tensor:
        return huber(prediction - target, self.held_delta(prediction))

    def _slope(self, prediction: Tensor, target: Scalar) -> Tensor:
        return clip_magnitude(prediction - target, self.held_delta(prediction))


class Logistic(_Loss):
    """The gradient of Σ weight·(log(1 + exp(A x)) − target·A x), with ℓ = max(weight)·‖A‖²/4.

    Targets are probabilities, or the labels 0 and 1; a label of −1 counts as 0.
    """

    curvature, supports_complex = 0.25, False

    def __init__(
        self,
        target: Tensor,
        operator: linear.Operator | Tensor | None = None,
        weight: Scalar | None = None,
    ) -> None:
        real(target, "target")
        wrong = (target > 1) | ((target < 0) & (target != -1))
        message = "target must hold probabilities, or labels 0/1 or ±1."
        if isinstance(wrong, Tensor):
            target = guarded(target, ~wrong, message)
        elif wrong:
            raise ValueError(message)
        super().__init__(target, operator, weight)

    def _loss(self, prediction: Tensor, target: Scalar) -> Tensor:
        chance = tensor(target, prediction).clamp_min(0)
        return -nn.functional.logsigmoid(-prediction) - chance * prediction

    def _slope(self, prediction: Tensor, target: Scalar) -> Tensor:
        return prediction.sigmoid() - tensor(target, prediction).clamp_min(0)


class LogisticLoss(prox.Prox):
    """The resolvent of a logistic term's loss, without its operator."""

    separable = keeps_precision = True

    def __init__(self, term: Logistic) -> None:
        super().__init__()
        self.loss = DataTerm(term.target)
        self.loss.strength = term.strength

    def resolve(self, v: Tensor, step: Scalar) -> Tensor:
        # Solves y + a·sigmoid(y) = b. By symmetry, y ≤ 0, where the left side is convex.
        _, target, weight = compared(self.loss, v)
        a = tensor(step * weight, v)
        b = v + a * tensor(target, v).clamp_min(0)
        upper = b > a / 2
        b = torch.where(upper, v - a * (1 - tensor(target, v).clamp_min(0)), b) * (1 - 2 * upper)
        with torch.no_grad():  # from above, as sigmoid(y) ≥ exp(y)/2, Newton cannot overshoot
            shift = (a / 2).log()
            y = torch.where(b + shift > 1, (b + shift).clamp_min(1).log() - shift, b).clamp_max(0)
        y = y.detach()
        for _ in range(7):
            chance = y.sigmoid()
            y = y - (y + a * chance - b) / (1 + a * chance * (1 - chance))
        return torch.where(upper, -y, y)

    def units(self, x: Tensor) -> prox.Units:
        weight = compared(self.loss, x)[2]
        return prox.Units(distance=1.0, curvature=weight / 8)
