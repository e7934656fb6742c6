"""Correlations in full precision.

By default cuDNN rounds float32 to TF32, which has three digits. An operator and its adjoint are
then no longer each other's, and a solver stalls there.
"""

from typing import Any

import torch
from torch import Tensor

from .._support.checks import tracing, transformed
from .._support.tensors import real_dtype
from .._support.torch_internals import convolution_without_tf32


def correlate(
    x: Tensor, kernel: Tensor, padding: list[int] | None = None, groups: int = 1
) -> Tensor:
    """As `torch.conv1d` to `conv3d`."""
    padding = [0] * (x.ndim - 2) if padding is None else padding
    if x.dtype == torch.float32 and not (tracing() or transformed()):
        return _Correlation.apply(x, kernel, padding, groups, False)
    convolve = (torch.conv1d, torch.conv2d, torch.conv3d)[x.ndim - 3]
    if x.is_cuda and real_dtype(x) == torch.float32:  # where the setting would not be passed on
        wide = torch.promote_types(x.dtype, torch.float64)
        return convolve(x.to(wide), kernel.to(wide), padding=padding, groups=groups).to(x.dtype)
    return convolve(x, kernel, padding=padding, groups=groups)


class _Correlation(torch.autograd.Function):
    """Torch's own backward pass would read the global setting again."""

    @staticmethod
    def forward(
        ctx: Any, x: Tensor, kernel: Tensor, padding: list[int], groups: int, transposed: bool
    ) -> Tensor:
        ctx.save_for_backward(x if ctx.needs_input_grad[1] else None, kernel)
        ctx.options = padding, groups, transposed
        return convolution_without_tf32(x, kernel, padding, groups, transposed)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        (x, kernel), (padding, groups, transposed) = ctx.saved_tensors, ctx.options
        d_x = d_kernel = None
        if ctx.needs_input_grad[0] and transformed():
            d_x = convolution_without_tf32(gradient, kernel, padding, groups, not transposed)
        elif ctx.needs_input_grad[0]:
            d_x = _Correlation.apply(gradient, kernel, padding, groups, not transposed)
        if ctx.needs_input_grad[1]:
            ones, zeros = [1] * len(padding), [0] * len(padding)
            _, d_kernel, _ = torch.ops.aten.convolution_backward(
                gradient, x, kernel, None, ones, padding, ones, transposed, zeros, groups,
                [False, True, False],
            )  # fmt: skip
        return d_x, d_kernel, None, None, None
