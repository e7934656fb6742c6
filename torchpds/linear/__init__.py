"""Linear operators. Each has `.adjoint(y)`, and `.norm(x)`: an upper bound on its norm."""

from .algebra import Compose, Stack
from .base import Band, Diagonal, Filters, Identity, Linear, Part, Response
from .blur import Blur
from .convolution import Convolution
from .differences import Difference, Gradient
from .fourier import Fourier
from .function import Function
from .matrices import Incidence, Matrix
from .physics import Physics
from .radon import Radon
from .sampling import Coils, Select, Subsample
from .wavelet import Wavelet

__all__ = [
    "Band", "Blur", "Coils", "Compose", "Convolution", "Diagonal", "Difference", "Filters",
    "Fourier", "Function", "Gradient", "Identity", "Incidence", "Linear", "Matrix", "Part",
    "Physics", "Radon", "Response", "Select", "Stack", "Subsample", "Wavelet",
]  # fmt: skip
