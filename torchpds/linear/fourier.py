"""The Fourier transform."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._support.checks import Scalar, count, refuse_onnx
from .._support.tensors import tensor
from .base import Linear
from .closed_forms import weighted_misfit


class Fourier(Linear):
    """The unitary discrete Fourier transform over the last `dims` axes, so its norm is 1.

    The unknown may be real or complex.

    Args:
        dims: how many axes it transforms.
        centred: whether the origin of x and the frequency zero both lie at the index n // 2 of an
            axis, as MRI scanners store them: `fftshift(fftn(ifftshift(x)))`. By default both come
            first, as for `torch.fft.fftn`.
    """

    supports_complex = keeps_precision = True

    def __init__(self, dims: int = 2, centred: bool = False) -> None:
        super().__init__()
        self.dims, self.centred = count(dims, "dims"), bool(centred)

    def multiply(self, x: Tensor) -> Tensor:
        return self._transformed(torch.fft.fftn, x)

    def transpose(self, y: Tensor) -> Tensor:
        return self._transformed(torch.fft.ifftn, y)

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
        shifts = [1 - reach.shape[axis] % 2 if self.centred else 1 for axis in axes]
        opposite = reach.flip(axes).roll(shifts, axes) if axes else reach
        return v + self.adjoint(step * pull / (1 + (reach + opposite) / 2)).real

    def _transformed(self, transform: Callable[..., Tensor], x: Tensor) -> Tensor:
        axes = self._axes(x)
        if not x.numel():
            return x * 1j
        if not self.centred:
            return transform(x, dim=axes, norm="ortho")
        return torch.fft.fftshift(
            transform(torch.fft.ifftshift(x, axes), dim=axes, norm="ortho"), axes
        )

    def _axes(self, x: Tensor) -> list[int]:
        refuse_onnx("Fourier", "ONNX has no complex numbers")
        if x.ndim <= self.dims:
            raise ValueError(f"x needs a batch axis and {self.dims} more, not {tuple(x.shape)}.")
        return list(range(-self.dims, 0))

    def extra_repr(self) -> str:
        return f"dims={self.dims}" + ", centred=True" * self.centred
