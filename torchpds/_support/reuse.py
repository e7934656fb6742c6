"""Keeps what is computed from a tensor for as long as the tensor stays the same."""

from collections.abc import Callable
from typing import Generic, TypeVar

import torch
from torch import Tensor

from .checks import readable, transformed

Result = TypeVar("Result")


class Reused(Generic[Result]):
    """The last result of a function of a constant tensor. Copies and pickles start empty.

    It compares values, since a tensor can change in place without any sign.
    """

    def __init__(self) -> None:
        self.last: tuple[Tensor, object, Result] | None = None

    def __call__(
        self, function: Callable[[Tensor], Result], values: Tensor, key: object = None
    ) -> Result:
        """`key` stands for whatever else the function depends on. The result has no gradient."""
        values = values.detach()
        if not readable(values):
            return function(values)
        last = self.last
        if last is None or last[1] != key or not _same(last[0], values):
            last = self.last = values.clone(), key, function(values)
        return last[2]

    def unless_learned(
        self, function: Callable[[Tensor], Result], values: Tensor, key: object
    ) -> Result:
        """With gradients if there are any, and afresh on a GPU, where comparing would wait."""
        learned = transformed() or (values.requires_grad and torch.is_grad_enabled())
        return function(values) if learned or not values.is_cpu else self(function, values, key)

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Reused, ()


def _same(kept: Tensor, matrix: Tensor) -> bool:
    usable = torch.is_inference_mode_enabled() or not kept.is_inference()
    alike = (kept.dtype, kept.device) == (matrix.dtype, matrix.device)
    return usable and alike and torch.equal(kept, matrix)
