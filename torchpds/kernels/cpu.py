"""The denoiser on the CPU: each thread takes signals one by one, and keeps each in its cache."""

from typing import Any

import numpy as np
from torch import Tensor

from . import passes, signal, sweeps
from .jit import entry, inner, rebind
from .plan import Call
from .simd import WIDTH, address, swap_float_mode
from .threads import share

_single = rebind(signal, "single", inner, {"advance": sweeps.advance, "retreat": sweeps.retreat})
_single_forward, _single_backward = _single.forward, _single.backward
# Gradients decay into denormals, which x86 handles a hundred times slower than zeros.
_FLUSH_DENORMALS = 0x9FC0


@inner
def _pointers(a: Any) -> Any:
    return (
        address(a[0]), address(a[1]), address(a[2]), address(a[3]), address(a[4]), address(a[5]),
        address(a[6]),
    )  # fmt: skip


@inner
def _work(
    kernel: Any, scratch: Any, arrays: Any, plan: Any, out: Any, first: int, stop: int
) -> None:
    strides, wide, shape = plan
    memory = address(scratch) + (16 + -scratch.ctypes.data // scratch.itemsize % 16)
    tensors = _pointers(arrays) + (address(arrays[7]),)
    mode = swap_float_mode(_FLUSH_DENORMALS)
    signal.assign_owners(memory, address(arrays[8]), shape)
    for sample in range(first, stop):
        kernel(memory, tensors, strides, wide, shape, sample, out)
    swap_float_mode(mode)


@entry
def _forward_single(scratch: Any, arrays: Any, plan: Any, out: Any, first: int, stop: int) -> None:
    _work(_single_forward, scratch, arrays, plan, (address(out[0]),), first, stop)


@entry
def _backward_single(scratch: Any, arrays: Any, plan: Any, out: Any, first: int, stop: int) -> None:
    _work(_single_backward, scratch, arrays, plan, _pointers(out), first, stop)


@entry
def _forward(scratch: Any, arrays: Any, plan: Any, out: Any, first: int, stop: int) -> None:
    _work(signal.forward, scratch, arrays, plan, (address(out[0]),), first, stop)


@entry
def _backward(scratch: Any, arrays: Any, plan: Any, out: Any, first: int, stop: int) -> None:
    _work(signal.backward, scratch, arrays, plan, _pointers(out), first, stop)


def run(call: Call, out: tuple[Tensor, ...]) -> None:
    backward, steps = len(out) > 1, call.tensors[4]
    single = steps.shape[2] == 3
    kernel = ((_forward, _backward), (_forward_single, _backward_single))[single][backward]
    shape, numbers = call.layout(WIDTH, (sweeps if single else passes).row_counts, backward)
    arrays, results = (
        tuple(v.detach().numpy().ravel() for v in part) for part in (call.tensors, out)
    )

    def work(first: int, stop: int) -> None:
        scratch = np.zeros(numbers, arrays[0].dtype)
        kernel(scratch, arrays, (call.strides, call.wide, shape), results, first, stop)

    share(work, len(out[0]), out[0].shape[1] * steps.shape[1] * (steps.shape[2] - 2))
