"""Keeps a matrix's factorisation for as long as the matrix stays the same."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ._checks import capturing, tracing, transformed
from ._torch_internals import has_values


class Reused:
    """The last result of a function of a constant tensor. Copies and pickles start empty.

    It compares values, since a tensor can change in place without any sign.
    """

    def __init__(self) -> None:
        self.last: tuple[Tensor, Any] | None = None

    def __call__(self, function: Callable[[Tensor], Any], matrix: Tensor) -> Any:
        matrix = matrix.detach()
        if tracing() or transformed() or not has_values(matrix) or capturing(matrix):
            return function(matrix)
        last = self.last
        if last is None or not _same(last[0], matrix):
            last = self.last = matrix.clone(), function(matrix)
        return last[1]

    def __reduce__(self) -> Any:
        return Reused, ()


def _same(kept: Tensor, matrix: Tensor) -> bool:
    usable = torch.is_inference_mode_enabled() or not kept.is_inference()
    alike = (kept.dtype, kept.device) == (matrix.dtype, matrix.device)
    return usable and alike and torch.equal(kept, matrix)
