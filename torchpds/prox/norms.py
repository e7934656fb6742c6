"""Penalties on the Euclidean length of a sample, or of groups within it."""

from collections.abc import Sequence

from torch import Tensor

from .._support.checks import Scalar
from .._support.tensors import broadcastable, root, squared
from .base import Weighted, total
from .elementwise import shrink_length


class L2Norm(Weighted):
    """f(x) = weight·‖x‖₂, over the whole of each sample."""

    supports_complex = keeps_precision = True

    def _squares(self, x: Tensor) -> Tensor:
        return total(squared(x))

    def resolve(self, v: Tensor, step: Scalar) -> Tensor:
        norm = root(self._squares(v))
        threshold = broadcastable(step, "step", norm) * self.strength(norm)
        return shrink_length(v, norm, threshold)

    def penalty(self, x: Tensor) -> Tensor:
        norm = root(self._squares(x))
        return self.strength(norm) * norm


class L21(L2Norm):
    """f(x) = Σ over groups of weight·‖group‖₂, where a group runs along the axes `dim`.

    The weight has size 1 along those axes.
    """

    def __init__(
        self, weight: Scalar = 1.0, dim: int | Sequence[int] = -1, learn: bool = False
    ) -> None:
        super().__init__(weight, learn)
        self.dim = (dim,) if isinstance(dim, int) else tuple(dim)

    def _squares(self, x: Tensor) -> Tensor:
        if not self.dim or not all(0 < abs(axis) < x.ndim for axis in self.dim):
            raise ValueError(
                f"dim={self.dim} must name axes of shape {tuple(x.shape)} other than the batch's."
            )
        return squared(x).sum(self.dim, keepdim=True)

    def extra_repr(self) -> str:
        return f"dim={self.dim}"
