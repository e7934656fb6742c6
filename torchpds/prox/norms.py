"""Penalties on the Euclidean length of a sample, or of groups within it."""

from collections.abc import Sequence

from torch import Tensor

from .._support.checks import Scalar
from .._support.tensors import broadcastable
from .base import Ball, Units, Weighted
from .lengths import checked_axes, group_shape, group_size, length, sample_axes, shrink_length


class L2Norm(Weighted):
    """f(x) = weight·‖x‖₂, over the whole of each sample."""

    supports_complex = keeps_precision = True

    def _group_axes(self, x: Tensor) -> tuple[int, ...]:
        return sample_axes(x)

    def resolve(self, v: Tensor, step: Scalar) -> Tensor:
        dims = self._group_axes(v)
        shape = group_shape(v, dims)
        threshold = broadcastable(step, "step", v, shape) * self.strength(v, shape)
        return shrink_length(v, threshold, dims)

    def penalty(self, x: Tensor) -> Tensor:
        lengths = length(x, self._group_axes(x))
        return self.strength(lengths) * lengths

    def groups(self, x: Tensor) -> tuple[int, ...]:
        return self._group_axes(x)

    def units(self, x: Tensor) -> Units:
        dims = self._group_axes(x)
        return Units(slope=self.strength(x, group_shape(x, dims)) / group_size(x, dims) ** 0.5)

    def dual_ball(self, x: Tensor) -> Ball:
        dims = self._group_axes(x)
        return Ball(self.strength(x, group_shape(x, dims)), dims)


class L21(L2Norm):
    """f(x) = Σ over groups of weight·‖group‖₂, where a group runs along the axes `dim`.

    The weight has size 1 along those axes.
    """

    def __init__(
        self, weight: Scalar = 1.0, dim: int | Sequence[int] = -1, learn: bool = False
    ) -> None:
        super().__init__(weight, learn)
        self.dim = (dim,) if isinstance(dim, int) else tuple(dim)

    def _group_axes(self, x: Tensor) -> tuple[int, ...]:
        return checked_axes(self.dim, x)

    def extra_repr(self) -> str:
        return f"dim={self.dim}"
