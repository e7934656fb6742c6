"""Large CPU tensors whose memory is used again.

The system takes a large block back when it is freed, and clears each page at its next first use,
which costs a filter kernel a third of its time. So up to IDLE_BYTES of freed blocks are kept.
"""

import collections
import contextlib
import math
import weakref
from collections.abc import Sequence

import torch
from torch import Tensor

LEAST_BYTES, IDLE_BYTES = 1 << 18, 1 << 27
_idle: collections.deque[Tensor] = collections.deque()  # whose methods are atomic


def recycled(shape: Sequence[int], dtype: torch.dtype) -> Tensor:
    """Like `torch.empty`."""
    size = math.prod(shape) * dtype.itemsize
    if not LEAST_BYTES <= size <= IDLE_BYTES:
        return torch.empty(shape, dtype=dtype, device="cpu")
    block = _take(size)
    # The array lives exactly as long as any tensor that shares its memory.
    array = block.numpy().view("float32" if dtype == torch.float32 else "float64").reshape(shape)
    weakref.finalize(array, _keep, block).atexit = False
    return torch.from_numpy(array)


def release() -> None:
    _idle.clear()


def _take(size: int) -> Tensor:
    with contextlib.suppress(IndexError):
        for _ in range(len(_idle)):
            if (block := _idle.pop()).numel() == size:
                return block
            _idle.appendleft(block)
    return torch.empty(size, dtype=torch.uint8, device="cpu")


def _keep(block: Tensor) -> None:
    _idle.append(block)
    with contextlib.suppress(IndexError):
        while sum(each.numel() for each in _idle.copy()) > IDLE_BYTES:
            _idle.popleft()
