"""All K iterations on one signal, in a worker's scratch memory. Both compilers take this source."""

from ..runtime.compiling import inner
from ..runtime.numba_blocks import (
    WIDTH,
    Pointer,
    barrier,
    between,
    load,
    load_between,
    read,
    remainders,
    store,
    store_between,
    total,
    where,
    write,
    zeros,
)
from .any_graph import advance, clear, retreat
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
    LINK,
    MU,
    NU,
    OFFSET,
    OWNER,
    PULL,
    RESULT,
    SCALE,
    SHARE,
    SIGNAL,
    WEIGHT,
    Inputs,
    Job,
    Outputs,
    Plan,
)


@inner
def describe_graph(memory: Pointer, plan: Plan, link: float) -> None:
    """Fills the graph's table and each point's agent, once for each worker. `link` is κ + 1."""
    n, one = plan.agents, link / link  # which makes the quotients below float64 on a GPU too
    star, path = 1 - plan.chain, plan.chain - plan.complete
    first_degree = path + (1 - path) * n
    for k in range(n):
        row, hearers = memory + plan.table + k * COLUMNS, 1 + plan.complete * (n - k - 1)
        degree = plan.complete * n + star + path * min(n - k, 2)
        capacity = one * hearers * (2 + plan.complete * (n - 1)) / (hearers + 1)
        write(row + SHARE, one / hearers)
        write(row + CAPACITY, capacity)
        write(row + OFFSET, link * hearers / 2)
        write(row + SCALE, 2 / (link * degree))
        write(row + PULL, max(star, 1 - k) * 2 * capacity / (link * first_degree))
        write(row + LINK, link)
        write(row + CARRY, one * plan.complete)
    for i in range(0, plan.size, WIDTH):
        store(memory + OWNER * plan.pitch + i, remainders(memory, i, n))
    barrier()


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
    target: Pointer, sample: int, row: Pointer, wide: int, low: int, plan: Plan, parts: int
) -> None:
    """The adjoint of `fetch`, into the sample's row of `target`."""
    share, summed = (read(row + -1) + 1) / parts, zeros(row)
    own = target + sample * (1 + wide * (plan.points - low - 1))
    for i in range(0, plan.size, WIDTH):
        block = load(row + i) * share
        summed += block
        if wide:
            store_between(own + (i - low), block, low - i, plan.points - i)
    if wide == 0:
        write(own, total(summed))


@inner
def prepare(memory: Pointer, given: Inputs, plan: Plan, sample: int, state: Pointer) -> Job:
    """Loads a sample's inputs, and its first state."""
    size, pitch, n = plan.size, plan.pitch, plan.agents
    length = read(given.lengths + sample)
    wide = min(plan.points, 1)  # 1, but no constant, which would be compiled for separately
    weight = given.weight + sample * plan.weight_stride
    mu, nu = given.mu + sample * plan.mu_stride, given.nu + sample * plan.nu_stride
    fetch(memory + SIGNAL * pitch, given.signal + sample * plan.points, wide, 0, length, size, 1)
    fetch(memory + WEIGHT * pitch, weight, plan.weight_wide, 0, length, size, 1)
    fetch(memory + MU * pitch, mu, plan.mu_wide, 0, length, size, n)
    fetch(memory + NU * pitch, nu, plan.nu_wide, 1, length, size, n)
    for i in range(0, size, WIDTH):
        store(memory + EDGE * pitch + i, where(between(1 - i, length - i), zeros(memory) + 1, 0))
    fetch(state, given.start + sample * plan.points, wide, 0, length, size, 1)
    clear(state + pitch, plan.state_rows - 1, size, pitch)
    return Job(memory, memory + plan.table, size, pitch, n, plan.chain, length, plan.plain)


@inner
def forward(memory: Pointer, given: Inputs, out: Outputs, plan: Plan, sample: int) -> None:
    states, volume = memory + plan.first_state * plan.pitch, plan.state_rows * plan.pitch
    job = prepare(memory, given, plan, sample, states)
    steps = given.steps + sample * plan.steps_stride
    for t in range(plan.iterations):
        state, after = states + t % 2 * volume, states + (t + 1) % 2 * volume
        advance(job, steps + t * (ETA + plan.agents), state, after, t == plan.iterations - 1)
    for i in range(0, plan.size, WIDTH):
        block = where(between(0, job.length - i), load(memory + RESULT * plan.pitch + i), 0)
        store_between(out.result + sample * plan.points + i, block, 0, plan.points - i)
    barrier()


@inner
def copy_state(target: Pointer, source: Pointer, plan: Plan) -> None:
    for row in range(plan.state_rows):
        for i in range(0, plan.size, WIDTH):
            store(target + row * plan.pitch + i, load(source + row * plan.pitch + i))
    barrier()


@inner
def backward(memory: Pointer, given: Inputs, out: Outputs, plan: Plan, sample: int) -> None:
    """Recomputes the states `plan.span` iterations at a time, from a checkpoint for each span."""
    size, pitch, span, iterations = plan.size, plan.pitch, plan.span, plan.iterations
    columns, wide = ETA + plan.agents, min(plan.points, 1)
    d_state, volume = memory + plan.first_state * pitch, plan.state_rows * pitch
    history, checkpoints = d_state + volume, d_state + (span + 2) * volume
    job = prepare(memory, given, plan, sample, history)
    steps = given.steps + sample * plan.steps_stride
    d_steps, spans = out.d_steps + sample * iterations * columns, (iterations + span - 1) // span
    fetch(memory + RESULT * pitch, out.result + sample * plan.points, wide, 0, job.length, size, 1)
    clear(memory + D_SIGNAL * pitch, 4, size, pitch)
    clear(d_state, plan.state_rows, size, pitch)
    for visit in range(2 * spans - 1):  # the spans from first to last, and back again
        index = min(visit, 2 * spans - 2 - visit)
        first = index * span
        count = min(span, iterations - first)
        if visit < spans - 1:
            copy_state(checkpoints + index * volume, history, plan)
        if visit > spans - 1:
            copy_state(history, checkpoints + index * volume, plan)
        for t in range(count):
            state = history + t * volume
            advance(job, steps + (first + t) * columns, state, state + volume, t < 0)
        if visit < spans - 1:
            copy_state(history, history + span * volume, plan)
        else:
            for back in range(count):
                t = count - 1 - back
                at, last = (first + t) * columns, first + t == iterations - 1
                retreat(job, steps + at, d_steps + at, history + t * volume, d_state, last)
                barrier()
    if plan.has_start:
        deliver(out.d_start, sample, d_state, wide, 0, plan, 1)
    else:  # the signal is the start too
        for i in range(0, size, WIDTH):
            at_signal = memory + D_SIGNAL * pitch + i
            store(at_signal, load(at_signal) + load(d_state + i))
    barrier()
    deliver(out.d_signal, sample, memory + D_SIGNAL * pitch, wide, 0, plan, 1)
    deliver(out.d_weight, sample, memory + D_WEIGHT * pitch, plan.weight_wide, 0, plan, 1)
    deliver(out.d_mu, sample, memory + D_MU * pitch, plan.mu_wide, 0, plan, plan.agents)
    deliver(out.d_nu, sample, memory + D_NU * pitch, plan.nu_wide, 1, plan, plan.agents)
    barrier()
