"""All K iterations on one signal, in a worker's scratch memory. Numba and Triton both compile this.

`tensors` points to signal, weight, mu, nu, steps, start, lengths and the graph's table. `strides`
holds the distance between their rows, and `wide` whether weight, mu and nu vary by position.
"""

from typing import Any

from .jit import inner
from .layout import D_MU, D_NU, D_SIGNAL, D_WEIGHT, EDGE, MU, NU, OWNER, RESULT, SIGNAL, WEIGHT
from .passes import advance, clear, retreat
from .simd import (
    WIDTH,
    Pointer,
    barrier,
    between,
    load,
    load_between,
    read,
    store,
    store_between,
    total,
    where,
    write,
    zeros,
)


@inner
def fetch(
    row: Pointer, source: Pointer, wide: int, low: int, high: int, size: int, parts: int
) -> None:
    """Entries low to high − 1 of a row from `source`, each split in `parts`; zeros elsewhere."""
    share = (read(row + -1) + 1) / parts  # the padding is a zero of the right dtype
    for i in range(0, size, WIDTH):
        if wide:
            block = load_between(source + (i - low), low - i, high - i)
        else:
            block = where(between(low - i, high - i), zeros(row) + read(source), 0)
        store(row + i, block * share)


@inner
def deliver(
    target: Pointer, row: Pointer, wide: int, low: int, high: int, size: int, parts: int
) -> None:
    """The adjoint of `fetch`."""
    share, summed = (read(row + -1) + 1) / parts, zeros(row)
    for i in range(0, size, WIDTH):
        block = load(row + i) * share
        summed += block
        if wide:
            store_between(target + (i - low), block, low - i, high - i)
    if wide == 0:
        write(target, total(summed))


@inner
def prepare(memory: Pointer, tensors: Any, strides: Any, wide: Any, shape: Any, sample: int) -> Any:
    """Loads a sample's inputs. Returns the stepper's job, and the sample's steps."""
    _, size, pitch, n, chain, _, _, _, _ = shape
    length = read(tensors[6] + sample * strides[6])
    fetch(memory + SIGNAL * pitch, tensors[0] + sample * strides[0], wide[3], 0, length, size, 1)
    fetch(memory + WEIGHT * pitch, tensors[1] + sample * strides[1], wide[0], 0, length, size, 1)
    fetch(memory + MU * pitch, tensors[2] + sample * strides[2], wide[1], 0, length, size, n)
    fetch(memory + NU * pitch, tensors[3] + sample * strides[3], wide[2], 1, length, size, n)
    for i in range(0, size, WIDTH):
        store(memory + EDGE * pitch + i, where(between(1 - i, length - i), zeros(memory) + 1, 0))
    barrier()
    uniform = wide[0] + wide[1] + wide[2] == 0
    job = (memory, tensors[7], size, pitch, n, chain, length, uniform)
    return job, tensors[4] + sample * strides[4]


@inner
def begin(job: Any, state: Pointer, start: Pointer, wide: int, rows: int) -> None:
    _, _, size, pitch, _, _, length, _ = job
    fetch(state, start, wide, 0, length, size, 1)
    clear(state + pitch, rows - 1, size, pitch)


@inner
def assign_owners(memory: Pointer, owners: Pointer, shape: Any) -> None:
    for i in range(0, shape[1], WIDTH):
        store(memory + OWNER * shape[2] + i, load_between(owners + i, 0, shape[0] - i))
    barrier()


@inner
def forward(
    memory: Pointer, tensors: Any, strides: Any, wide: Any, shape: Any, sample: int, out: Any
) -> None:
    points, size, pitch, n, _, iterations, first_state, rows, _ = shape
    job, steps = prepare(memory, tensors, strides, wide, shape, sample)
    states, volume = memory + first_state * pitch, rows * pitch
    begin(job, states, tensors[5] + sample * strides[5], wide[3], rows)
    for t in range(iterations):
        state, after = states + t % 2 * volume, states + (t + 1) % 2 * volume
        advance(job, steps + t * (2 + n), state, after, t == iterations - 1)
    for i in range(0, size, WIDTH):
        block = where(between(0, job[6] - i), load(memory + RESULT * pitch + i), 0)
        store_between(out[0] + sample * points + i, block, 0, points - i)
    barrier()


@inner
def copy(target: Pointer, source: Pointer, rows: int, size: int, pitch: int) -> None:
    for row in range(rows):
        for i in range(0, size, WIDTH):
            store(target + row * pitch + i, load(source + row * pitch + i))
    barrier()


@inner
def backward(
    memory: Pointer, tensors: Any, strides: Any, wide: Any, shape: Any, sample: int, out: Any
) -> None:
    """Recomputes the states `span` iterations at a time, from a checkpoint for each span.

    `out` points to the result's gradient, and then to the six gradients to fill.
    """
    points, size, pitch, n, _, iterations, first_state, rows, span = shape
    job, steps = prepare(memory, tensors, strides, wide, shape, sample)
    d_state, volume = memory + first_state * pitch, rows * pitch
    history, checkpoints = d_state + volume, d_state + (span + 2) * volume
    d_steps, spans = out[5] + sample * iterations * (2 + n), (iterations + span - 1) // span
    begin(job, history, tensors[5] + sample * strides[5], wide[3], rows)
    fetch(memory + RESULT * pitch, out[0] + sample * points, wide[3], 0, job[6], size, 1)
    clear(memory + D_SIGNAL * pitch, 4, size, pitch)
    clear(d_state, rows, size, pitch)
    for visit in range(2 * spans - 1):  # the spans from first to last, and back again
        index = min(visit, 2 * spans - 2 - visit)
        first = index * span
        count = min(span, iterations - first)
        if visit < spans - 1:
            copy(checkpoints + index * volume, history, rows, size, pitch)
        if visit > spans - 1:
            copy(history, checkpoints + index * volume, rows, size, pitch)
        for t in range(count):
            state = history + t * volume
            advance(job, steps + (first + t) * (2 + n), state, state + volume, t < 0)
        if visit < spans - 1:
            copy(history, history + span * volume, rows, size, pitch)
        else:
            for back in range(count):
                t = count - 1 - back
                at, last = (first + t) * (2 + n), first + t == iterations - 1
                retreat(job, steps + at, d_steps + at, history + t * volume, d_state, last)
                barrier()
    if wide[4] == 0:  # the signal is the start too
        for i in range(0, size, WIDTH):
            at_signal = memory + D_SIGNAL * pitch + i
            store(at_signal, load(at_signal) + load(d_state + i))
    else:
        deliver(out[6] + sample * points, d_state, wide[3], 0, points, size, 1)
    barrier()
    deliver(out[1] + sample * points, memory + D_SIGNAL * pitch, wide[3], 0, points, size, 1)
    widths = (1 + wide[0] * (points - 1), 1 + wide[1] * (points - 1), 1 + wide[2] * (points - 2))
    deliver(out[2] + sample * widths[0], memory + D_WEIGHT * pitch, wide[0], 0, points, size, 1)
    deliver(out[3] + sample * widths[1], memory + D_MU * pitch, wide[1], 0, points, size, n)
    deliver(out[4] + sample * widths[2], memory + D_NU * pitch, wide[2], 1, points, size, n)
    barrier()
