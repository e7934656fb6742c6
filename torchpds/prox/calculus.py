"""Resolvents built from other resolvents."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from .._support.checks import Scalar, count
from .._support.holder import register_value
from .._support.tensors import broadcastable, tensor
from .base import Prox, Units, Weighted


def _resolvent(inner: object) -> Prox:
    if not isinstance(inner, Prox):
        raise TypeError(f"Expected a resolvent, not {inner!r}; wrap functions in prox.Resolvent.")
    return inner


class _Wrapper(Prox):
    supports_complex = True
    inner: Prox

    def parts(self) -> list[object]:
        return [self.inner]

    @property
    def separable(self) -> bool:  # type: ignore[override]
        return self.inner.separable

    def groups(self, x: Tensor) -> tuple[int, ...]:
        return self.inner.groups(x)


class Shift(_Wrapper):
    """f(x − offset), for the f of `inner`."""

    keeps_precision = True
    offset: Scalar

    def __init__(self, inner: Prox, offset: Scalar) -> None:
        super().__init__()
        self.inner = _resolvent(inner)
        register_value(self, "offset", offset, allow_complex=True)

    def resolve(self, v: Tensor, step: Scalar) -> Tensor:
        offset = broadcastable(self.offset, "offset", v)
        return self.inner(v - offset, step) + offset

    def penalty(self, x: Tensor) -> Tensor:
        return self.inner.value(x - broadcastable(self.offset, "offset", x))

    def units(self, x: Tensor) -> Units:
        shifted = x - broadcastable(self.offset, "offset", x)
        inner = self.inner.units(shifted)
        return inner._replace(distance=tensor(inner.distance, x).abs() + shifted.abs())


class Scale(Weighted, _Wrapper):
    """weight·f(x), for the f of `inner`, with one weight or one a sample."""

    keeps_precision = True

    def __init__(self, inner: Prox, weight: Scalar, learn: bool = False) -> None:
        super().__init__(weight, learn)
        self.inner = _resolvent(inner)

    def resolve(self, v: Tensor, step: Scalar) -> Tensor:
        return self.inner(v, step * self.strength(v, [*v.shape[:1], *[1] * (v.ndim - 1)]))

    def penalty(self, x: Tensor) -> Tensor:
        value = self.inner.value(x).reshape(-1, *[1] * (x.ndim - 1))
        outside = value == math.inf  # which a weight of 0 does not forgive
        return torch.where(outside, value, self.strength(value) * value.masked_fill(outside, 0))

    def units(self, x: Tensor) -> Units:
        inner, weight = self.inner.units(x), self.strength(x)
        return Units(inner.distance, weight * inner.slope, weight * inner.curvature)


class Conjugate(_Wrapper):
    """f*(x) = sup ⟨x, u⟩ − f(u), by Moreau's identity: v − step·inner(v/step, 1/step).

    The step must be positive. A resolvent does not give f* itself, so there is no `.value`.
    """

    keeps_precision = True

    def __init__(self, inner: Prox) -> None:
        super().__init__()
        self.inner = _resolvent(inner)

    def resolve(self, v: Tensor, step: Scalar) -> Tensor:
        if not isinstance(step, Tensor) and step == 0:
            raise ValueError("step must be positive for a conjugate, which divides by it.")
        return v - step * self.inner(v / step, 1 / step)

    def units(self, x: Tensor) -> Units:
        inner = self.inner.units(torch.zeros_like(x))
        flatness = tensor(inner.curvature, x)
        return Units(inner.slope, inner.distance, flatness.sign() / (flatness + (flatness == 0)))


class Blocks(Prox):
    """f(x) = Σ fᵢ(xᵢ), where the xᵢ are consecutive blocks of `sizes` along the axis `dim`."""

    supports_complex = keeps_precision = True

    def __init__(self, blocks: Sequence[Prox], sizes: Sequence[int], dim: int = -1) -> None:
        super().__init__()
        if len(blocks) != len(sizes):
            raise ValueError(f"sizes needs {len(blocks)} entries, one a block, not {len(sizes)}.")
        self.blocks = nn.ModuleList([_resolvent(block) for block in blocks])
        self.sizes, self.dim = [count(size, "sizes") for size in sizes], dim

    @property
    def separable(self) -> bool:  # type: ignore[override]
        return all(block.separable for block in self.blocks)

    def parts(self) -> list[object]:
        return list(self.blocks)

    def _split(self, x: Tensor) -> list[tuple[Prox, Tensor]]:
        if not 0 < abs(self.dim) < x.ndim or x.shape[self.dim] != sum(self.sizes):
            raise ValueError(
                f"sizes={self.sizes} must add up to axis {self.dim} of shape {tuple(x.shape)}, "
                "which must not be the batch axis."
            )
        parts = x.split(self.sizes, self.dim)
        return [(_resolvent(block), part) for block, part in zip(self.blocks, parts)]

    def resolve(self, v: Tensor, step: Scalar) -> Tensor:
        parts, steps = self._split(v), [step] * len(self.sizes)
        axis = self.dim % v.ndim - v.ndim
        if isinstance(step, Tensor) and step.ndim >= -axis and step.shape[axis] > 1:
            steps = list(step.split(self.sizes, axis))
        return torch.cat([block(part, own) for (block, part), own in zip(parts, steps)], self.dim)

    def penalty(self, x: Tensor) -> Tensor:
        return torch.stack([block.value(part) for block, part in self._split(x)], 1)

    def units(self, x: Tensor) -> Units:
        blocks = [
            [tensor(size, x).abs().expand_as(part) for size in block.units(part)]
            for block, part in self._split(x)
        ]
        return Units(*(torch.cat(sizes, self.dim) for sizes in zip(*blocks)))
