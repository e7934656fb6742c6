"""One iteration and its adjoint, for one block of pixels. Both compilers take this source.

With the dual u = ηLx − w, which relocation leaves unchanged, Algorithm 1 on `schemes.single()` is

    node = x − γ(W(x − b) + L*u)                                    `descend`
    a = u + ηL node                                                 `ascend`
    x ← x + λ(node − x),    u ← u + λ(P(a) − u) + ηλL(node − x)

where P projects each pixel's vector onto the ball, or the box, of its weight. A pass never reads a
neighbour in a line that it writes, unless `ascend` is asked to work in place. A GPU joins two
passes in one launch: it computes the neighbours' values again, for a `_from` function.

`state`, `data` and `d_state` point at the block's first pixel in their areas. `above` and `below`
point at the same place in the adjacent slabs: above the first are zeros, and the last is below
itself, which makes its differences 0.
"""

from typing import Any, NamedTuple

from ..runtime.compiling import inner
from ..runtime.numba_blocks import (
    Block,
    Pointer,
    clip,
    inverse_root,
    load,
    magnitude,
    signed,
    store,
    tiny,
    where,
)
from .layout import (
    D_DATA_WEIGHT,
    D_DUAL,
    D_FORCE,
    D_IMAGE,
    D_WEIGHT,
    D_X,
    DATA_WEIGHT,
    DUAL,
    IMAGE,
    NODE,
    WEIGHT,
    X,
)


class Site(NamedTuple):
    """The grid round a block, and the iteration's steps."""

    axes: int
    pitch: int
    width: int
    isotropic: int
    has_across: Block  # which pixels have a next one along the last axis
    has_middle: Block
    gamma: Block
    relaxation: Block
    eta: Block


class Vector(NamedTuple):
    """An image has no middle axis. What is computed for it is never used, and compiles away."""

    down: Block
    across: Block
    middle: Block


@inner
def load_vector(lines: Pointer, site: Site) -> Vector:
    down = load(lines)
    middle = down
    if site.axes == 3:
        middle = load(lines + 2 * site.pitch)
    return Vector(down, load(lines + site.pitch), middle)


@inner
def store_vector(lines: Pointer, vector: Vector, site: Site) -> None:
    store(lines, vector.down)
    store(lines + site.pitch, vector.across)
    if site.axes == 3:
        store(lines + 2 * site.pitch, vector.middle)


@inner
def scaled(factor: Block, a: Vector) -> Vector:
    return Vector(factor * a.down, factor * a.across, factor * a.middle)


@inner
def plus(a: Vector, factor: Block, b: Vector) -> Vector:
    return Vector(
        a.down + factor * b.down, a.across + factor * b.across, a.middle + factor * b.middle
    )


@inner
def minus(a: Vector, b: Vector) -> Vector:
    return Vector(a.down - b.down, a.across - b.across, a.middle - b.middle)


@inner
def dot(a: Vector, b: Vector, site: Site) -> Block:
    product = a.down * b.down + a.across * b.across
    if site.axes == 3:
        product += a.middle * b.middle
    return product


@inner
def rise(line: Pointer, below: Pointer, site: Site) -> Vector:
    """L."""
    centre = load(line)
    middle = centre
    if site.axes == 3:
        middle = where(site.has_middle, load(line + site.width) - centre, 0)
    return Vector(load(below) - centre, where(site.has_across, load(line + 1) - centre, 0), middle)


@inner
def fall(lines: Pointer, above: Pointer, site: Site) -> Block:
    """L*."""
    across, middle = lines + site.pitch, lines + 2 * site.pitch
    inflow = (load(above) - load(lines)) + (load(across + -1) - load(across))
    if site.axes == 3:
        inflow += load(middle + -site.width) - load(middle)
    return inflow


@inner
def accumulate(target: Pointer, block: Block) -> None:
    store(target, load(target) + block)


@inner
def onto_ball(a: Vector, weight: Block, site: Site) -> Any:
    """The factor that takes a onto the ball, and one over a's length where that is outside it."""
    squares = tiny(weight) + a.down * a.down + a.across * a.across  # never 0
    if site.axes == 3:
        squares += a.middle * a.middle
    inverse = inverse_root(squares)
    factor = weight * inverse
    return where(factor > 1, 1, factor), where(factor > 1, 0, inverse)


@inner
def onto_box(a: Vector, weight: Block) -> Vector:
    return Vector(clip(a.down, weight), clip(a.across, weight), clip(a.middle, weight))


@inner
def node_at(state: Pointer, above: Pointer, data: Pointer, site: Site) -> Block:
    pitch = site.pitch
    x = load(state + X * pitch)
    force = load(data + DATA_WEIGHT * pitch) * (x - load(data + IMAGE * pitch))
    return x - site.gamma * (force + fall(state + DUAL * pitch, above + DUAL * pitch, site))


@inner
def descend(state: Pointer, above: Pointer, data: Pointer, site: Site) -> None:
    store(state + NODE * site.pitch, node_at(state, above, data, site))


@inner
def ascend(state: Pointer, below: Pointer, after: Pointer, data: Pointer, site: Site) -> None:
    nodes = NODE * site.pitch
    node_rise = rise(state + nodes, below + nodes, site)
    ascend_from(load(state + nodes), node_rise, state, below, after, data, site)


