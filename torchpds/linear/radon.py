"""The Radon transform, as a sparse matrix."""

import functools
import math
import warnings
import weakref
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._support.checks import Scalar, count, refuse_onnx, tracing
from .base import Linear

LARGEST = 5e7  # pixels times angles, which takes 1.8 GB in float32


class Radon(Linear):
    """Parallel-beam projections, from (batch, channels, size, size) to (..., angles, detectors).

    It is oriented and scaled as `skimage.transform.radon`, whose result is the transpose of ours.
    It is a sparse matrix of about 36 bytes for each pixel and angle, and refuses more than 5e7 of
    those: 512 × 512 pixels at 190 angles. The bound is within 1% of the norm.

    Args:
        angles: in degrees. They get no gradient.
        size: the side of the image, in pixels.
        detectors: how many there are, each one pixel wide. By default they span the diagonal, as
            with `circle=False`. With `size` of them, it is `circle=True`.
    """

    supports_complex = keeps_precision = True

    def __init__(
        self, angles: Tensor | Sequence[float], size: int, detectors: int | None = None
    ) -> None:
        super().__init__()
        degrees = torch.as_tensor(angles, dtype=torch.float64, device="cpu")
        if (
            degrees.ndim != 1
            or not len(degrees)
            or degrees.requires_grad
            or not degrees.isfinite().all()
        ):
            raise ValueError(
                "angles must be a list of degrees that need no gradient, such as "
                "torch.arange(0, 180, 4.5)."
            )
        self.angles, self.size = degrees.tolist(), count(size, "size")
        self.detectors = count(
            math.ceil(2**0.5 * size) if detectors is None else detectors, "detectors"
        )
        if size**2 * len(degrees) > LARGEST:
            raise ValueError(
                f"{size} × {size} pixels at {len(degrees)} angles need a matrix of "
                f"{36e-9 * size**2 * len(degrees):.1f} GB; use fewer, or pass another library's "
                "projector, with its .A and .A_adjoint."
            )
        self._geometry = _geometry(tuple(self.angles), self.size, self.detectors)
        self._norm = self._geometry.norm

    def multiply(self, x: Tensor) -> Tensor:
        return self._apply_matrix(x, (self.size, self.size), transposed=False)

    def transpose(self, y: Tensor) -> Tensor:
        return self._apply_matrix(y, (len(self.angles), self.detectors), transposed=True)

    def bound(self, x: Tensor) -> Scalar:
        return self._norm

    def _apply_matrix(self, x: Tensor, shape: tuple[int, ...], transposed: bool) -> Tensor:
        refuse_onnx("Radon", "ONNX has no sparse products")
        if x.ndim < 3 or x.shape[-2:] != shape:
            raise ValueError(
                f"This Radon transform needs a batch of {shape}, not {tuple(x.shape)}."
            )
        if x.is_complex():
            return torch.complex(
                *(self._apply_matrix(v, shape, transposed) for v in (x.real, x.imag))
            )
        project = _project if tracing() else _Projection.apply
        return project(x, self.angles, self.size, self.detectors, transposed)

    def extra_repr(self) -> str:
        return f"angles={len(self.angles)}, size={self.size}, detectors={self.detectors}"


