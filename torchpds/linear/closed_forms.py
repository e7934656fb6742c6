"""Least squares in closed form: argminₓ step·½Σ weight·|L x − target|² + ½‖x − v‖²."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._support.checks import Scalar, exporting_to_onnx
from .._support.tensors import broadcastable, squared, tensor

# Before this release, torch's FFT may refuse a broadcast tensor, such as the gradient of a sum.
OLD_FFT = torch.__version__ < "2.13"


def weighted_misfit(prediction: Tensor, target: Scalar, weight: Scalar) -> Tensor:
    target = broadcastable(target, "target", prediction)
    return broadcastable(weight, "weight", prediction) * (target - prediction)


class Deconvolution(NamedTuple):
    """For a circular convolution: the spectra of L* target and of L* L, as pairs of reals."""

    pull: Tensor
    power: Tensor
    axes: int

    def solved(self, v: Tensor, reach: Scalar) -> Tensor:
        """`reach` is step·weight."""
        reach = tensor(reach, v)[..., None]
        top = torch.addcmul(torch.view_as_real(spectrum(v, self.axes)), reach, self.pull)
        ratio = top / torch.addcmul(reach.new_ones(()), reach, self.power)
        return from_spectrum(torch.view_as_complex(ratio.contiguous()), v.shape[-self.axes :], v)


def deconvolution(
    gains: Tensor, axes: int, like: Tensor, target: Scalar, weight: Scalar
) -> Deconvolution | None:
    """None if the weight varies along its axes."""
    if not _is_uniform(weight, axes) or exporting_to_onnx():
        return None
    gains = gains if like.is_complex() else half_spectrum(gains, like)
    pull, power = spectrum(_like(target, like), axes) * gains.conj(), squared(gains)
    return Deconvolution(torch.view_as_real(pull), torch.stack([power, power], -1), axes)


def enlarged(
    gains: Tensor, factor: int, v: Tensor, target: Scalar, weight: Scalar, step: Scalar
) -> Tensor | None:
    """For a circular convolution of images, followed by subsampling.

    L L* is a convolution on the coarse grid, so x = v + L*(I/(step·weight) + L L*)⁻¹(target − L v).
    """
    if not _is_uniform(weight, 2) or exporting_to_onnx() or not v.numel():
        return None
    coarse = v[..., ::factor, ::factor]
    reach = step * broadcastable(weight, "weight", coarse)
    measured, whole = (torch.fft.fft2(x.contiguous()) for x in (_like(target, coarse), v))
    misfit = measured - aliased(gains * whole, factor)
    misfit = misfit * (reach / (1 + reach * aliased(squared(gains), factor)))
    move = from_spectrum(gains.conj() * misfit.tile(factor, factor), v.shape[-2:], whole)
    return v + (move if v.is_complex() else move.real)


def aliased(values: Tensor, factor: int) -> Tensor:
    """The mean over the frequencies that subsampling folds together."""
    return values.unflatten(-1, (factor, -1)).unflatten(-3, (factor, -1)).mean((-4, -2))


def spectrum(x: Tensor, axes: int, grid: Sequence[int] | None = None) -> Tensor:
    """The FFT over the last axes, padded to the grid. Of a real x it is half the spectrum."""
    transform = torch.fft.fftn if x.is_complex() else torch.fft.rfftn
    if not x.shape[0]:  # which the FFT refuses
        return spectrum(torch.cat([x, x.new_zeros(1, *x.shape[1:])]), axes, grid)[:0]
    return transform(x.contiguous(), grid, list(range(-axes, 0)))  # torch 2.8 refuses some strides


def from_spectrum(values: Tensor, grid: Sequence[int], like: Tensor) -> Tensor:
    """The inverse of `spectrum`, real if `like` is."""
    transform = torch.fft.ifftn if like.is_complex() else torch.fft.irfftn
    if not values.shape[0]:
        return from_spectrum(
            torch.cat([values, values.new_zeros(1, *values.shape[1:])]), grid, like
        )[:0]
    x = transform(values, list(grid), list(range(-len(grid), 0)))
    return x * 1 if OLD_FFT and x.requires_grad else x  # the product's gradient is dense


def fast_size(size: int) -> int:
    """The least size from this one on at which the FFT is fast."""
    return min(base << max(-(-size // base) - 1, 1).bit_length() for base in (1, 3, 5, 9, 15))


def half_spectrum(gains: Tensor, like: Tensor) -> Tensor:
    return gains[..., : like.shape[-1] // 2 + 1]


def _is_uniform(weight: Scalar, axes: int) -> bool:
    sizes = weight.shape[-axes:] if isinstance(weight, Tensor) else ()
    return axes > 0 and all(size == 1 for size in sizes)


def _like(target: Scalar, v: Tensor) -> Tensor:
    """The target in v's shape. A real prediction can fit only its real part."""
    target = tensor(broadcastable(target, "target", v), v).expand_as(v)
    return target.to(v.dtype) if v.is_complex() else target.real
