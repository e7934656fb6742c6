"""One iteration of the denoiser on any graph, and its adjoint.

Both compilers take this source. The state is kept in a form that relocation leaves unchanged, so
steps may change freely:

    x = the value of node 0,    uₖ = ηₖLx − wₖ,    qₖ = aₖ(zₖ − cₖx)/γ.

Its rows are x, the n rows of u, the n of q, and one of zeros. With eᵢ = xᵢ − x, and edge k leaving
node k (or node 0 on a star), Algorithm 1 reads

    sₖ = uₖ + ηₖ L e_source        gₖ = Cₖ(x + e_source) + L*sₖ + qₖ
    xₖ₊₁ = shrink(x + [inflowₖ + γqₖ₊₁]/δ),  inflowₖ = carry·inflowₖ₋₁ + (κ+1)e_source − γ·share·gₖ
    hₖ = (Hᵀe)ₖ = share·eₖ₊₁ + (1 − share)hₖ₊₁        Δ = λ Σ pullₖ·hₖ        x ← x + Δ
    uₖ ← uₖ + λ(clip(sₖ + ηₖL(x + hₖ), ν) − sₖ) + ηₖLΔ
    qₖ ← qₖ + [λaₖ²(hₖ − e_source) − aₖcₖΔ]/γ

Both sums over the complete graph are running sums, so the work is linear in n. A pass never reads
a neighbour in a row that it writes, and ends in a barrier; that is what keeps a GPU free of races.
"""

from typing import NamedTuple

from ..runtime.compiling import inner
from ..runtime.numba_blocks import (
    WIDTH,
    Block,
    Pointer,
    barrier,
    clip,
    load,
    magnitude,
    read,
    signed,
    store,
    total,
    where,
    write,
    zeros,
)
from .layout import (
    CAPACITY,
    CARRY,
    COLUMNS,
    D_MU,
    D_NU,
    D_SIGNAL,
    D_WEIGHT,
    EDGE,
    ETA,
    GAMMA,
    LINK,
    MU,
    NU,
    OFFSET,
    OWNER,
    PULL,
    RELAXATION,
    RESULT,
    SCALE,
    SHARE,
    SIGNAL,
    WEIGHT,
    WORK,
    Job,
)


def row_counts(agents: int) -> tuple[int, int]:
    """The working rows, and the rows of a state."""
    return 6 * agents + 7, 2 * agents + 2


@inner
def clear(rows: Pointer, count: int, size: int, pitch: int) -> None:
    for row in range(count):
        for i in range(0, size, WIDTH):
            store(rows + row * pitch + i, zeros(rows))
    barrier()


@inner
def add(target: Pointer, block: Block) -> None:
    store(target, load(target) + block)


@inner
def rise(row: Pointer, edge: Pointer) -> Block:
    """L, on the signal's edges."""
    return load(edge) * (load(row) - load(row + -1))


@inner
def fall(row: Pointer) -> Block:
    """L*."""
    return load(row) - load(row + 1)


class Work(NamedTuple):
    """The working rows. The backward pass reuses `inflow` for its own running sums."""

    inflow: Pointer
    d_delta: Pointer
    delta: Pointer
    spare: Pointer
    e: Pointer  # a row for each node
    h: Pointer
    g: Pointer  # a row for each edge
    v: Pointer  # what each node shrinks
    d_e: Pointer
    d_s: Pointer


@inner
def working_rows(job: Job) -> Work:
    pitch, n = job.pitch, job.agents
    inflow = job.memory + WORK * pitch
    e = inflow + 4 * pitch
    h = e + (n + 1) * pitch
    g = h + (n + 1) * pitch
    v = g + n * pitch
    d_e = v + n * pitch
    d_s = d_e + (n + 1) * pitch
    return Work(
        inflow, inflow + pitch, inflow + 2 * pitch, inflow + 3 * pitch, e, h, g, v, d_e, d_s
    )