@inner
def ascend_from(
    node: Block, node_rise: Vector, state: Pointer, below: Pointer, after: Pointer, data: Pointer,
    site: Site,
) -> None:  # fmt: skip
    pitch = site.pitch
    x, weight = load(state + X * pitch), load(data + WEIGHT * pitch)
    dual = load_vector(state + DUAL * pitch, site)
    move_rise = minus(node_rise, rise(state + X * pitch, below + X * pitch, site))
    a = plus(dual, site.eta, node_rise)
    if site.isotropic:
        factor, _ = onto_ball(a, weight, site)
        projected = scaled(factor, a)
    else:
        projected = onto_box(a, weight)
    change = plus(minus(projected, dual), site.eta, move_rise)
    store(after + X * pitch, x + site.relaxation * (node - x))
    store_vector(after + DUAL * pitch, plus(dual, site.relaxation, change), site)


@inner
def through_box(a: Block, weight: Block, d_projected: Block) -> Any:
    """The gradients of one component of a, and of the weight."""
    d_a = where(magnitude(a) < weight, d_projected, 0)
    return d_a, signed(d_projected - d_a, a)


@inner
def ascend_back(
    state: Pointer, below: Pointer, d_state: Pointer, d_below: Pointer, data: Pointer, site: Site
) -> Any:
    forces = D_FORCE * site.pitch
    force_rise = rise(d_state + forces, d_below + forces, site)
    return ascend_back_from(force_rise, state, below, d_state, d_state, data, site)


@inner
def ascend_back_from(
    force_rise: Vector, state: Pointer, below: Pointer, d_state: Pointer, d_after: Pointer,
    data: Pointer, site: Site,
) -> Any:  # fmt: skip
    """The adjoint of the dual's update, but for its term in L(node − x). It writes to `d_after`.

    Returns its parts of the gradients of λ and η.
    """
    pitch = site.pitch
    dual, weight = load_vector(state + DUAL * pitch, site), load(data + WEIGHT * pitch)
    node_rise = rise(state + NODE * pitch, below + NODE * pitch, site)
    a = plus(dual, site.eta, node_rise)
    d_dual = minus(load_vector(d_state + D_DUAL * pitch, site), force_rise)
    d_change = scaled(site.relaxation, d_dual)
    if site.isotropic:
        factor, inverse = onto_ball(a, weight, site)
        projected, d_weight = scaled(factor, a), dot(a, d_change, site) * inverse
        d_a = scaled(factor, minus(d_change, scaled(d_weight * inverse, a)))
    else:
        projected = onto_box(a, weight)
        down, d_weight = through_box(a.down, weight, d_change.down)
        across, from_across = through_box(a.across, weight, d_change.across)
        middle, from_middle = through_box(a.middle, weight, d_change.middle)
        d_a, d_weight = Vector(down, across, middle), d_weight + from_across
        if site.axes == 3:
            d_weight += from_middle
    accumulate(data + D_WEIGHT * pitch, d_weight)
    store_vector(d_after + D_DUAL * pitch, plus(d_a, 1 - site.relaxation, d_dual), site)
    store_vector(d_after + (D_DUAL + site.axes) * pitch, d_dual, site)
    return dot(d_dual, minus(projected, dual), site), dot(d_a, node_rise, site)


class Pulled(NamedTuple):
    """What reaches a pixel from the gradients of the next x and the next dual."""

    pull: Block  # L* of the dual's gradient after the update
    through_a: Block
    d_relaxed: Block  # of λ(node − x)
    d_move: Block


@inner
def pulled_at(d_state: Pointer, d_above: Pointer, site: Site) -> Pulled:
    pitch, relaxation, eta = site.pitch, site.relaxation, site.eta
    before, after = D_DUAL * pitch, (D_DUAL + site.axes) * pitch
    pull = fall(d_state + after, d_above + after, site)
    # Before the update, the dual's gradient is a's, plus (1 − λ) times that after it.
    through_a = eta * (fall(d_state + before, d_above + before, site) - (1 - relaxation) * pull)
    d_relaxed = load(d_state + D_X * pitch) + eta * pull
    return Pulled(pull, through_a, d_relaxed, relaxation * d_relaxed + through_a)


@inner
def descend_back(
    state: Pointer, d_state: Pointer, d_above: Pointer, data: Pointer, site: Site, every: int
) -> Any:
    pulled = pulled_at(d_state, d_above, site)
    store(d_state + D_FORCE * site.pitch, site.gamma * pulled.d_move)
    return descend_back_from(pulled, state, d_state, d_state, data, site, every)


@inner
def descend_back_from(
    pulled: Pulled, state: Pointer, d_state: Pointer, d_after: Pointer, data: Pointer, site: Site,
    every: int,
) -> Any:  # fmt: skip
    """The adjoint of the rest. Returns γ times γ's gradient, and its parts of λ's and η's.

    The data weight gets its gradient only if `every` input needs one.
    """
    pitch, x = site.pitch, load(state + X * site.pitch)
    move = load(state + NODE * pitch) - x
    d_force = site.gamma * pulled.d_move  # with its sign reversed
    d_image = load(data + DATA_WEIGHT * pitch) * d_force
    store(d_after + D_X * pitch, load(d_state + D_X * pitch) + pulled.through_a - d_image)
    accumulate(data + D_IMAGE * pitch, d_image)
    if every:
        accumulate(data + D_DATA_WEIGHT * pitch, d_force * (load(data + IMAGE * pitch) - x))
    return pulled.d_move * move, pulled.d_relaxed * move, site.relaxation * pulled.pull * move