class _Geometry:
    """The matrices of one scanner, in each precision and on each device that has asked for them."""

    def __init__(self, angles: tuple[float, ...], size: int, detectors: int) -> None:
        self.angles, self.size, self.detectors = angles, size, detectors
        self.matrices: dict[tuple[torch.dtype, torch.device], tuple[Tensor, Tensor]] = {}
        # Schur's test, with the vector of a power iteration. No entry is negative.
        vector = torch.ones(1, size, size, dtype=torch.float32, device="cpu")
        for _ in range(12):
            image = self.apply(self.apply(vector, False), True)
            self.norm = float((image / vector).max().sqrt()) * (1 + 1e-4)
            vector = image / image.max() + 1e-6

    def apply(self, x: Tensor, transposed: bool) -> Tensor:
        device = torch.device("cpu") if x.is_mps else x.device  # Apple's GPUs have no such product
        if (x.dtype, device) not in self.matrices:
            with torch.inference_mode(False), torch.device("cpu"):
                self.matrices[x.dtype, device] = self._build(x.dtype, device)
        matrix, flat = (
            self.matrices[x.dtype, device][transposed],
            x.flatten(-2).flatten(0, -2).to(device),
        )
        result = (matrix @ flat[0]) if len(flat) == 1 else (matrix @ flat.T.contiguous()).T
        shape = _output_shape(x, self.angles, self.size, self.detectors, transposed)
        return result.contiguous().view(shape).to(x.device)

    def _build(self, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor]:
        """The matrix and its transpose, by compressed rows."""
        lengths, pixels, values = [], [], []
        for angle in self.angles:
            detector, weight = self._footprints(math.radians(angle))
            (kept,) = ((weight > 1e-14) & (detector >= 0) & (detector < self.detectors)).nonzero().T
            ordered, order = detector[kept].sort(stable=True)
            lengths.append(ordered.bincount(minlength=self.detectors))
            pixels.append((kept[order] // 3).int())
            values.append(weight[kept[order]].to(dtype))
        starts = torch.nn.functional.pad(torch.cat(lengths).cumsum(0), (1, 0)).int()
        shape = (len(starts) - 1, self.size**2)
        with warnings.catch_warnings(action="ignore"):  # that such tensors are in beta
            matrix = torch.sparse_csr_tensor(starts, torch.cat(pixels), torch.cat(values), shape)
            return matrix.to(device), matrix.to_sparse_csc().t().to(device)

    def _footprints(self, angle: float) -> tuple[Tensor, Tensor]:
        """For each pixel, three detectors, and how much it adds to each.

        A ray sums the bilinear interpolant at points one pixel apart. A pixel reaches the points
        within √2 of it, which lie on three rays, and at three places along each.
        """
        cos, sin, near = math.cos(angle), math.sin(angle), torch.arange(-1.0, 2).double()
        place = torch.arange(self.size).double() - self.size // 2
        across = (cos * place - sin * place[:, None]).reshape(-1, 1, 1)
        along = (sin * place + cos * place[:, None]).reshape(-1, 1, 1)
        detector = across.round() + near[:, None]
        du, dv = detector - across, along.round() + near - along
        weight = (1 - (cos * du + sin * dv).abs()).relu() * (1 - (cos * dv - sin * du).abs()).relu()
        return detector.flatten().long() + self.detectors // 2, weight.sum(2).flatten()

    def __reduce__(self) -> tuple[object, ...]:
        return _geometry, (self.angles, self.size, self.detectors)


_in_use: weakref.WeakValueDictionary[tuple[object, ...], _Geometry] = weakref.WeakValueDictionary()


@functools.lru_cache(maxsize=1)  # the last one stays, for operators that are built in `forward`
def _geometry(angles: tuple[float, ...], size: int, detectors: int) -> _Geometry:
    key = angles, size, detectors
    return _in_use.get(key) or _in_use.setdefault(key, _Geometry(*key))


def _output_shape(
    x: Tensor, angles: Sequence[float], size: int, detectors: int, transposed: bool
) -> tuple[int, ...]:
    return (*x.shape[:-2], *((size, size) if transposed else (len(angles), detectors)))


# As an operator of torch's, it is one node of a compiled or exported graph.
_library = torch.library.Library("torchpds", "FRAGMENT")
_library.define(
    "radon(Tensor x, float[] angles, int size, int detectors, bool transposed) -> Tensor"
)
_project = torch.ops.torchpds.radon.default


def _body(x: Tensor, angles: list[float], size: int, detectors: int, transposed: bool) -> Tensor:
    if not x.numel():
        return x.new_zeros(_output_shape(x, angles, size, detectors, transposed))
    return _geometry(tuple(angles), size, detectors).apply(x, transposed)


class _Projection(torch.autograd.Function):
    """The operator, for eager calls, with every kind of derivative."""

    @staticmethod
    def forward(x: Tensor, *options: Any) -> Tensor:
        return _project(x, *options)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[object, ...], output: Tensor) -> None:
        ctx.options = inputs[1:]

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        *geometry, transposed = ctx.options
        return _Projection.apply(gradient, *geometry, not transposed), None, None, None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: None) -> Tensor:
        return _Projection.apply(tangent, *ctx.options)

    @staticmethod
    def vmap(
        info: object, axes: tuple[int, ...], x: Tensor, *options: object
    ) -> tuple[Tensor, int]:
        return _Projection.apply(x.movedim(axes[0], 0), *options), 0


_library.impl("radon", _body, "CompositeExplicitAutograd")
torch.library.register_fake(_project, lambda x, *a: x.new_empty(_output_shape(x, *a)), lib=_library)
torch.library.register_autograd(
    _project, _Projection.backward, setup_context=_Projection.setup_context, lib=_library
)
