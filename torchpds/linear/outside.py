"""Gradients through an operator that computes outside torch, as one in NumPy does."""

from typing import Any

import torch
from torch import Tensor

from .._support.recording import Map


def tracked(result: Tensor, x: Tensor, adjoint: Map) -> Tensor:
    """The result of a linear map on x. If autograd has lost sight of it, the adjoint stands in."""
    lost = torch.is_grad_enabled() and x.requires_grad and not result.requires_grad
    return _ByAdjoint.apply(x, result, adjoint) if lost else result


class _ByAdjoint(torch.autograd.Function):
    @staticmethod
    def forward(x: Tensor, result: Tensor, adjoint: Map) -> Tensor:
        return result.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, object, Map], output: Tensor) -> None:
        x, _, ctx.adjoint = inputs
        ctx.real = not x.is_complex()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        back = ctx.adjoint(gradient)
        return back.real if ctx.real else back, None, None
