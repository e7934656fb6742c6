"""Keeps a matrix's factorisation for as long as the matrix stays the same."""

from collections.abc import Callable
from typing import Generic, TypeVar

import torch
from torch import Tensor

from .checks import capturing, tracing, transformed
from .torch_internals import has_values

Result = TypeVar("Result")


class Reused(Generic[Result]):
    """The last result of a function of a constant tensor. Copies and pickles start empty.

    It compares values, since a tensor can change in place without any sign.
    """

    def __init__(self) -> None:
        self.last: tuple[Tensor, Result] | None = None

    def __call__(self, function: Callable[[Tensor], Result], matrix: Tensor) -> Result:
        matrix = matrix.detach()
        if tracing() or transformed() or not has_values(matrix) or capturing(matrix):
            return function(matrix)
        last = self.last
        if last is None or not _same(last[0], matrix):
            last = self.last = matrix.clone(), function(matrix)
        return last[1]

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Reused, ()


def _same(kept: Tensor, matrix: Tensor) -> bool:
    usable = torch.is_inference_mode_enabled() or not kept.is_inference()
    alike = (kept.dtype, kept.device) == (matrix.dtype, matrix.device)
    return usable and alike and torch.equal(kept, matrix)
