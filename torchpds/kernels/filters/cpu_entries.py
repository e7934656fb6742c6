"""What happens to each response of a chunk.

Going forward, `inner` holds L(η·point) and `outer` holds L(η·move), which becomes the stepped dual.
Going backward, `outer` holds L′(d_force), and the two become the gradients of what they held.
Lanes beyond the end of a row are left at zero.
"""

from typing import NamedTuple

from ..runtime.compiling import inner, shared
from ..runtime.numba_blocks import (
    WIDTH,
    Block,
    Pointer,
    between,
    clip,
    doubled,
    inverse_root,
    is_null,
    load,
    load_between,
    magnitude,
    pair_sums,
    read,
    signed,
    store,
    store_first,
    tiny,
    total,
    where,
    zeros,
)
from .layout import IN_DUAL, IN_RADIUS, LENGTH, PLACE, ROW, Areas, Radius


class Chunk(NamedTuple):
    """A chunk's blocks, and its sample's duals, in which filters lie `stride` apart."""

    places: Pointer
    blocks: int
    filters: int
    stride: int
    dual: Pointer
    stepped: Pointer
    d_dual: Pointer
    d_stepped: Pointer
    has_outer: bool


class Entry(NamedTuple):
    """Where one block of one filter lies."""

    response: int
    dual: int
    radius: int
    length: int


@inner
def _entry(chunk: Chunk, radius: Radius, f: int, q: int) -> Entry:
    place = chunk.places + q * PLACE
    return Entry(
        f * ROW + q * WIDTH,
        f * chunk.stride + read(place + IN_DUAL),
        f * radius.filter + read(place + IN_RADIUS),
        read(place + LENGTH),
    )


@inner
def _get(source: Pointer, offset: int, length: int) -> Block:
    if is_null(source):
        return zeros(source)
    return load(source + offset) if length == WIDTH else load_between(source + offset, 0, length)


@inner
def _response(source: Pointer, at: Entry, present: bool) -> Block:
    if not present:
        return zeros(source)
    values = load(source + at.response)
    return values if at.length == WIDTH else where(between(0, at.length), values, 0)


@inner
def _radius(radius: Radius, at: Entry) -> Block:
    if radius.coarse:
        return doubled(load_between(radius.values + at.radius, 0, (at.length + 1) >> 1))
    return _get(radius.values, at.radius, at.length)


@inner
def _add_to_radius(radius: Radius, at: Entry, values: Block) -> None:
    if not is_null(radius.gradient):
        target, length = radius.gradient + at.radius, (at.length + radius.coarse) >> radius.coarse
        values = pair_sums(values) if radius.coarse else values
        store_first(target, _get(target, 0, length) + values, length)


@inner
def _finish(chunk: Chunk, areas: Areas, at: Entry, s: Block, p: Block, relaxation: float) -> None:
    stepped = s + relaxation * (p - s) + _response(areas.outer, at, chunk.has_outer)
    store(areas.outer + at.response, stepped)
    store_first(chunk.stepped + at.dual, stepped, at.length)


@inner
def _incoming(chunk: Chunk, areas: Areas, at: Entry) -> Block:
    """The whole gradient of the stepped dual. It also brings that dual into the cache."""
    g = _get(chunk.d_stepped, at.dual, at.length) + _response(areas.outer, at, chunk.has_outer)
    store(areas.outer + at.response, g)
    if not is_null(chunk.stepped):
        store(areas.stepped + at.response, _get(chunk.stepped, at.dual, at.length))
    return g


@inner
def _outgoing(chunk: Chunk, areas: Areas, at: Entry, direct: Block, d_v: Block) -> None:
    store(areas.inner + at.response, d_v)
    if not is_null(chunk.d_dual):
        store_first(chunk.d_dual + at.dual, direct + d_v, at.length)


@shared
def step_in_box(chunk: Chunk, areas: Areas, radius: Radius, relaxation: float) -> None:
    for f in range(chunk.filters):
        for q in range(chunk.blocks):
            at = _entry(chunk, radius, f, q)
            s = _get(chunk.dual, at.dual, at.length)
            v = s + _response(areas.inner, at, True)
            _finish(chunk, areas, at, s, clip(v, _radius(radius, at)) + 0 * v, relaxation)


