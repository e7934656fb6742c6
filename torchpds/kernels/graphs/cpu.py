"""The bodies of the operators. `dual.py` says what they compute.

Two edges may add to the same node, so each thread has its own sums at the nodes. A thread takes its
edges in groups: their lengths, then their factors, and their results. So none waits for a root.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..runtime.compiling import entry, inner
from ..runtime.memory import recycled
from ..runtime.numba_blocks import (
    FLUSH_DENORMALS,
    WIDTH,
    Block,
    Pointer,
    address,
    load,
    load_between,
    prefetch,
    read_double,
    store,
    store_first,
    swap_float_mode,
    total,
    zeros,
)
from ..runtime.threads import share

SAFE = 1e25  # a sum of products is done again in float64 if it, or its inverse, is larger
GROUP = 16  # edges
MOST_PARTS, LEAST_ENTRIES = 8, 100_000  # threads, and entries of the dual for each


def edge_step(point: Tensor, move: Tensor, s: Tensor, *others: Tensor) -> tuple[Tensor, Tensor]:
    parts, stepped = _parts(s), recycled(s.shape, s.dtype)
    forces = recycled((parts, *point.shape), s.dtype).zero_()
    _run(_forward, [point, move, s, *others], [[stepped, force] for force in forces])
    return stepped, _summed(forces)


def edge_step_backward(
    d_stepped: Tensor | None, d_force: Tensor | None, _: None, *arguments: Any
) -> list[Tensor]:
    point, _, s, *by_edge, relaxation, ends, _ = arguments
    d_stepped = torch.zeros_like(s) if d_stepped is None else d_stepped
    d_force = torch.zeros_like(point) if d_force is None else d_force
    parts, shared = _parts(s), [recycled(value.shape, s.dtype) for value in (s, *by_edge)]
    d_point, d_move = (recycled((parts, *point.shape), s.dtype).zero_() for _ in range(2))
    d_rate = s.new_empty(parts, *relaxation.shape)
    results = [[d_point[k], d_move[k], *shared, d_rate[k]] for k in range(parts)]
    _run(_backward, [*arguments[:-2], d_stepped, d_force, ends], results)
    return [_summed(d_point), _summed(d_move), *shared, _summed(d_rate)]


def edge_lengths(x: Tensor, ends: Tensor) -> list[Tensor]:
    lengths = x.new_empty(1, ends.shape[1], 1)
    _lengths(*_arrays([x, ends, lengths]), np.zeros(x.shape[2] + WIDTH, _arrays([x])[0].dtype))
    return [lengths]


def edge_lengths_backward(
    gradient: Tensor, lengths: Tensor, x: Tensor, ends: Tensor, wanted: Sequence[bool]
) -> list[Tensor]:
    d_x = x.new_zeros(x.shape)
    _lengths_backward(*_arrays([x, ends, lengths, gradient, d_x]), x.shape[2])
    return [d_x]


def _parts(s: Tensor) -> int:
    return max(1, min(torch.get_num_threads(), MOST_PARTS, s.numel() // LEAST_ENTRIES))


def _summed(parts: Tensor) -> Tensor:
    return parts[0] if len(parts) == 1 else parts.sum(0)


def _run(kernel: Any, given: Sequence[Tensor], results: Sequence[Sequence[Tensor]]) -> None:
    """The ends come last of what is given, and each part has its list of results."""
    *inputs, ends = _arrays(given)
    edges, parts, outputs = len(ends) // 2, len(results), [_arrays(own) for own in results]

    def work(first: int, stop: int) -> None:
        for k in range(first, stop):
            rows = np.zeros(2 * GROUP * (given[0].shape[2] + WIDTH), inputs[0].dtype)
            span = Span(edges * k // parts, edges * (k + 1) // parts, given[0].shape[2])
            kernel(tuple(inputs), ends, outputs[k], span, rows, np.zeros((2, GROUP)))

    share(work, parts, LEAST_ENTRIES)


def _arrays(tensors: Sequence[Tensor]) -> tuple[np.ndarray, ...]:
    return tuple(value.detach().contiguous().numpy().reshape(-1) for value in tensors)


class Span(NamedTuple):
    first: int
    stop: int
    channels: int


@inner
def _read(x: Pointer, count: int) -> Block:
    return load(x) if count >= WIDTH else load_between(x, 0, count)


@inner
def _write(x: Pointer, count: int, value: Block) -> None:
    if count >= WIDTH:
        store(x, value)
    else:
        store_first(x, value, count)


@inner
def _difference(x: Pointer, i: int, j: int, count: int) -> Block:
    return _read(x + j, count) - _read(x + i, count)


@inner
def _spread(x: Pointer, i: int, j: int, count: int, value: Block) -> None:
    """The adjoint of `_difference`."""
    _write(x + j, count, _read(x + j, count) + value)
    _write(x + i, count, _read(x + i, count) - value)


@inner
def _dot(products: Block, a: Pointer, b: Pointer, channels: int) -> float:
    result = np.float64(total(products))
    if not 1 / SAFE < abs(result) < SAFE:
        result = np.float64(0)
        for c in range(channels):
            result += read_double(a + c) * read_double(b + c)
    return result


@entry
def _lengths(x: Any, ends: Any, lengths: Any, row: Any) -> None:
    edges, channels, v = len(lengths), len(row) - WIDTH, address(row)
    for e in range(edges):
        i, j, squares = ends[e] * channels, ends[edges + e] * channels, zeros(v)
        for c in range(0, channels, WIDTH):
            block = _difference(address(x) + c, i, j, channels - c)
            store(v + c, block)
            squares += block * block
        lengths[e] = math.sqrt(_dot(squares, v, v, channels))


@entry
def _lengths_backward(
    x: Any, ends: Any, lengths: Any, gradient: Any, d_x: Any, channels: int
) -> None:
    edges = len(lengths)
    for e in range(edges):
        i, j = ends[e] * channels, ends[edges + e] * channels
        for c in range(0, channels if lengths[e] != 0 else 0, WIDTH):
            direction = _difference(address(x) + c, i, j, channels - c) / lengths[e]
            _spread(address(d_x) + c, i, j, channels - c, gradient[e] * direction)


@entry
def _forward(inputs: Any, ends: Any, results: Any, span: Span, rows: Any, numbers: Any) -> None:
    point, move, s = address(inputs[0]), address(inputs[1]), address(inputs[2])
    radius, eta, shares, relaxation = inputs[3:]
    stepped, force, factors = address(results[0]), address(results[1]), numbers[0]
    edges, channels, rate = len(radius), span.channels, relaxation[0]
    mode, stride = swap_float_mode(FLUSH_DENORMALS), channels + WIDTH
    for first in range(span.first, span.stop, GROUP):
        size = min(GROUP, span.stop - first)
        for k in range(size):
            e, v, squares = first + k, address(rows) + k * stride, zeros(s)
            i, j = ends[e] * channels, ends[edges + e] * channels
            prefetch(point + ends[edges + min(e + GROUP, edges - 1)] * channels)
            prefetch(move + j)
            prefetch(force + j)
            for c in range(0, channels, WIDTH):
                block = _read(s + (e * channels + c), channels - c)
                block += eta[e] * _difference(point + c, i, j, channels - c)
                store(v + c, block)
                squares += block * block
            factors[k] = _dot(squares, v, v, channels)
        for k in range(size):
            kept = radius[first + k] / max(math.sqrt(factors[k]), 1e-300)
            factors[k] = rate * (1.0 - shares[first + k] * (1.0 - min(kept, 1.0)))
        for k in range(size):
            e, v = first + k, address(rows) + k * stride
            i, j = ends[e] * channels, ends[edges + e] * channels
            for c in range(0, channels, WIDTH):
                own, count = e * channels + c, channels - c
                block = (1 - rate) * _read(s + own, count) + factors[k] * load(v + c)
                block += eta[e] * _difference(move + c, i, j, count)
                _write(stepped + own, count, block)
                _spread(force + c, i, j, count, block)
    swap_float_mode(mode)


@entry
def _backward(inputs: Any, ends: Any, results: Any, span: Span, rows: Any, numbers: Any) -> None:
    point, move, s = address(inputs[0]), address(inputs[1]), address(inputs[2])
    radius, eta, shares, relaxation = inputs[3:7]
    d_stepped, d_force = address(inputs[7]), address(inputs[8])
    d_point, d_move, d_s = address(results[0]), address(results[1]), address(results[2])
    d_radius, d_eta, d_shares, d_relaxation = results[3:]
    edges, channels, rate, d_rate = len(radius), span.channels, relaxation[0], 0.0
    factors, radials = numbers[0], numbers[1]
    mode, stride = swap_float_mode(FLUSH_DENORMALS), channels + WIDTH
    for first in range(span.first, span.stop, GROUP):
        size = min(GROUP, span.stop - first)
        for k in range(size):
            e, v = first + k, address(rows) + 2 * k * stride
            i, j, g = ends[e] * channels, ends[edges + e] * channels, v + stride
            ahead = ends[edges + min(e + GROUP, edges - 1)] * channels
            prefetch(point + ahead)
            prefetch(d_force + ahead)
            prefetch(move + j)
            prefetch(d_point + j)
            prefetch(d_move + j)
            squares = products = zeros(s)
            for c in range(0, channels, WIDTH):
                own, count = e * channels + c, channels - c
                block = _read(s + own, count) + eta[e] * _difference(point + c, i, j, count)
                gradient = _read(d_stepped + own, count) + _difference(d_force + c, i, j, count)
                store(v + c, block)
                store(g + c, gradient)
                squares, products = squares + block * block, products + gradient * block
            factors[k], radials[k] = _dot(squares, v, v, channels), _dot(products, g, v, channels)
        for k in range(size):
            e, along, inverse = first + k, radials[k], 1 / max(math.sqrt(factors[k]), 1e-300)
            kept = min(radius[e] * inverse, 1.0)
            d_radius[e] = pull = (kept < 1) * rate * shares[e] * along * inverse
            d_shares[e] = rate * (kept - 1) * along
            factors[k], radials[k] = 1.0 - shares[e] * (1.0 - kept), pull * kept * inverse
        by_rate = zeros(s)
        for k in range(size):
            e, v, by_eta = first + k, address(rows) + 2 * k * stride, zeros(s)
            i, j = ends[e] * channels, ends[edges + e] * channels
            for c in range(0, channels, WIDTH):
                own, count = e * channels + c, channels - c
                block, gradient = load(v + c), load(v + (stride + c))
                d_v = (rate * factors[k]) * gradient - radials[k] * block
                _write(d_s + own, count, (1 - rate) * gradient + d_v)
                by_rate += gradient * (factors[k] * block - _read(s + own, count))
                by_eta += d_v * _difference(point + c, i, j, count)
                by_eta += gradient * _difference(move + c, i, j, count)
                _spread(d_point + c, i, j, count, eta[e] * d_v)
                _spread(d_move + c, i, j, count, eta[e] * gradient)
            d_eta[e] = total(by_eta)
        d_rate += total(by_rate)
    d_relaxation[0] = d_rate
    swap_float_mode(mode)
