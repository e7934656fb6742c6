"""Linear operators. Each has `.adjoint(y)`, and `.norm(x)`: an upper bound on its norm."""

from .base import Compose, Diagonal, Identity, Linear
from .convolution import Convolution
from .differences import Difference, Gradient
from .function import Function
from .matrices import Incidence, Matrix

__all__ = [
    "Compose", "Convolution", "Diagonal", "Difference", "Function", "Gradient", "Identity",
    "Incidence", "Linear", "Matrix",
]  # fmt: skip
