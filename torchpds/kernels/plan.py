"""What a kernel is told about a call."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .layout import WORK

# The backward pass keeps every state of a signal if they fit in this many bytes.
HISTORY_BYTES = 1 << 23
# The longest signal that stays in a GPU's registers.
RESIDENT_BYTES = 8192


class Call(NamedTuple):
    """Contiguous inputs in the order of `signal`'s kernels, with the owners of the points last."""

    tensors: tuple[Tensor, ...]
    strides: tuple[int, ...]
    wide: tuple[int, ...]
    chain: int

    def layout(
        self, width: int, row_counts: Callable[[int], tuple[int, int]], backward: bool
    ) -> tuple[tuple[int, ...], int]:
        """The kernels' `shape` for blocks of `width`, and the numbers that a worker needs."""
        points, (iterations, columns) = self.tensors[0].shape[1], self.tensors[4].shape[1:]
        size = -(-points // width) * width
        pitch = size + 5 * 16  # an odd number of cache lines apart, so that rows do not collide
        work, rows = row_counts(columns - 2)
        fits = iterations * rows * pitch * self.tensors[0].element_size() <= HISTORY_BYTES
        span = iterations if fits and iterations <= 64 else math.isqrt(iterations - 1) + 1
        states = span + 2 + (iterations - 1) // span if backward else 2
        shape = (points, size, pitch, columns - 2, self.chain, iterations, WORK + work, rows, span)
        return shape, (WORK + work + states * rows) * pitch + 32


def describe(
    signal: Tensor,
    weight: Tensor,
    mu: Tensor,
    nu: Tensor,
    steps: Tensor,
    start: Tensor | None,
    lengths: Tensor | None,
    graph: str,
    kappa: float,
) -> Call:
    points, agents = signal.shape[1], steps.shape[2] - 2
    signal = signal.contiguous()
    table, owners, full = _constants(graph, agents, kappa, points, signal.dtype, signal.device)
    given = (signal, weight, mu, nu, steps, signal if start is None else start)
    _check(given)
    lengths = full if lengths is None else lengths.clamp(0, points).int()
    tensors = tuple(value.contiguous() for value in (*given, lengths))
    strides = tuple(value.numel() // len(value) if len(value) > 1 else 0 for value in tensors)
    wide = (*(int(value.shape[1] != 1) for value in (weight, mu, nu)), 1, int(start is not None))
    return Call((*tensors, table, owners), strides, wide, int(graph != "star"))


def _check(tensors: tuple[Tensor, ...]) -> None:
    """The kernels take raw pointers, so a wrong shape must not reach them."""
    signal, (batch, points) = tensors[0], tensors[0].shape
    widths = [
        (points,),
        (1, points),
        (1, points),
        (1, points - 1),
        tensors[4].shape[1:2],
        (points,),
    ]
    for value, width in zip(tensors, widths):
        alike = value.dtype == signal.dtype and value.device == signal.device
        if not alike or value.shape[0] not in (1, batch) or value.shape[1] not in width:
            raise ValueError("The kernel's inputs disagree; call it through FusedLassoDenoiser.")


@functools.lru_cache(maxsize=16)
def _constants(
    graph: str, n: int, kappa: float, points: int, dtype: torch.dtype, device: torch.device
) -> tuple[Tensor, Tensor, Tensor]:
    """The graph's table (see `layout`), each point's agent, and the length of a full signal."""
    link, complete, star = kappa + 1, graph == "complete", graph == "star"
    degrees = [n] * (n + 1) if complete else [n, *[1] * n] if star else [1, *[2] * (n - 1), 1]
    table = []
    for k in range(n):
        hearers = n - k if complete else 1
        capacity = hearers * (n + 1) / (hearers + 1) if complete else 1
        scale, pull = 2 / (link * degrees[k + 1]), 2 * capacity / (link * degrees[0])
        pull *= star or k == 0
        table.append([1 / hearers, capacity, link * hearers / 2, scale, pull, link, complete])
    owners = (torch.arange(points, device=device) % n).to(dtype)
    full = torch.full((1,), points, dtype=torch.int32, device=device)
    return torch.tensor(table, dtype=dtype, device=device), owners, full
