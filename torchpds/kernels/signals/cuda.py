"""The denoiser on a GPU, in one launch each way.

One agent's signal stays in registers if it fits (`cuda_one_agent`). Any other streams through a
program's own scratch memory, by the same source as on the CPU.
"""

import inspect
from typing import Any

import torch
import triton
import triton.language as tl

from ..runtime import triton_blocks
from ..runtime.triton_blocks import double, for_triton, launch
from . import any_graph, cuda_one_agent, layout, unrolling
from .launch import Call
from .layout import Inputs, Outputs, Plan

# The longest signal that stays in registers.
RESIDENT_BYTES = 8192
MARGIN = tl.constexpr(layout.MARGIN)
CAN_KEEP_IN_LOOP = tl.constexpr(
    "disable_licm" in inspect.signature(tl.range).parameters
)  # from 3.5

_iteration = for_triton(any_graph)
_streaming = for_triton(
    unrolling, advance=_iteration.advance, retreat=_iteration.retreat, clear=_iteration.clear
)
describe_graph = _streaming.describe_graph
stream_forward, stream_backward = _streaming.forward, _streaming.backward
resident_forward, resident_backward = cuda_one_agent.forward, cuda_one_agent.backward


@triton.jit
def one_signal(
    memory: tl.tensor,
    given: Inputs,
    out: Outputs,
    plan: Plan,
    scale: tl.tensor,
    sample: tl.tensor,
    BLOCK: tl.constexpr,
    BACKWARD: tl.constexpr,
) -> None:
    if BLOCK == 0:
        if BACKWARD:
            stream_backward(memory, given, out, plan, sample)
        else:
            stream_forward(memory, given, out, plan, sample)
    elif BACKWARD:
        resident_backward(memory, given, out, plan, scale, sample, tl.arange(0, BLOCK))
    else:
        resident_forward(given, out, plan, scale, sample, tl.arange(0, BLOCK))


# The plan comes field by field, as Triton would compile again whenever a tuple's numbers changed.
@triton.jit(do_not_specialize=Plan._fields)
def kernel(
    scratch: tl.tensor,
    given: Inputs,
    out: Outputs,
    link: tl.float64,
    batch: tl.int32,
    points: tl.int32,
    iterations: tl.int32,
    agents: tl.int32,
    chain: tl.int32,
    complete: tl.int32,
    has_start: tl.int32,
    plain: tl.int32,
    weight_wide: tl.int32,
    mu_wide: tl.int32,
    nu_wide: tl.int32,
    weight_stride: tl.int32,
    mu_stride: tl.int32,
    nu_stride: tl.int32,
    steps_stride: tl.int32,
    size: tl.int32,
    pitch: tl.int32,
    first_state: tl.int32,
    state_rows: tl.int32,
    span: tl.int32,
    table: tl.int32,
    scratch_size: tl.int32,
    BLOCK: tl.constexpr,
    BACKWARD: tl.constexpr,
) -> None:
    """A program takes whole signals, one after another, and shares nothing that it writes.

    `link` is κ + 1. BLOCK is the size of a signal that stays in registers, or 0 to stream.
    """
    plan = Plan(
        batch, points, iterations, agents, chain, complete, has_start, plain,
        weight_wide, mu_wide, nu_wide, weight_stride, mu_stride, nu_stride, steps_stride,
        size, pitch, first_state, state_rows, span, table, scratch_size,
    )  # fmt: skip
    program = tl.program_id(0).to(tl.int64)
    memory = scratch + program * scratch_size + MARGIN
    link = double(link)
    scale = (2 / link).to(scratch.dtype.element_ty)  # 1/δ, for one agent
    if BLOCK == 0:
        describe_graph(memory, plan, link)
    first, stride = tl.program_id(0), tl.num_programs(0)
    if CAN_KEEP_IN_LOOP:  # addresses that were hoisted out of it would not fit in the registers
        for row in tl.range(first, batch, stride, disable_licm=True):
            one_signal(memory, given, out, plan, scale, program * 0 + row, BLOCK, BACKWARD)
    else:
        for row in tl.range(first, batch, stride):
            one_signal(memory, given, out, plan, scale, program * 0 + row, BLOCK, BACKWARD)


def configure(points: int, agents: int, itemsize: int) -> tuple[int, dict[str, Any]]:
    """BLOCK, and the compiler's options."""
    block = max(128, triton.next_power_of_2(points))
    block = 0 if agents > 1 or block * itemsize > RESIDENT_BYTES else block
    warps = max(4, block // 128) if block else 32 // itemsize  # 8 would spill in float64
    # One stage, since software pipelining must not move a load across a barrier.
    options = {"num_warps": warps, "num_stages": 1, "enable_fp_fusion": True}
    if torch.version.hip is None:  # AMD's compiler refuses this option
        options["maxnreg"] = min(255, 65536 // (32 * warps))
    return block, options


def run(call: Call) -> None:
    signal = call.inputs.signal
    block, options = configure(signal.shape[1], call.agents, signal.element_size())
    plan = call.plan(triton_blocks.WIDTH.value, *any_graph.row_counts(call.agents))
    if block:
        states = plan.span + -(-plan.iterations // plan.span) if call.backward else 0
        plan = plan._replace(scratch_size=2 * layout.MARGIN + 2 * block * states)
    if plan.scratch_size >= 2**31:
        raise ValueError('This call is too large for backend="triton"; use backend="torch".')
    processors = 1
    if signal.is_cuda:
        processors = torch.cuda.get_device_properties(signal.device).multi_processor_count
    programs = max(1, min(plan.batch, 2 * processors, 2**28 // plan.scratch_size))
    scratch = (signal.new_empty if block else signal.new_zeros)(programs * plan.scratch_size)
    arguments = (scratch, call.inputs, call.outputs, call.kappa + 1.0, *plan)
    launch(kernel, (programs,), *arguments, BLOCK=block, BACKWARD=call.backward, **options)