@inner
def solve_nodes(job: Job, steps: Pointer, x: Pointer) -> None:
    """Fills e, h, g, v and Δ."""
    memory, graph, size, pitch = job.memory, job.graph, job.size, job.pitch
    n, chain, rows = job.agents, job.chain, working_rows(job)
    inflow, delta, e, h, g, v = rows.inflow, rows.delta, rows.e, rows.h, rows.g, rows.v
    gamma, relaxation, edge = read(steps + GAMMA), read(steps + RELAXATION), memory + EDGE * pitch
    clear(inflow, 3, size, pitch)
    for k in range(n):
        table, eta, source = graph + k * COLUMNS, read(steps + ETA + k), e + chain * k * pitch
        share, scale = gamma * read(table + SHARE), read(table + SCALE)
        link, carry = read(table + LINK), read(table + CARRY)
        u, q = x + (1 + k) * pitch, x + (1 + n + k) * pitch
        for i in range(0, size, WIDTH):
            at = memory + i
            point, deviation = load(x + i), load(source + i)
            weight = where(load(at + OWNER * pitch) == k, load(at + WEIGHT * pitch), 0)
            bend = rise(source + i, edge + i) - rise(source + i + 1, edge + i + 1)
            force = weight * (point + deviation - load(at + SIGNAL * pitch))
            force = force + fall(u + i) + eta * bend + load(q + i)
            heard = carry * load(inflow + i) + link * deviation - share * force
            value = point + scale * (heard + chain * gamma * load(q + pitch + i))
            node = value - clip(value, gamma * scale * load(at + MU * pitch))
            store(inflow + i, heard)
            store(g + k * pitch + i, force)
            store(v + k * pitch + i, value)
            store(e + (k + 1) * pitch + i, node - point)
        barrier()
    for back in range(n):
        k = n - 1 - back
        share, pull = read(graph + k * COLUMNS + SHARE), read(graph + k * COLUMNS + PULL)
        for i in range(0, size, WIDTH):
            at = (k + 1) * pitch + i
            mean = share * load(e + at) + (1 - share) * load(h + at)
            store(h + k * pitch + i, mean)
            add(delta + i, relaxation * pull * mean)
        barrier()


@inner
def advance(job: Job, steps: Pointer, x: Pointer, after: Pointer, last: bool) -> None:
    """From the state at `x` to the one at `after`. The last iteration also fills RESULT."""
    solve_nodes(job, steps, x)
    memory, graph, size, pitch = job.memory, job.graph, job.size, job.pitch
    n, chain, rows = job.agents, job.chain, working_rows(job)
    delta, e, h = rows.delta, rows.e, rows.h
    gamma, relaxation, edge = read(steps + GAMMA), read(steps + RELAXATION), memory + EDGE * pitch
    for k in range(n):
        table, eta, source = graph + k * COLUMNS, read(steps + ETA + k), e + chain * k * pitch
        gain, offset = relaxation * read(table + CAPACITY) / gamma, read(table + OFFSET) / gamma
        u, q, mean = (1 + k) * pitch, (1 + n + k) * pitch, h + k * pitch
        for i in range(0, size, WIDTH):
            dual = load(x + u + i)
            s = dual + eta * rise(source + i, edge + i)
            slope = rise(x + i, edge + i) + rise(mean + i, edge + i)
            change = clip(s + eta * slope, load(memory + NU * pitch + i)) - s
            store(after + u + i, dual + relaxation * change + eta * rise(delta + i, edge + i))
            drift = gain * (load(mean + i) - load(source + i)) - offset * load(delta + i)
            store(after + q + i, load(x + q + i) + drift)
    for i in range(0, size, WIDTH):
        store(after + i, load(x + i) + load(delta + i))
        if last:
            store(memory + RESULT * pitch + i, load(x + i) + load(e + n * pitch + i))
    barrier()


@inner
def retreat(
    job: Job, steps: Pointer, d_steps: Pointer, x: Pointer, d_x: Pointer, last: bool
) -> None:
    """Turns the gradient `d_x` of the state after an iteration into that of the state before."""
    solve_nodes(job, steps, x)
    memory, size, pitch, n, rows = job.memory, job.size, job.pitch, job.agents, working_rows(job)
    inflow, d_e = rows.inflow, rows.d_e
    clear(inflow, 2, size, pitch)
    clear(d_e, n + 1, size, pitch)
    d_gamma = retreat_edges(job, steps, d_steps, x, d_x)
    if last:
        for i in range(0, size, WIDTH):
            add(d_x + i, load(memory + RESULT * pitch + i))
            add(d_e + n * pitch + i, load(memory + RESULT * pitch + i))
    barrier()
    clear(inflow, 1, size, pitch)
    write(d_steps + GAMMA, total(d_gamma + retreat_nodes(job, steps, d_steps, x, d_x)))


