"""Linear operators. Each has `.adjoint(y)`, and `.norm(x)`: an upper bound on its norm."""

from .base import Compose, Diagonal, Identity, Linear
from .convolution import Convolution
from .differences import Difference, Gradient
from .fourier import Fourier
from .function import Function
from .matrices import Incidence, Matrix

__all__ = [
    "Compose", "Convolution", "Diagonal", "Difference", "Fourier", "Function", "Gradient",
    "Identity", "Incidence", "Linear", "Matrix",
]  # fmt: skip
