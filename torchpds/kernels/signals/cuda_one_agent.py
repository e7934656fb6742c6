"""One agent on a GPU, with the signal and its state in registers for all K iterations.

The formulas are those of `cpu_one_agent`. Programs share nothing that they write. Within one,
only the backward pass's history goes through memory, with a barrier between writes and reads.
"""

from typing import NamedTuple

import triton.language as tl

from ..runtime.triton_blocks import Block, Pointer, clip, inner, signed, total
from . import layout
from .layout import Inputs, Outputs, Plan

GAMMA, RELAXATION, ETA = map(tl.constexpr, (layout.GAMMA, layout.RELAXATION, layout.ETA))
COLUMNS = tl.constexpr(layout.ETA + 1)


class Data(NamedTuple):
    """One signal's inputs, a point to a lane."""

    signal: Block
    weight: Block
    mu: Block
    nu: Block
    start: Block
    inside: Block  # which lanes hold a point
    edge: Block  # and which an edge
    scale: Block  # 1/δ


@inner
def load_data(given: Inputs, plan: Plan, scale: Block, sample: Block, i: Block) -> Data:
    inside = i < tl.load(given.lengths + sample)
    edge = inside & (i > 0)
    return Data(
        tl.load(given.signal + sample * plan.points + i, inside, 0),
        tl.load(given.weight + sample * plan.weight_stride + i * plan.weight_wide, inside, 0),
        tl.load(given.mu + sample * plan.mu_stride + i * plan.mu_wide, inside, 0),
        tl.load(given.nu + sample * plan.nu_stride + (i - 1) * plan.nu_wide, edge, 0),
        tl.load(given.start + sample * plan.points + i, inside, 0),
        inside,
        edge,
        scale,
    )


@inner
def rise(x: Block, edge: Block, i: Block) -> Block:
    return tl.where(edge, x - tl.gather(x, (i - 1) & (i.shape[0] - 1), 0), 0)


@inner
def fall(u: Block, i: Block) -> Block:
    """The last lane wraps round to u[0], which is no edge, and so is 0."""
    return u - tl.gather(u, (i + 1) & (i.shape[0] - 1), 0)


@inner
def resolve(data: Data, steps: Pointer, x: Block, u: Block, i: Block) -> tl.tuple:
    tau = tl.load(steps + GAMMA) * data.scale
    value = x - tau * (data.weight * (x - data.signal) + fall(u, i))
    node = value - clip(value, tau * data.mu)
    return value, node, u + tl.load(steps + ETA) * rise(node, data.edge, i)


@inner
def advance(data: Data, steps: Pointer, x: Block, u: Block, i: Block) -> tl.tuple:
    _, node, a = resolve(data, steps, x, u, i)
    relaxation = tl.load(steps + RELAXATION)
    move = relaxation * data.scale * (node - x)
    u += relaxation * (clip(a, data.nu) - u) + tl.load(steps + ETA) * rise(move, data.edge, i)
    return x + move, u


@inner
def forward(given: Inputs, out: Outputs, plan: Plan, scale: Block, sample: Block, i: Block) -> None:
    data, steps = load_data(given, plan, scale, sample, i), given.steps + sample * plan.steps_stride
    x, u = data.start, tl.full(i.shape, 0, scale.dtype)
    for t in range(plan.iterations - 1):
        x, u = advance(data, steps + COLUMNS * t, x, u, i)
    _, node, _ = resolve(data, steps + COLUMNS * (plan.iterations - 1), x, u, i)
    tl.store(out.result + sample * plan.points + i, tl.where(data.inside, node, 0), i < plan.points)


@inner
def deliver(
    target: Pointer, sample: Block, block: Block, wide: Block, index: Block, width: Block
) -> None:
    if wide:
        tl.store(target + sample * width + index, block, (index >= 0) & (index < width))
    else:
        tl.store(target + sample, total(block))


