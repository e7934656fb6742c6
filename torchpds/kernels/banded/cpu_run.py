"""A preconditioned layer's whole run on each line, and its reverse. layout.py describes the input.

With E the rows' steps and M the matrix of the solve, an iteration of Algorithm 1 is

    u = M⁻¹(Σ L*s + Pz + c)       x = z − u       (y, d) = resolvent at v = Lx + s/E
    s ← s + λ(d − s − E·Lu)       z ← z − λu

The reverse runs a line again and records it, so nothing is kept from the forward pass.
"""

from typing import Any, NamedTuple

import numpy as np

from ..runtime.compiling import entry, inner, shared
from .cpu import factorise_line, solve_line
from .cpu_rows import (
    add_adjoint,
    add_gram,
    add_outer,
    apply,
    resolve,
    resolve_back,
    review,
    review_back,
)
from .layout import FACTORS, FIRST_STEP, HESSIAN, LOAD, RELAXATION, RIDGE, SLOPE, START


class Tape(NamedTuple):
    """The first four have an entry for each iteration, and the rest one for each set of steps.

    Where there is room for fewer, the entries are used in turn.
    """

    z: np.ndarray
    u: np.ndarray
    s: np.ndarray
    v: np.ndarray
    asked: np.ndarray  # by the rule
    steps: np.ndarray  # times the learned factors
    seen: np.ndarray  # y and d at the last review
    factors: np.ndarray


@inner
def _changes(run: Any, schedule: Any, t: int) -> bool:
    return t < len(schedule) or run.reviews[t]


@shared
def _tape(rows: Any, columns: Any, iterations: int, stages: int) -> Tape:
    count, m, n = rows.shape[1], rows.shape[3], columns.shape[2]
    x, y = (iterations + 1, n), (iterations + 1, count, m)
    own, seen = (stages, count, m), (stages, count, 2, m)
    factors = np.empty((stages, columns.shape[1] - HESSIAN, n))
    return Tape(
        np.empty(x), np.empty(x), np.empty(y), np.empty(y),
        np.empty(own), np.empty(own), np.empty(seen), factors,
    )  # fmt: skip


@shared
def _combine(out: Any, a: Any, factor: float, b: Any) -> None:
    for j in range(len(out)):
        out[j] = a[j] + factor * b[j]


@shared
def _add_hessian(columns: Any, x: Any, out: Any) -> None:
    for o in range(min(len(columns) - HESSIAN, len(x))):
        entries, later, later_out = columns[HESSIAN + o], x[o:], out[o:]
        for j in range(len(later)):
            out[j] += entries[j] * later[j]
        for j in range(len(later) if o else 0):
            later_out[j] += entries[j] * x[j]


@shared
def _begin_stage(run: Any, rows: Any, columns: Any, shares: Any, tape: Any, t: int, g: int) -> None:
    """Set g of steps, which starts with iteration t."""
    old, new, before = (g - 1) % len(tape.asked), g % len(tape.asked), (t - 1) % len(tape.z)
    table = tape.factors[new]
    for o in range(len(table)):
        _combine(table[o], columns[HESSIAN + o], 0.0, columns[RIDGE])
    for k in range(len(rows)):
        own, band, asked, seen = rows[k], run.bands[k], tape.asked[new, k], tape.seen[new, k]
        if t == 0:
            apply(own, band, columns[START], seen[0])
            for i in range(band[2]):
                asked[i], seen[1, i] = own[FIRST_STEP, i], 0.0
        elif run.reviews[t]:
            resolve(own, band[2], tape.v[before, k], tape.steps[old, k], seen[0], seen[1])
            review(run, own, band[2], tape.asked[old, k], tape.seen[old, k], seen, asked)
        else:
            for i in range(band[2]):
                asked[i] = tape.asked[old, k, i]
                seen[0, i], seen[1, i] = tape.seen[old, k, 0, i], tape.seen[old, k, 1, i]
        steps = tape.steps[new, k]
        for i in range(band[2]):
            steps[i] = asked[i] * shares[FACTORS + k]
        add_gram(own, band, steps, shares[LOAD], table)
    _combine(table[0], columns[RIDGE], 1 + run.ridge, table[0])
    factorise_line(table)


