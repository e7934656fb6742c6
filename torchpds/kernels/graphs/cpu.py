"""The bodies of the operators. `dual.edge_step_in_torch` says what they compute.

They use one thread, since two edges may add to the same node.
"""

import math
from collections.abc import Sequence
from typing import Any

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
    read_double,
    store,
    store_first,
    swap_float_mode,
    total,
    zeros,
)

SAFE = 1e25  # a sum of products is done again in float64 if it, or its inverse, is larger


def edge_step(point: Tensor, move: Tensor, s: Tensor, *others: Tensor) -> tuple[Tensor, Tensor]:
    stepped, force = recycled(s.shape, s.dtype), recycled(point.shape, s.dtype).zero_()
    *inputs, ends = _arrays([point, move, s, *others])
    _forward(tuple(inputs), ends, point.shape[2], *_arrays([stepped, force]))
    return stepped, force


def edge_step_backward(
    d_stepped: Tensor | None, d_force: Tensor | None, _: None, *arguments: Any
) -> list[Tensor]:
    *inputs, ends, _wanted = arguments
    given = [
        torch.zeros_like(like) if gradient is None else gradient
        for gradient, like in [(d_stepped, inputs[2]), (d_force, inputs[0])]
    ]
    results = [recycled(value.shape, value.dtype) for value in inputs]
    for result in results[:2]:
        result.zero_()
    arrays = (tuple(_arrays(each)) for each in (inputs, given, results))
    _backward(*arrays, *_arrays([ends]), inputs[0].shape[2])
    return results


def _arrays(tensors: Sequence[Tensor]) -> list[np.ndarray]:
    return [value.detach().contiguous().numpy().reshape(-1) for value in tensors]


@inner
def _difference(x: Pointer, i: int, j: int, count: int) -> Block:
    return load_between(x + j, 0, count) - load_between(x + i, 0, count)


@inner
def _spread(x: Pointer, i: int, j: int, count: int, value: Block) -> None:
    """The adjoint of `_difference`."""
    store_first(x + j, load_between(x + j, 0, count) + value, count)
    store_first(x + i, load_between(x + i, 0, count) - value, count)


@inner
def _dot(products: Block, a: Pointer, b: Pointer, channels: int) -> float:
    result = np.float64(total(products))
    if not 1 / SAFE < abs(result) < SAFE:
        result = np.float64(0)
        for c in range(channels):
            result += read_double(a + c) * read_double(b + c)
    return result


@entry
def _forward(inputs: Any, ends: Any, channels: int, stepped: Any, force: Any) -> None:
    point, move, s, radius, eta, share, relaxation = inputs
    edges, row, rate = len(radius), np.zeros(channels + WIDTH, s.dtype), relaxation[0]
    v, mode = address(row), swap_float_mode(FLUSH_DENORMALS)
    for e in range(edges):
        i, j, own, squares = ends[e] * channels, ends[edges + e] * channels, e * channels, zeros(v)
        for c in range(0, channels, WIDTH):
            count = min(channels - c, WIDTH)
            block = load_between(address(s) + (own + c), 0, count)
            block += eta[e] * _difference(address(point), i + c, j + c, count)
            store(v + c, block)
            squares += block * block
        length = math.sqrt(_dot(squares, v, v, channels))
        factor = 1.0 - share[e] + share[e] * radius[e] / max(length, 1e-300)
        factor = rate * (1.0 if length < radius[e] else factor)
        for c in range(0, channels, WIDTH):
            count = min(channels - c, WIDTH)
            block = (1 - rate) * load_between(address(s) + (own + c), 0, count)
            block += factor * load(v + c) + eta[e] * _difference(address(move), i + c, j + c, count)
            store_first(address(stepped) + (own + c), block, count)
            _spread(address(force), i + c, j + c, count, block)
    swap_float_mode(mode)
    row[0] = 0  # which keeps it alive until here


@entry
def _backward(inputs: Any, given: Any, results: Any, ends: Any, channels: int) -> None:
    point, move, s, radius, eta, share, relaxation = inputs
    d_point, d_move, d_s, d_radius, d_eta, d_share, d_relaxation = results
    edges, rows, rate = len(radius), np.zeros((2, channels + WIDTH), s.dtype), relaxation[0]
    v, g, d_rate = address(rows), address(rows) + (channels + WIDTH), 0.0
    mode = swap_float_mode(FLUSH_DENORMALS)
    for e in range(edges):
        i, j, own = ends[e] * channels, ends[edges + e] * channels, e * channels
        squares = products = by_rate = by_eta = zeros(v)
        for c in range(0, channels, WIDTH):
            count = min(channels - c, WIDTH)
            block = load_between(address(s) + (own + c), 0, count)
            block += eta[e] * _difference(address(point), i + c, j + c, count)
            gradient = load_between(address(given[0]) + (own + c), 0, count)
            gradient += _difference(address(given[1]), i + c, j + c, count)
            store(v + c, block)
            store(g + c, gradient)
            squares, products = squares + block * block, products + gradient * block
        length, along = math.sqrt(_dot(squares, v, v, channels)), _dot(products, g, v, channels)
        inverse = 1 / length if length > 0 else 0.0
        outside, kept = 0.0 if length < radius[e] else 1.0, min(radius[e] * inverse, 1.0)
        factor = 1.0 - outside * share[e] + outside * share[e] * kept
        d_radius[e] = pull = outside * rate * share[e] * along * inverse
        d_share[e], radial = outside * rate * (kept - 1) * along, pull * kept * inverse
        for c in range(0, channels, WIDTH):
            count, block, gradient = min(channels - c, WIDTH), load(v + c), load(g + c)
            d_v = (rate * factor) * gradient - radial * block
            store_first(address(d_s) + (own + c), (1 - rate) * gradient + d_v, count)
            by_rate += gradient * (factor * block - load_between(address(s) + (own + c), 0, count))
            by_eta += d_v * _difference(address(point), i + c, j + c, count)
            by_eta += gradient * _difference(address(move), i + c, j + c, count)
            _spread(address(d_point), i + c, j + c, count, eta[e] * d_v)
            _spread(address(d_move), i + c, j + c, count, eta[e] * gradient)
        d_eta[e], d_rate = total(by_eta), d_rate + total(by_rate)
    d_relaxation[0] = d_rate
    swap_float_mode(mode)
    rows[0, 0] = 0  # which keeps it alive until here
