"""Keeps what is computed from a tensor for as long as the tensor stays the same."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from .checks import capturing, readable, transformed

Result = TypeVar("Result")
WORTH_KEEPING = 4096  # entries


class Reused(Generic[Result]):
    """The last result of a function of a constant tensor. Copies and pickles start empty.

    It compares values, since a tensor can change in place without any sign.
    """

    def __init__(self) -> None:
        self.last: tuple[Tensor, object, Result] | None = None
        self.captured: list[object] = []

    def __call__(
        self, function: Callable[[Tensor], Result], values: Tensor, key: object = None
    ) -> Result:
        """`key` stands for whatever else the function depends on. The result has no gradient."""
        values = values.detach()
        if capturing(values):
            return self._in_graph(values, key)
        if not readable(values):
            return function(values)
        last = self.last
        if last is None or last[1] != key or not _same(last[0], values):
            last = self.last = values.clone(), key, function(values)
        return last[2]

    def _in_graph(self, values: Tensor, key: object) -> Any:
        """A CUDA graph cannot factorise. It gets the last result, or NaN if the values change."""
        if self.last is None or self.last[1] != key or not _alike(self.last[0], values):
            raise RuntimeError(
                "This term factorises a matrix, which a CUDA graph cannot capture; build the term "
                "outside the capture, and call it once beforehand."
            )
        kept, _, result = self.last
        self.captured.append(self.last)  # whose memory the graph reads for as long as it lives
        same = (kept == values).all()
        parts: Any = result if isinstance(result, tuple) else (result,)
        guarded = tuple(torch.where(same, part, torch.nan) for part in parts)
        return guarded if isinstance(result, tuple) else guarded[0]

    def unless_learned(
        self, function: Callable[[Tensor], Result], values: Tensor, key: object
    ) -> Result:
        """With gradients if there are any, and afresh on a GPU, where comparing would wait."""
        learned = transformed() or (values.requires_grad and torch.is_grad_enabled())
        return function(values) if learned or not values.is_cpu else self(function, values, key)

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Reused, ()


_by_tensor = WeakIdKeyDictionary()


def reused_with(function: Callable[[Tensor], Result], values: Tensor) -> Result:
    """`Reused.unless_learned` for terms that are built anew at each call, around the same tensor.

    The result is kept for as long as that tensor lives.
    """
    if not readable(values) or values.numel() < WORTH_KEEPING:
        return function(values)
    kept: Reused[Result] = _by_tensor.setdefault(values, {}).setdefault(function, Reused())
    return kept.unless_learned(function, values, None)


def _same(kept: Tensor, matrix: Tensor) -> bool:
    usable = torch.is_inference_mode_enabled() or not kept.is_inference()
    return usable and _alike(kept, matrix) and torch.equal(kept, matrix)


def _alike(a: Tensor, b: Tensor) -> bool:
    return (a.shape, a.dtype, a.device) == (b.shape, b.dtype, b.device)
