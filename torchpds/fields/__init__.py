"""Monotone Lipschitz fields. `.lipschitz(x)` bounds ℓ; `.cocoercive` asserts 1/ℓ-cocoercivity."""

from .base import Monotone
from .general import Bilinear, Field, Gradient
from .losses import Huber, LeastSquares, Logistic

__all__ = ["Bilinear", "Field", "Gradient", "Huber", "LeastSquares", "Logistic", "Monotone"]