@shared
def _run_line(run: Any, rows: Any, columns: Any, schedule: Any, tape: Any, x: Any) -> None:
    m, g = rows.shape[2], -1
    y, d, Lu = np.empty(m), np.empty(m), np.empty(m)
    _combine(tape.z[0], columns[START], 0.0, columns[RIDGE])
    for t in range(len(run.reviews)):
        shares, now, then = (
            schedule[min(t, len(schedule) - 1)],
            t % len(tape.z),
            (t + 1) % len(tape.z),
        )
        if _changes(run, schedule, t):
            g += 1
            _begin_stage(run, rows, columns, shares, tape, t, g)
        z, u, stage, relaxation = tape.z[now], tape.u[now], g % len(tape.asked), shares[RELAXATION]
        _combine(u, columns[SLOPE], 0.0, z)
        _add_hessian(columns, z, u)
        for k in range(len(rows)):
            if t == 0:  # the duals take a first step
                resolve(
                    rows[k], run.bands[k, 2], tape.seen[0, k, 0], tape.steps[0, k], y, tape.s[0, k]
                )
            add_adjoint(rows[k], run.bands[k], tape.s[now, k], u)
        solve_line(tape.factors[stage], u)
        _combine(x, z, -1.0, u)
        _combine(tape.z[then], z, -relaxation, u)
        for k in range(len(rows)):
            own, band, steps = rows[k], run.bands[k], tape.steps[stage, k]
            s, v, following = tape.s[now, k], tape.v[now, k], tape.s[then, k]
            apply(own, band, x, v)
            apply(own, band, u, Lu)
            for i in range(band[2]):
                v[i] += s[i] / steps[i]
            resolve(own, band[2], v, steps, y, d)
            for i in range(band[2]):
                following[i] = s[i] + relaxation * (d[i] - s[i] - steps[i] * Lu[i])
    if run.answer >= 0:
        latest, final = (
            tape.v[(len(run.reviews) - 1) % len(tape.z)],
            tape.steps[g % len(tape.asked)],
        )
        resolve(rows[run.answer], len(x), latest[run.answer], final[run.answer], x, d)


@entry
def forward(
    run: Any, rows: Any, columns: Any, schedule: Any, x: Any, first: int, stop: int
) -> None:
    tape = _tape(rows, columns, 1, 2)
    for line in range(first, stop):
        _run_line(run, rows[line], columns[line], schedule, tape, x[line])


class Gradients(NamedTuple):
    """In a line's input, and in its variables at the iteration that the reverse has reached."""

    rows: np.ndarray
    columns: np.ndarray
    schedule: np.ndarray
    z: np.ndarray
    x: np.ndarray
    s: np.ndarray
    resolved: np.ndarray  # y and d
    asked: np.ndarray
    steps: np.ndarray
    seen: np.ndarray


@shared
def _iteration_back(
    run: Any, rows: Any, columns: Any, shares: Any, tape: Any, t: int, g: int, grad: Any
) -> None:
    m, z, u, relaxation, load = (
        rows.shape[2],
        tape.z[t],
        tape.u[t],
        shares[RELAXATION],
        shares[LOAD],
    )
    x, d_f, Lu = np.empty(len(z)), np.empty(len(z)), np.empty((len(rows), m))
    y, d, own_part = np.empty(m), np.empty(m), np.empty(m)
    d_relaxation = d_load = 0.0
    for j in range(len(z)):
        x[j], d_f[j] = z[j] - u[j], -relaxation * grad.z[j]
        d_relaxation -= grad.z[j] * u[j]
    for k in range(len(rows)):
        own, band, steps, s, v = rows[k], run.bands[k], tape.steps[g, k], tape.s[t, k], tape.v[t, k]
        d_s, d_steps, d_v, d_d = grad.s[k], grad.steps[k], grad.resolved[k, 0], grad.resolved[k, 1]
        image = Lu[k]
        apply(own, band, u, image)
        resolve(own, band[2], v, steps, y, d)
        for i in range(band[2]):
            d_relaxation += d_s[i] * (d[i] - s[i] - steps[i] * image[i])
        for i in range(band[2]):
            d_d[i] += relaxation * d_s[i]
            d_steps[i] -= relaxation * d_s[i] * image[i]
            own_part[i] = -relaxation * steps[i] * d_s[i]
        add_adjoint(own, band, own_part, d_f)
        add_outer(grad.rows[k], band, own_part, u)
        resolve_back(own, band[2], v, steps, d_v, d_d, grad.rows[k], d_steps)
        for i in range(band[2]):
            share = d_v[i] / steps[i]
            d_s[i] = (1 - relaxation) * d_s[i] + share
            d_steps[i] -= share * s[i] / steps[i]
        add_adjoint(own, band, d_v, grad.x)
        add_outer(grad.rows[k], band, d_v, x)
    _combine(grad.z, grad.z, 1.0, grad.x)
    _combine(d_f, d_f, -1.0, grad.x)
    grad.x[:], grad.resolved[:] = 0.0, 0.0

    # The solve. A change of M acts as a force of −(that change)·u.
    solve_line(tape.factors[g], d_f)
    _add_hessian(columns, d_f, grad.z)
    d_slope, d_ridge = grad.columns[SLOPE], grad.columns[RIDGE]
    for j in range(len(z)):
        d_slope[j] += d_f[j]
        d_ridge[j] -= d_f[j] * u[j]
    for o in range(min(len(columns) - HESSIAN, len(z))):
        target, later, later_d = grad.columns[HESSIAN + o], x[o:], d_f[o:]
        for j in range(len(later)):
            target[j] += d_f[j] * later[j] + (o > 0) * later_d[j] * x[j]
    for k in range(len(rows)):
        band, steps, s, image = run.bands[k], tape.steps[g, k], tape.s[t, k], Lu[k]
        d_s, d_steps = grad.s[k], grad.steps[k]
        apply(rows[k], band, d_f, y)
        for i in range(band[2]):
            d_s[i] += y[i]
            d_steps[i] -= load * y[i] * image[i]
            own_part[i], d[i] = s[i] - load * steps[i] * image[i], -load * steps[i] * y[i]
        for i in range(band[2]):
            d_load -= steps[i] * y[i] * image[i]
        add_outer(grad.rows[k], band, own_part, d_f)
        add_outer(grad.rows[k], band, d, u)
    d_shares = grad.schedule[min(t, len(grad.schedule) - 1)]
    d_shares[RELAXATION] += d_relaxation
    d_shares[LOAD] += d_load


