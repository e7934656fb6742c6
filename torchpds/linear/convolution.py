"""Convolutions in one to three dimensions."""

import torch
from torch import Tensor, nn

from .._checks import Scalar, floating
from .._weights import register_value
from .base import Linear
from .matrices import spectral_norm


class Convolution(Linear):
    """L x = kernel ⋆ x, as in `torch.nn.functional.conv1d` to `conv3d`, zero-padded to x's size.

    The kernel is (out, in, *size) and x is (batch, in, *extent). `learn=True` makes the kernel a
    parameter. L is a part of the circular convolution on the padded grid, so the bound is that
    one's exact norm: the largest gain over its frequencies.
    """

    kernel: Tensor

    def __init__(self, kernel: Tensor, learn: bool = False) -> None:
        super().__init__()
        if floating(kernel, "kernel").ndim not in (3, 4, 5):
            raise ValueError(
                f"kernel must have shape (out, in, *size), not {tuple(kernel.shape)}; "
                "for one channel, use kernel[None, None]."
            )
        register_value(self, "kernel", nn.Parameter(kernel.detach().clone()) if learn else kernel)

    def multiply(self, x: Tensor) -> Tensor:
        return _correlate(x, self.kernel.to(x), 0)

    def transpose(self, y: Tensor) -> Tensor:
        return _correlate(y, self.kernel.to(y).transpose(0, 1).flip(list(range(2, y.ndim))), 1)

    def bound(self, x: Tensor) -> Scalar:
        grid = [extent + size - 1 for extent, size in zip(x.shape[2:], self.kernel.shape[2:])]
        response = torch.fft.rfftn(self.kernel.to(x.device, torch.float64), grid).flatten(2)
        if 1 in self.kernel.shape[:2]:
            return torch.linalg.vector_norm(torch.view_as_real(response), dim=(0, 1, 3)).amax()
        return spectral_norm(response.permute(2, 0, 1)).amax()

    def extra_repr(self) -> str:
        return f"kernel={tuple(self.kernel.shape)}"


def _correlate(x: Tensor, kernel: Tensor, lean: int) -> Tensor:
    """`lean` says which side gets the extra zero of an even kernel."""
    if x.ndim != kernel.ndim or x.shape[1] != kernel.shape[1]:
        raise ValueError(
            f"x must have {kernel.ndim} axes and {kernel.shape[1]} channels to match the kernel, "
            f"not shape {tuple(x.shape)}."
        )
    sizes = reversed(kernel.shape[2:])
    padding = [side for size in sizes for side in ((size - 1 + lean) // 2, (size - lean) // 2)]
    convolve = (torch.conv1d, torch.conv2d, torch.conv3d)[x.ndim - 3]
    return convolve(nn.functional.pad(x, padding), kernel)