@shared
def step_in_box_backward(chunk: Chunk, areas: Areas, radius: Radius, relaxation: float) -> float:
    """Returns the gradient of the relaxation. A kink counts as outside."""
    d_relaxation = zeros(areas.inner)
    for f in range(chunk.filters):
        for q in range(chunk.blocks):
            at = _entry(chunk, radius, f, q)
            s, bound = _get(chunk.dual, at.dual, at.length), _radius(radius, at)
            v, g = s + _response(areas.inner, at, True), _incoming(chunk, areas, at)
            inside, d_p = magnitude(v) < bound, relaxation * g
            d_relaxation += g * (clip(v, bound) - s)
            _outgoing(chunk, areas, at, g - d_p, where(inside, d_p, 0))
            _add_to_radius(radius, at, where(inside, 0, signed(d_p, v)))
    return total(d_relaxation)


@inner
def _inverse_length(chunk: Chunk, areas: Areas, radius: Radius, q: int) -> Block:
    """Of each v = s + inner, which it leaves in `inner`. No square leaves the range of a float."""
    largest, squares = tiny(zeros(areas.inner)), zeros(areas.inner)
    for f in range(chunk.filters):
        at = _entry(chunk, radius, f, q)
        v = _get(chunk.dual, at.dual, at.length) + _response(areas.inner, at, True)
        store(areas.inner + at.response, v)
        largest = where(magnitude(v) > largest, magnitude(v), largest)
    unit = 1 / largest
    for f in range(chunk.filters):
        levelled = load(areas.inner + (f * ROW + q * WIDTH)) * unit
        squares += levelled * levelled
    return unit * inverse_root(where(squares < 0.5, 1, squares))


@shared
def step_in_ball(chunk: Chunk, areas: Areas, radius: Radius, relaxation: float) -> None:
    for q in range(chunk.blocks):
        ratio = _radius(radius, _entry(chunk, radius, 0, q))
        ratio *= _inverse_length(chunk, areas, radius, q)
        ratio = where(ratio > 1, 1, ratio)
        for f in range(chunk.filters):
            at = _entry(chunk, radius, f, q)
            s, v = _get(chunk.dual, at.dual, at.length), load(areas.inner + at.response)
            _finish(chunk, areas, at, s, ratio * v, relaxation)


@shared
def step_in_ball_backward(chunk: Chunk, areas: Areas, radius: Radius, relaxation: float) -> float:
    d_relaxation = zeros(areas.inner)
    for q in range(chunk.blocks):
        first, inverse = _entry(chunk, radius, 0, q), _inverse_length(chunk, areas, radius, q)
        ratio, along = _radius(radius, first) * inverse, zeros(areas.inner)
        for f in range(chunk.filters):
            at = _entry(chunk, radius, f, q)
            along += _incoming(chunk, areas, at) * (load(areas.inner + at.response) * inverse)
        along, ratio = where(ratio > 1, 0, relaxation * along), where(ratio > 1, 1, ratio)
        _add_to_radius(radius, first, along)
        for f in range(chunk.filters):
            at = _entry(chunk, radius, f, q)
            v, g = load(areas.inner + at.response), load(areas.outer + at.response)
            d_relaxation += g * (ratio * v - _get(chunk.dual, at.dual, at.length))
            d_p = relaxation * g
            _outgoing(chunk, areas, at, g - d_p, ratio * (d_p - along * (v * inverse)))
    return total(d_relaxation)


@shared
def add_energy(chunk: Chunk, areas: Areas, energy: Radius) -> None:
    """The energy is laid out as a coarse radius, and is summed as its gradient would be."""
    for f in range(chunk.filters):
        for q in range(chunk.blocks):
            at = _entry(chunk, energy, f, q)
            response = _response(areas.inner, at, True)
            _add_to_radius(energy, at, 0.25 * response * response)


@shared
def add_energy_backward(chunk: Chunk, areas: Areas, d_energy: Radius) -> None:
    for f in range(chunk.filters):
        for q in range(chunk.blocks):
            at = _entry(chunk, d_energy, f, q)
            response = _response(areas.inner, at, True)
            store(areas.inner + at.response, 0.5 * response * _radius(d_energy, at))