@shared
def _stage_back(
    run: Any, rows: Any, columns: Any, shares: Any, tape: Any, t: int, g: int, grad: Any
) -> None:
    d_shares = grad.schedule[min(t, len(grad.schedule) - 1)]
    for k in range(len(rows)):
        own, band, d_own, d_steps = rows[k], run.bands[k], grad.rows[k], grad.steps[k]
        asked, d_asked, d_image, d_factor = (
            tape.asked[g, k],
            grad.asked[k],
            grad.resolved[k, 0],
            0.0,
        )
        if t == 0:
            image, steps = tape.seen[0, k, 0], tape.steps[0, k]
            resolve_back(own, band[2], image, steps, d_image, grad.s[k], d_own, d_steps)
            _combine(d_image, d_image, 1.0, grad.seen[k, 0])
            add_adjoint(own, band, d_image, grad.z)
            add_outer(d_own, band, d_image, columns[START])
        for i in range(band[2]):
            d_factor += d_steps[i] * asked[i]
            d_asked[i] += d_steps[i] * shares[FACTORS + k]
        d_shares[FACTORS + k] += d_factor
        d_steps[:] = 0.0
        if t == 0:
            _combine(d_own[FIRST_STEP], d_own[FIRST_STEP], 1.0, d_asked)
        elif run.reviews[t]:
            review_back(
                run, own, band[2], tape.asked[g - 1, k], tape.seen[g - 1, k], tape.seen[g, k],
                d_own, d_asked, grad.seen[k], grad.resolved[k],
            )  # fmt: skip


@entry
def backward(
    run: Any, rows: Any, columns: Any, schedule: Any, d_x: Any,
    d_rows: Any, d_columns: Any, d_schedule: Any, first: int, stop: int,
) -> None:  # fmt: skip
    """The last three arrays start as zeros, and have an entry for each line."""
    iterations, count, m, n = len(run.reviews), rows.shape[1], rows.shape[3], columns.shape[2]
    stages = 0
    for t in range(iterations):
        stages += _changes(run, schedule, t)
    tape, x = _tape(rows, columns, iterations, stages), np.empty(n)
    for line in range(first, stop):
        _run_line(run, rows[line], columns[line], schedule, tape, x)
        grad = Gradients(
            d_rows[line], d_columns[line], d_schedule[line], d_columns[line, START], np.zeros(n),
            np.zeros((count, m)), np.zeros((count, 2, m)), np.zeros((count, m)),
            np.zeros((count, m)), np.zeros((count, 2, m)),
        )  # fmt: skip
        output, g = grad.x if run.answer < 0 else grad.resolved[run.answer, 0], stages - 1
        _combine(output[:n], output, 1.0, d_x[line])
        for t in range(iterations - 1, -1, -1):
            shares = schedule[min(t, len(schedule) - 1)]
            _iteration_back(run, rows[line], columns[line], shares, tape, t, g, grad)
            if _changes(run, schedule, t):
                _stage_back(run, rows[line], columns[line], shares, tape, t, g, grad)
                g -= 1