@inner
def retreat_edges(job: Job, steps: Pointer, d_steps: Pointer, x: Pointer, d_x: Pointer) -> Block:
    """The adjoint of the updates of x, u and q, and of h and Δ. Returns γ's gradient so far."""
    memory, graph, size, pitch = job.memory, job.graph, job.size, job.pitch
    n, chain, rows = job.agents, job.chain, working_rows(job)
    delta, e, h = rows.delta, rows.e, rows.h
    d_mean, d_delta, d_slope, d_e, d_s = rows.inflow, rows.d_delta, rows.spare, rows.d_e, rows.d_s
    gamma, relaxation, edge = read(steps + GAMMA), read(steps + RELAXATION), memory + EDGE * pitch
    for i in range(0, size, WIDTH):
        summed = load(d_x + i)
        for k in range(n):
            summed += read(steps + ETA + k) * fall(d_x + (1 + k) * pitch + i)
            summed -= (
                read(graph + k * COLUMNS + OFFSET) / gamma * load(d_x + (1 + n + k) * pitch + i)
            )
        store(d_delta + i, summed)
    barrier()
    d_gamma, d_relaxation = zeros(x), zeros(x)
    for k in range(n):
        table, eta, source = graph + k * COLUMNS, read(steps + ETA + k), chain * k * pitch
        capacity, offset = read(table + CAPACITY) / gamma, read(table + OFFSET) / gamma
        share, pull = read(table + SHARE), read(table + PULL)
        u, q, mean, d_eta = (1 + k) * pitch, (1 + n + k) * pitch, h + k * pitch, zeros(x)
        for i in range(0, size, WIDTH):
            d_dual, nu = load(d_x + u + i), load(memory + NU * pitch + i)
            s = load(x + u + i) + eta * rise(e + source + i, edge + i)
            slope = rise(x + i, edge + i) + rise(mean + i, edge + i)
            value, d_clip = s + eta * slope, relaxation * d_dual
            d_value = where(magnitude(value) < nu, d_clip, 0)
            d_relaxation += d_dual * (clip(value, nu) - s)
            d_eta += d_dual * rise(delta + i, edge + i) + d_value * slope
            add(memory + D_NU * pitch + i, signed(d_clip - d_value, value))
            store(d_s + k * pitch + i, d_value - d_clip)
            store(d_slope + i, eta * d_value)
        barrier()
        write(d_steps + ETA + k, total(d_eta))
        for i in range(0, size, WIDTH):
            d_q, gap = load(d_x + q + i), load(mean + i) - load(e + source + i)
            d_gap, d_pulled = relaxation * capacity * d_q, pull * load(d_delta + i)
            d_relaxation += capacity * d_q * gap + d_pulled * load(mean + i)
            d_gamma += (offset * d_q * load(delta + i) - d_gap * gap) * (1 / gamma)
            d_h = fall(d_slope + i) + d_gap + relaxation * d_pulled + load(d_mean + i)
            store(d_mean + i, (1 - share) * d_h)
            store(d_e + (k + 1) * pitch + i, share * d_h)
            add(d_e + source + i, -1 * d_gap)
            add(d_x + i, fall(d_slope + i))
        barrier()
    write(d_steps + RELAXATION, total(d_relaxation))
    return d_gamma


@inner
def retreat_nodes(job: Job, steps: Pointer, d_steps: Pointer, x: Pointer, d_x: Pointer) -> Block:
    """The adjoint of the nodes, last to first. Returns their part of γ's gradient."""
    memory, graph, size, pitch = job.memory, job.graph, job.size, job.pitch
    n, chain, rows = job.agents, job.chain, working_rows(job)
    e, g, v = rows.e, rows.g, rows.v
    d_inflow, d_g, d_e, d_s = rows.inflow, rows.spare, rows.d_e, rows.d_s
    gamma, edge, d_gamma = read(steps + GAMMA), memory + EDGE * pitch, zeros(x)
    for back in range(n):
        k = n - 1 - back
        table, eta, source = graph + k * COLUMNS, read(steps + ETA + k), chain * k * pitch
        share, scale = read(table + SHARE), read(table + SCALE)
        link, carry = read(table + LINK), read(table + CARRY)
        u, q, d_eta = (1 + k) * pitch, (1 + n + k) * pitch, zeros(x)
        for i in range(0, size, WIDTH):
            at = memory + i
            value, mu = load(v + k * pitch + i), load(at + MU * pitch)
            d_node = load(d_e + (k + 1) * pitch + i)
            d_value = where(magnitude(value) < gamma * scale * mu, 0, d_node)
            d_threshold, d_own = -scale * signed(d_value, value), chain * scale * d_value
            d_heard = carry * load(d_inflow + i) + scale * d_value
            d_force = -gamma * share * d_heard
            d_gamma += mu * d_threshold + d_own * load(x + q + pitch + i)
            d_gamma -= share * d_heard * load(g + k * pitch + i)
            d_data = where(load(at + OWNER * pitch) == k, d_force, 0)
            d_error = load(at + WEIGHT * pitch) * d_data
            error = load(x + i) + load(e + source + i) - load(at + SIGNAL * pitch)
            store(d_inflow + i, d_heard)
            store(d_g + i, d_force)
            add(at + D_MU * pitch, gamma * d_threshold)
            add(at + D_WEIGHT * pitch, d_data * error)
            add(at + D_SIGNAL * pitch, -1 * d_error)
            add(d_x + i, d_value - d_node + d_error)
            add(d_x + q + i, d_force)
            add(d_x + q + pitch + i, gamma * d_own)
            add(d_e + source + i, link * d_heard + d_error)
        barrier()
        for i in range(0, size, WIDTH):
            d_dual = load(d_s + k * pitch + i) + rise(d_g + i, edge + i)
            d_next = load(d_s + k * pitch + i + 1) + rise(d_g + i + 1, edge + i + 1)
            d_eta += d_dual * rise(e + source + i, edge + i)
            add(d_x + u + i, d_dual)
            add(d_e + source + i, eta * (d_dual - d_next))
        earlier = read(d_steps + ETA + k)
        barrier()
        write(d_steps + ETA + k, earlier + total(d_eta))
    return d_gamma
