"""One iteration for one agent on the CPU, and its adjoint, each in a single sweep.

With one agent all graphs coincide, and the formulas of `any_graph` shrink to

    node = shrink(x − τ(W(x − b) + L*u), τμ),    a = u + ηL node,    τ = γ/δ,    ρ = λ/δ,
    x ← x + ρ(node − x),    u ← u + λ(clip(a, ν) − u) + ηρL(node − x).

A state's rows are x, u, and the a that the backward sweep reuses. Neighbours that a sweep computes
pass from block to block in registers. In a plain call, so do W, μ, ν and their gradients.
"""

from typing import NamedTuple

from ..runtime.compiling import inner
from ..runtime.numba_blocks import (
    WIDTH,
    Block,
    Pointer,
    clip,
    following,
    load,
    magnitude,
    preceding,
    read,
    signed,
    store,
    total,
    where,
    write,
    zeros,
)
from .any_graph import add
from .layout import (
    D_MU,
    D_NU,
    D_SIGNAL,
    D_WEIGHT,
    ETA,
    GAMMA,
    MU,
    NU,
    RELAXATION,
    RESULT,
    SCALE,
    SIGNAL,
    WEIGHT,
    Job,
)

STATE_ROWS = 3


class Coefficients(NamedTuple):
    """The steps, and the first point's W and μ and the first edge's ν, as blocks."""

    tau: Block
    rho: Block
    relaxation: Block
    eta: Block
    weight: Block
    mu: Block
    nu: Block


@inner
def advance(job: Job, steps: Pointer, x: Pointer, after: Pointer, last: bool) -> None:
    if job.plain:  # each call is inlined, with its flag folded away
        sweep(job, steps, x, after, last, job.plain != 0)
    else:
        sweep(job, steps, x, after, last, job.plain != 0)


@inner
def retreat(
    job: Job, steps: Pointer, d_steps: Pointer, x: Pointer, d_x: Pointer, last: bool
) -> None:
    if job.plain:
        sweep_back(job, steps, d_steps, x, d_x, last, job.plain != 0)
    else:
        sweep_back(job, steps, d_steps, x, d_x, last, job.plain != 0)


@inner
def coefficients(job: Job, steps: Pointer) -> Coefficients:
    zero, scale = zeros(steps), read(job.graph + SCALE)
    relaxation = zero + read(steps + RELAXATION)
    return Coefficients(
        zero + read(steps + GAMMA) * scale,
        relaxation * scale,
        relaxation,
        zero + read(steps + ETA),
        zero + read(job.memory + WEIGHT * job.pitch),
        zero + read(job.memory + MU * job.pitch),
        zero + read(job.memory + NU * job.pitch + 1),
    )


@inner
def sweep(job: Job, steps: Pointer, x: Pointer, after: Pointer, last: bool, plain: bool) -> None:
    memory, size, pitch, length = job.memory, job.size, job.pitch, job.length
    tau, rho, relaxation, eta, weight, mu, nu = coefficients(job, steps)
    node_before = zeros(x)
    for i in range(0, size, WIDTH):
        at = memory + i
        if not plain:
            weight, mu, nu = load(at + WEIGHT * pitch), load(at + MU * pitch), load(at + NU * pitch)
        point, dual = load(x + i), load(x + pitch + i)
        force = weight * (point - load(at + SIGNAL * pitch)) + (dual - load(x + pitch + i + 1))
        value = point - tau * force
        node = value - clip(value, tau * mu)
        rise = node - preceding(node_before, node)
        a = dual + eta * rise
        dual = dual * (1 - relaxation) + (eta * rho) * (rise - (point - load(x + i + -1)))
        store(after + i, point + rho * (node - point))
        store(after + pitch + i, dual + relaxation * clip(a, nu))
        store(x + 2 * pitch + i, a)
        if last:
            store(at + RESULT * pitch, node)
        node_before = node
    write(after + pitch, 0)  # no edge leads into the signal, or out of it
    write(after + pitch + length, 0)


@inner
def sweep_back(
    job: Job, steps: Pointer, d_steps: Pointer, x: Pointer, d_x: Pointer, last: bool, plain: bool
) -> None:
    """Runs right to left. The gradient of u is left as two rows, p + L g, for the next sweep."""
    memory, size, pitch, length = job.memory, job.size, job.pitch, job.length
    tau, rho, relaxation, eta, weight, mu, nu = coefficients(job, steps)
    p, g = d_x + pitch, d_x + 2 * pitch
    d_dual_after = d_a_after = d_tau = d_relaxation = d_eta = zeros(x)
    d_mu = d_nu = zeros(x)
    for back in range(0, size, WIDTH):
        i = size - WIDTH - back
        at = memory + i
        if not plain:
            weight, mu, nu = load(at + WEIGHT * pitch), load(at + MU * pitch), load(at + NU * pitch)
        point, dual, a = load(x + i), load(x + pitch + i), load(x + 2 * pitch + i)
        error = point - load(at + SIGNAL * pitch)
        value = point - tau * (weight * error + (dual - load(x + pitch + i + 1)))
        node = value - clip(value, tau * mu)
        move = node - point

        d_point, d_dual = load(d_x + i), load(p + i) + (load(g + i) - load(g + i + -1))
        inside = magnitude(a) < nu
        d_relaxed = relaxation * d_dual
        d_a = where(inside, d_relaxed, 0)
        d_outside = d_relaxed - d_a
        dual_fall = d_dual - following(d_dual, d_dual_after)
        a_fall = d_a - following(d_a, d_a_after)
        d_move = rho * (d_point + eta * dual_fall)
        d_node = d_move + eta * a_fall
        if last:
            d_node += load(at + RESULT * pitch)
        d_value = where(magnitude(value) < tau * mu, 0, d_node)
        d_force = (0 - tau) * d_value
        d_error = weight * d_force
        d_relaxation += d_relaxed * (clip(a, nu) - dual) + d_move * move
        d_eta += node * a_fall + rho * (move * dual_fall)
        d_tau += d_value * move

        store(d_x + i, d_point - d_move + d_value + d_error)
        store(p + i, d_dual - d_outside)
        store(g + i, d_force)
        store(at + D_SIGNAL * pitch, load(at + D_SIGNAL * pitch) - d_error)
        d_bound = signed(d_outside, a)
        if plain:
            d_mu += signed(d_force, value)
            d_nu += d_bound
        else:
            add(at + D_WEIGHT * pitch, d_force * error)
            add(at + D_MU * pitch, signed(d_force, value))
            add(at + D_NU * pitch, d_bound)
        d_dual_after, d_a_after = d_dual, d_a
    write(p, -read(g))  # as in `sweep`, the two outer edges do not exist
    write(p + length, read(g + length + -1) - read(g + length))
    add(memory + D_MU * pitch, d_mu)
    add(memory + D_NU * pitch, d_nu)
    write(d_steps + GAMMA, total(d_tau) / read(steps + GAMMA))
    write(d_steps + RELAXATION, total(d_relaxation) / read(steps + RELAXATION))
    write(d_steps + ETA, total(d_eta))
