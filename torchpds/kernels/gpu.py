"""The denoiser on a GPU, in one launch each way. A program takes signals one by one.

One agent's signal stays in registers if it fits (`resident`). Any other streams through the
program's own scratch memory, by the same `passes` as on the CPU.
"""

import contextlib
import functools
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from . import blocks, layout, passes, resident, signal
from .blocks import inner
from .jit import rebind
from .plan import RESIDENT_BYTES, Call

_names = {key: value for key, value in vars(blocks).items() if not key.startswith("_")}
_names |= {key: tl.constexpr(value) for key, value in vars(layout).items() if key.isupper()}
_names |= {"Any": tl.tuple, "bool": tl.tensor}  # Triton evaluates annotations
_passes = rebind(passes, "triton", inner, _names)
_steppers = {name: getattr(_passes, name) for name in ("advance", "retreat", "clear")}
streaming = rebind(signal, "triton", inner, _names | _steppers)
assign_owners, stream_forward, stream_backward = (
    streaming.assign_owners,
    streaming.forward,
    streaming.backward,
)
resident_forward, resident_backward = resident.forward, resident.backward


@triton.jit
def kernel(
    scratch: tl.tensor,
    plan: tl.tensor,
    tensors: tl.tuple,
    out: tl.tuple,
    BLOCK: tl.constexpr,
    BACKWARD: tl.constexpr,
) -> None:
    """BLOCK is the resident kernel's size, or 0 to stream. `plan` holds the call's integers."""
    strides = (
        tl.load(plan), tl.load(plan + 1), tl.load(plan + 2), tl.load(plan + 3), tl.load(plan + 4),
        tl.load(plan + 5), tl.load(plan + 6),
    )  # fmt: skip
    wide = (
        tl.load(plan + 7), tl.load(plan + 8), tl.load(plan + 9), tl.load(plan + 10),
        tl.load(plan + 11),
    )  # fmt: skip
    shape = (
        tl.load(plan + 12), tl.load(plan + 13), tl.load(plan + 14), tl.load(plan + 15),
        tl.load(plan + 16), tl.load(plan + 17), tl.load(plan + 18), tl.load(plan + 19),
        tl.load(plan + 20),
    )  # fmt: skip
    program = tl.program_id(0).to(tl.int64)
    memory = scratch + program * tl.load(plan + 21) + 16
    if BLOCK == 0:
        assign_owners(memory, tensors[8], shape)
    for row in range(tl.program_id(0), tl.load(plan + 22), tl.num_programs(0)):
        sample = program * 0 + row
        if BLOCK == 0:
            if BACKWARD:
                stream_backward(memory, tensors, strides, wide, shape, sample, out)
            else:
                stream_forward(memory, tensors, strides, wide, shape, sample, out)
        elif BACKWARD:
            resident_backward(
                memory, tensors, strides, wide, shape, sample, out, tl.arange(0, BLOCK)
            )
        else:
            resident_forward(
                memory, tensors, strides, wide, shape, sample, out, tl.arange(0, BLOCK)
            )


def configure(points: int, agents: int, itemsize: int) -> tuple[int, dict[str, Any]]:
    """BLOCK, and the compiler's options."""
    block = max(128, triton.next_power_of_2(points))
    block = 0 if agents > 1 or block * itemsize > RESIDENT_BYTES else block
    warps = max(4, block // 128) if block else 8
    # One stage, since software pipelining must not move a load across a barrier.
    options = {"num_warps": warps, "num_stages": 1, "enable_fp_fusion": True}
    return block, options if block else options | {"maxnreg": 255}


def run(call: Call, out: tuple[Tensor, ...]) -> None:
    first, backward, batch = call.tensors[0], len(out) > 1, len(out[0])
    block, options = configure(first.shape[1], call.tensors[4].shape[2] - 2, first.element_size())
    shape, numbers = call.layout(blocks.WIDTH.value, passes.row_counts, backward)
    if block:
        iterations, span = shape[5], shape[8]
        numbers = 32 + backward * 2 * block * (span + -(-iterations // span))
    if numbers >= 2**31:
        raise ValueError('This call is too large for backend="triton"; use backend="torch".')
    room = (
        torch.cuda.get_device_properties(first.device).multi_processor_count if first.is_cuda else 1
    )
    programs = max(1, min(batch, 2 * room, 2**28 // numbers))
    scratch = (first.new_empty if block else first.new_zeros)(programs * numbers)
    plan = _plan((*call.strides, *call.wide, *shape, numbers, batch), first.device)
    with torch.cuda.device(first.device) if first.is_cuda else contextlib.nullcontext():
        kernel[(programs,)](scratch, plan, call.tensors, out, block, backward, **options)


@functools.lru_cache(maxsize=64)
def _plan(integers: tuple[int, ...], device: torch.device) -> Tensor:
    """In memory, not arguments, which Triton would compile again for as their values change."""
    return torch.tensor(integers, dtype=torch.int32, device=device)
