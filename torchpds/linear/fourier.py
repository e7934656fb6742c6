"""The Fourier transform."""

import torch
from torch import Tensor

from .._support.checks import Scalar, count, refuse_onnx
from .._support.tensors import tensor
from .base import Linear
from .closed_forms import weighted_misfit


class Fourier(Linear):
    """The unitary discrete Fourier transform over the last `dims` axes, so its norm is 1.

    Frequencies are in the order of `torch.fft.fftn`. The unknown may be real or complex.
    """

    supports_complex = keeps_precision = True

    def __init__(self, dims: int = 2) -> None:
        super().__init__()
        self.dims = count(dims, "dims")

    def multiply(self, x: Tensor) -> Tensor:
        axes = self._axes(x)
        return torch.fft.fftn(x, dim=axes, norm="ortho") if x.numel() else x * 1j

    def transpose(self, y: Tensor) -> Tensor:
        axes = self._axes(y)
        return torch.fft.ifftn(y, dim=axes, norm="ortho") if y.numel() else y * 1j

    def bound(self, x: Tensor) -> Scalar:
        return 1.0

    def least_squares(
        self, v: Tensor, target: Scalar, weight: Scalar, step: Scalar
    ) -> Tensor | None:
        pull, reach = weighted_misfit(self(v), target, weight), step * tensor(weight, v)
        if v.is_complex():
            return v + self.adjoint(step * pull / (1 + reach))
        # A real x has the same magnitude at opposite frequencies, which thus share their weights.
        axes = [axis for axis in self._axes(v) if reach.ndim >= -axis]
        opposite = reach.flip(axes).roll([1] * len(axes), axes) if axes else reach
        return v + self.adjoint(step * pull / (1 + (reach + opposite) / 2)).real

    def _axes(self, x: Tensor) -> list[int]:
        refuse_onnx("Fourier", "ONNX has no complex numbers")
        if x.ndim <= self.dims:
            raise ValueError(f"x needs a batch axis and {self.dims} more, not {tuple(x.shape)}.")
        return list(range(-self.dims, 0))

    def extra_repr(self) -> str:
        return f"dims={self.dims}"