@inner
def backward(
    memory: Pointer, given: Inputs, out: Outputs, plan: Plan, scale: Block, sample: Block, i: Block
) -> None:
    """Like `unrolling.backward`, it recomputes each span of iterations from a checkpoint."""
    points, iterations, span, size = plan.points, plan.iterations, plan.span, i.shape[0]
    data, steps = load_data(given, plan, scale, sample, i), given.steps + sample * plan.steps_stride
    x, u = data.start, tl.full(i.shape, 0, scale.dtype)
    d_x, d_u, d_signal, d_weight, d_mu, d_nu = u, u, u, u, u, u
    spans, checkpoints = (iterations + span - 1) // span, memory + 2 * span * size
    for index in range(spans):
        tl.store(checkpoints + 2 * index * size + i, x)
        tl.store(checkpoints + (2 * index + 1) * size + i, u)
        for t in range(span * (index < spans - 1)):
            x, u = advance(data, steps + COLUMNS * (index * span + t), x, u, i)
    for back in range(spans):
        index = spans - 1 - back
        count = min(span, iterations - index * span)
        tl.debug_barrier()
        x = tl.load(checkpoints + 2 * index * size + i)
        u = tl.load(checkpoints + (2 * index + 1) * size + i)
        for t in range(count):
            tl.store(memory + 2 * t * size + i, x)
            tl.store(memory + (2 * t + 1) * size + i, u)
            x, u = advance(data, steps + COLUMNS * (index * span + t), x, u, i)
        tl.debug_barrier()
        for later in range(count):
            t = count - 1 - later
            now = index * span + t
            x, u = tl.load(memory + 2 * t * size + i), tl.load(memory + (2 * t + 1) * size + i)
            value, node, a = resolve(data, steps + COLUMNS * now, x, u, i)
            gamma, relaxation = (
                tl.load(steps + COLUMNS * now + GAMMA),
                tl.load(steps + COLUMNS * now + RELAXATION),
            )
            eta, tau, rho = (
                tl.load(steps + COLUMNS * now + ETA),
                gamma * data.scale,
                relaxation * data.scale,
            )
            d_steps = out.d_steps + COLUMNS * (sample * iterations + now)

            d_a = tl.where(tl.abs(a) < data.nu, relaxation * d_u, 0)
            d_nu += signed(relaxation * d_u - d_a, a)
            u_fall, a_fall = fall(d_u, i), fall(d_a, i)
            d_move = d_x + eta * u_fall
            d_relaxation = d_u * (clip(a, data.nu) - u) + data.scale * d_move * (node - x)
            tl.store(d_steps + RELAXATION, total(d_relaxation))
            tl.store(d_steps + ETA, total(node * a_fall + rho * (node - x) * u_fall))
            d_result = tl.load(
                out.result + sample * points + i, data.inside & (now + 0 * i == iterations - 1), 0
            )
            d_node = rho * d_move + eta * a_fall + d_result
            d_value = tl.where(tl.abs(value) < tau * data.mu, 0, d_node)
            tl.store(d_steps + GAMMA, total(d_value * (node - x)) / gamma)
            d_force = -tau * d_value
            d_mu += signed(d_force, value)
            d_weight += d_force * (x - data.signal)
            d_signal -= data.weight * d_force
            d_x += d_value - rho * d_move + data.weight * d_force
            d_u += d_a - relaxation * d_u + rise(d_force, data.edge, i)
    if plan.has_start:
        deliver(out.d_start, sample, d_x, 1, i, points)
    else:
        d_signal += d_x
    deliver(out.d_signal, sample, d_signal, 1, i, points)
    deliver(out.d_weight, sample, d_weight, plan.weight_wide, i, points)
    deliver(out.d_mu, sample, d_mu, plan.mu_wide, i, points)
    deliver(out.d_nu, sample, d_nu, plan.nu_wide, i - 1, points - 1)
    tl.debug_barrier()
