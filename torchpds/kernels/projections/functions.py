"""The projection as an operator of torch's, which is one node of a compiled or exported graph."""

import functools
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._support.checks import tracing
from ..._support.torch_internals import constant_when_compiled
from ..operators import device_module
from . import chunks
from .geometry import Geometry

POWER_ITERATIONS = 12

_library = torch.library.Library("torchpds", "FRAGMENT")
_library.define(
    "radon(Tensor x, float[] angles, int size, int detectors, bool transposed, float? centre=None)"
    " -> Tensor"
)
_radon = torch.ops.torchpds.radon.default


def project(x: Tensor, geometry: Geometry, transposed: bool) -> Tensor:
    """Of real images on the last two axes, or of sinograms if `transposed`."""
    angles, size, detectors, centre = geometry
    apply = _radon if tracing() else _Projection.apply
    return apply(x, angles, size, detectors, transposed, centre)


@constant_when_compiled
def norm_bound(angles: list[float], size: int, detectors: int, centre: float) -> float:
    return _schur_bound(Geometry(tuple(angles), size, detectors, centre))


@functools.lru_cache(maxsize=32)  # for operators that are built in `forward`
def _schur_bound(geometry: Geometry) -> float:
    """Schur's test, with the vector of a power iteration. No entry of the matrix is negative.

    It works in NumPy, which torch's tracers and transforms do not see.
    """
    kernel = device_module(__package__, "numba").project
    vector = np.ones((1, geometry.size, geometry.size), np.float32)
    for _ in range(POWER_ITERATIONS):
        image = kernel(kernel(vector, geometry, False), geometry, True)
        bound = float((image / vector).max()) ** 0.5
        vector = image / (image.max() or 1) + np.float32(1e-6)
    return bound * (1 + 1e-4)


def _body(
    x: Tensor,
    angles: list[float],
    size: int,
    detectors: int,
    transposed: bool,
    centre: float | None = None,
) -> Tensor:
    geometry = Geometry(angles, size, detectors, detectors // 2 if centre is None else centre)
    if x.shape[-2:] != geometry.output_shape(not transposed):  # the kernel takes raw pointers
        raise ValueError("The kernel's inputs disagree; call it through linear.Radon.")
    shape = (*x.shape[:-2], *geometry.output_shape(transposed))
    if not x.numel():
        return x.new_zeros(shape)
    stack = x.reshape(-1, *x.shape[-2:]).contiguous()
    if not x.is_cpu or x.dtype not in (torch.float32, torch.float64):
        return chunks.project(stack, geometry, transposed).view(shape)
    kernel = device_module(__package__, "numba").project
    return torch.from_numpy(kernel(stack.numpy(force=True), geometry, transposed).reshape(shape))


def _fake(
    x: Tensor, angles: list[float], size: int, detectors: int, transposed: bool, *_: float
) -> Tensor:
    return x.new_empty(
        *x.shape[:-2], *Geometry(angles, size, detectors, 0).output_shape(transposed)
    )


class _Projection(torch.autograd.Function):
    """The operator, for eager calls, with every kind of derivative."""

    @staticmethod
    def forward(x: Tensor, *options: Any) -> Tensor:
        return _radon(x, *options)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[object, ...], output: Tensor) -> None:
        ctx.options = inputs[1:]

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        *scanner, transposed, centre = ctx.options
        return _Projection.apply(gradient, *scanner, not transposed, centre), *[None] * 5

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: None) -> Tensor:
        return _Projection.apply(tangent, *ctx.options)

    @staticmethod
    def vmap(
        info: object, axes: tuple[int, ...], x: Tensor, *options: object
    ) -> tuple[Tensor, int]:
        return _Projection.apply(x.movedim(axes[0], 0), *options), 0


_library.impl("radon", _body, "CompositeExplicitAutograd")
torch.library.register_fake(_radon, _fake, lib=_library)
torch.library.register_autograd(
    _radon, _Projection.backward, setup_context=_Projection.setup_context, lib=_library
)
