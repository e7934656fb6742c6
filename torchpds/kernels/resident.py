"""One agent on a GPU, with the signal and its state in registers for all K iterations.

The formulas are those of `sweeps`. Programs share nothing that they write. Within one, only the
backward pass's history goes through memory, with a barrier between its writes and its reads.
"""

import triton.language as tl

from .blocks import Block, Pointer, Values, clip, inner, signed


@inner
def spread(row: Pointer, wide: Block, index: Block, mask: Block) -> Block:
    return tl.load(row + index * wide, mask, 0)


@inner
def inputs(tensors: Values, strides: Values, wide: Values, sample: Block, i: Block) -> Values:
    """The sample's data, start and steps."""
    inside = i < tl.load(tensors[6] + sample * strides[6])
    edge = inside & (i > 0)
    data = (
        tl.load(tensors[0] + sample * strides[0] + i, inside, 0),
        spread(tensors[1] + sample * strides[1], wide[0], i, inside),
        spread(tensors[2] + sample * strides[2], wide[1], i, inside),
        spread(tensors[3] + sample * strides[3], wide[2], i - 1, edge),
        edge,
        tl.load(tensors[7] + 3),  # 1/δ
    )
    start = tl.load(tensors[5] + sample * strides[5] + i, inside, 0)
    return data, start, tensors[4] + sample * strides[4], inside


@inner
def rise(x: Block, edge: Block, i: Block) -> Block:
    return tl.where(edge, x - tl.gather(x, (i - 1) & (i.shape[0] - 1), 0), 0)


@inner
def fall(u: Block, i: Block) -> Block:
    """The last lane wraps round to u[0], which is no edge, and so is 0."""
    return u - tl.gather(u, (i + 1) & (i.shape[0] - 1), 0)


@inner
def resolve(data: Values, steps: Pointer, x: Block, u: Block, i: Block) -> Values:
    tau = tl.load(steps) * data[5]
    value = x - tau * (data[1] * (x - data[0]) + fall(u, i))
    node = value - clip(value, tau * data[2])
    return value, node, u + tl.load(steps + 2) * rise(node, data[4], i)


@inner
def advance(data: Values, steps: Pointer, x: Block, u: Block, i: Block) -> Values:
    _, node, a = resolve(data, steps, x, u, i)
    relaxation = tl.load(steps + 1)
    move = relaxation * data[5] * (node - x)
    u += relaxation * (clip(a, data[3]) - u) + tl.load(steps + 2) * rise(move, data[4], i)
    return x + move, u


@inner
def forward(
    memory: Pointer,
    tensors: Values,
    strides: Values,
    wide: Values,
    shape: Values,
    sample: Block,
    out: Values,
    i: Block,
) -> None:
    data, x, steps, inside = inputs(tensors, strides, wide, sample, i)
    u = tl.full(i.shape, 0, x.dtype)
    for t in range(shape[5] - 1):
        x, u = advance(data, steps + 3 * t, x, u, i)
    node = resolve(data, steps + 3 * (shape[5] - 1), x, u, i)[1]
    tl.store(out[0] + sample * shape[0] + i, tl.where(inside, node, 0), i < shape[0])


@inner
def deliver(
    target: Pointer, sample: Block, block: Block, wide: Block, index: Block, width: Block
) -> None:
    if wide:
        tl.store(target + sample * width + index, block, (index >= 0) & (index < width))
    else:
        tl.store(target + sample, tl.sum(block, 0))


@inner
def backward(
    memory: Pointer,
    tensors: Values,
    strides: Values,
    wide: Values,
    shape: Values,
    sample: Block,
    out: Values,
    i: Block,
) -> None:
    """Like `signal.backward`, it recomputes each span of iterations from a checkpoint."""
    points, iterations, span, size = shape[0], shape[5], shape[8], i.shape[0]
    data, x, steps, inside = inputs(tensors, strides, wide, sample, i)
    u = tl.full(i.shape, 0, x.dtype)
    d_x, d_u, d_signal, d_weight, d_mu, d_nu = u, u, u, u, u, u
    spans, checkpoints = (iterations + span - 1) // span, memory + 2 * span * size
    for index in range(spans):
        tl.store(checkpoints + 2 * index * size + i, x)
        tl.store(checkpoints + (2 * index + 1) * size + i, u)
        for t in range(span * (index < spans - 1)):
            x, u = advance(data, steps + 3 * (index * span + t), x, u, i)
    for back in range(spans):
        index = spans - 1 - back
        count = min(span, iterations - index * span)
        tl.debug_barrier()
        x = tl.load(checkpoints + 2 * index * size + i)
        u = tl.load(checkpoints + (2 * index + 1) * size + i)
        for t in range(count):
            tl.store(memory + 2 * t * size + i, x)
            tl.store(memory + (2 * t + 1) * size + i, u)
            x, u = advance(data, steps + 3 * (index * span + t), x, u, i)
        tl.debug_barrier()
        for later in range(count):
            t = count - 1 - later
            now = index * span + t
            x, u = tl.load(memory + 2 * t * size + i), tl.load(memory + (2 * t + 1) * size + i)
            value, node, a = resolve(data, steps + 3 * now, x, u, i)
            gamma, relaxation = tl.load(steps + 3 * now), tl.load(steps + 3 * now + 1)
            eta, tau, rho = tl.load(steps + 3 * now + 2), gamma * data[5], relaxation * data[5]
            d_steps = out[5] + 3 * (sample * iterations + now)

            d_a = tl.where(tl.abs(a) < data[3], relaxation * d_u, 0)
            d_nu += signed(relaxation * d_u - d_a, a)
            u_fall, a_fall = fall(d_u, i), fall(d_a, i)
            d_move = d_x + eta * u_fall
            d_relaxation = d_u * (clip(a, data[3]) - u) + data[5] * d_move * (node - x)
            tl.store(d_steps + 1, tl.sum(d_relaxation, 0))
            tl.store(d_steps + 2, tl.sum(node * a_fall + rho * (node - x) * u_fall, 0))
            d_result = tl.load(
                out[0] + sample * points + i, inside & (now + 0 * i == iterations - 1), 0
            )
            d_node = rho * d_move + eta * a_fall + d_result
            d_value = tl.where(tl.abs(value) < tau * data[2], 0, d_node)
            tl.store(d_steps, tl.sum(d_value * (node - x), 0) / gamma)
            d_force = -tau * d_value
            d_mu += signed(d_force, value)
            d_weight += d_force * (x - data[0])
            d_signal -= data[1] * d_force
            d_x += d_value - rho * d_move + data[1] * d_force
            d_u += d_a - relaxation * d_u + rise(d_force, data[4], i)
    if wide[4]:
        deliver(out[6], sample, d_x, wide[3], i, points)
    else:
        d_signal += d_x
    deliver(out[1], sample, d_signal, wide[3], i, points)
    deliver(out[2], sample, d_weight, wide[0], i, points)
    deliver(out[3], sample, d_mu, wide[1], i, points)
    deliver(out[4], sample, d_nu, wide[2], i - 1, points - 1)
    tl.debug_barrier()
