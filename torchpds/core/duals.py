"""Gives each composite its kind of dual: the fused one where the kernel can take the pair."""

import math

import torch
from torch import Tensor

from .._support.checks import Scalar, tracing, transformed
from .._support.tensors import matched, tensor
from .._support.torch_internals import has_hooks
from ..kernels.filters.dual import Composite, FusedDual
from ..kernels.filters.functions import suits
from ..linear.base import Linear, LinearLike
from ..prox.base import Prox, ResolventLike
from .iteration import Dual, DualSteps, PaperDual


def dual_for(
    pair: tuple[ResolventLike, LinearLike],
    eta: Scalar,
    relaxation: Scalar,
    x: Tensor,
    fuse: bool,
    earlier: Dual | None = None,
) -> Dual:
    """Anchored at x. Its s is zero, or that of an `earlier` dual which is anchored there too."""
    B, L = pair
    if fuse and (composite := _for_kernel(B, L, x)) is not None:
        if isinstance(earlier, FusedDual) and earlier.composite.shape == composite.shape:
            return FusedDual(composite, eta, relaxation, x, earlier.s)
        return FusedDual(composite, eta, relaxation, x, _carried(earlier, composite.shape))
    image = earlier.image if isinstance(earlier, PaperDual) and earlier.L is L else None
    image = L(x) if image is None else image
    s = _carried(earlier, image.shape)
    s = torch.zeros_like(image) if s is None else s
    return PaperDual(B, L, DualSteps.of(eta, relaxation, image), s, x, image)


def _carried(earlier: Dual | None, shape: tuple[int, ...]) -> Tensor | None:
    s = None if earlier is None else earlier.value()
    if s is not None:
        check_carries(shape, s.shape)
    return s


def check_carries(shape: tuple[int, ...], earlier: tuple[int, ...]) -> None:
    if shape != earlier:
        raise ValueError(
            f"The operator of a composite gives shape {tuple(shape)} where the last one gave "
            f"{tuple(earlier)}, so its dual cannot carry across; pad the smaller with zeros."
        )


def _for_kernel(B: ResolventLike, L: LinearLike, x: Tensor) -> Composite | None:
    """None unless the pair declares filters and a ball that the kernel can take."""
    if not (isinstance(B, Prox) and isinstance(L, Linear)) or tracing() or transformed():
        return None
    if not x.is_cpu or has_hooks(B) or has_hooks(L) or (bank := L.as_filters(x)) is None:
        return None
    filters, shape = matched(bank.kernel, x), bank.shape
    if not suits(x, filters) or (ball := B.dual_ball(x.new_empty(()).expand(shape))) is None:
        return None
    radius, axis = tensor(ball.radius, x), len(shape) - filters.ndim + 1  # the filters' axis
    if radius.ndim < len(shape):
        radius = radius.reshape((1,) * (len(shape) - radius.ndim) + radius.shape)
    group = {dim % len(shape) for dim in ball.dims}
    if axis > 1 and group == {axis - 1, axis}:  # such as all the colours' differences
        axis, eye = axis - 1, torch.eye(shape[axis - 1], dtype=x.dtype, device=x.device)
        filters = torch.kron(eye[(..., *[None] * (filters.ndim - 2))], filters.contiguous())
        radius = radius.squeeze(axis)
    elif group - {axis}:
        return None
    if axis > 1:
        leading = shape[:axis] if math.prod(radius.shape[:axis]) > 1 else radius.shape[:axis]
        radius = radius.expand(*leading, *radius.shape[axis:]).flatten(0, axis - 1)
    if not suits(x, filters, radius):
        return None
    samples, extent = math.prod(shape[:axis]), shape[2 - filters.ndim :]
    images, duals = (samples, filters.shape[1], *extent), (samples, filters.shape[0], *extent)
    return Composite(shape, images, duals, filters, radius, bank.boundary, bool(group), ball.coarse)
