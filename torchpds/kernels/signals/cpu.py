"""The denoiser on the CPU: each thread takes signals one by one, and keeps each in its cache."""

from typing import Any, NamedTuple

import numpy as np

from ..runtime.compiling import entry, inner, with_names
from ..runtime.numba_blocks import (
    FLUSH_DENORMALS,
    WIDTH,
    address,
    example_of,
    pointer_to,
    swap_float_mode,
)
from ..runtime.threads import share
from . import any_graph, cpu_one_agent, unrolling
from .launch import Call
from .layout import MARGIN, Inputs, Outputs, Plan

_iteration = {"advance": cpu_one_agent.advance, "retreat": cpu_one_agent.retreat}
_one_agent = with_names(unrolling, "one_agent", _iteration)
_one_forward, _one_backward = _one_agent.forward, _one_agent.backward


class Task(NamedTuple):
    """A call, with addresses in place of its tensors. `link` is κ + 1."""

    given: Inputs
    out: Outputs
    plan: Plan
    link: float


@inner
def _work(kernel: Any, scratch: Any, task: Task, first: int, stop: int) -> None:
    given, out, plan, link = task
    # Rows begin on cache lines.
    memory = address(scratch) + (MARGIN + -scratch.ctypes.data // scratch.itemsize % MARGIN)
    real = scratch.dtype.type(0)
    inputs = Inputs(
        pointer_to(given.signal, real),
        pointer_to(given.weight, real),
        pointer_to(given.mu, real),
        pointer_to(given.nu, real),
        pointer_to(given.steps, real),
        pointer_to(given.start, real),
        pointer_to(given.lengths, np.int32(0)),
    )
    outputs = Outputs(
        pointer_to(out.result, real),
        pointer_to(out.d_signal, real),
        pointer_to(out.d_weight, real),
        pointer_to(out.d_mu, real),
        pointer_to(out.d_nu, real),
        pointer_to(out.d_steps, real),
        pointer_to(out.d_start, real),
    )
    mode = swap_float_mode(FLUSH_DENORMALS)
    unrolling.describe_graph(memory, plan, link)
    for sample in range(first, stop):
        kernel(memory, inputs, outputs, plan, sample)
    swap_float_mode(mode)


@entry
def _forward_one_agent(scratch: Any, task: Task, first: int, stop: int) -> None:
    _work(_one_forward, scratch, task, first, stop)


@entry
def _backward_one_agent(scratch: Any, task: Task, first: int, stop: int) -> None:
    _work(_one_backward, scratch, task, first, stop)


@entry
def _forward_any_graph(scratch: Any, task: Task, first: int, stop: int) -> None:
    _work(unrolling.forward, scratch, task, first, stop)


@entry
def _backward_any_graph(scratch: Any, task: Task, first: int, stop: int) -> None:
    _work(unrolling.backward, scratch, task, first, stop)


def run(call: Call) -> None:
    if call.agents == 1:
        kernel = _backward_one_agent if call.backward else _forward_one_agent
        plan = call.plan(WIDTH, 0, cpu_one_agent.STATE_ROWS)
    else:
        kernel = _backward_any_graph if call.backward else _forward_any_graph
        plan = call.plan(WIDTH, *any_graph.row_counts(call.agents))
    given = Inputs(*[value.data_ptr() for value in call.inputs])
    out = Outputs(*[value.data_ptr() for value in call.outputs])
    dtype = example_of(call.inputs.signal).dtype

    def work(first: int, stop: int) -> None:
        scratch = np.zeros(plan.scratch_size, dtype)
        kernel(scratch, Task(given, out, plan, call.kappa + 1.0), first, stop)

    share(work, plan.batch, plan.points * plan.iterations * plan.agents)
