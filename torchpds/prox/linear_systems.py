"""The derivatives of a linear system's solution, without those of the steps that found it."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._support.checks import transformed
from .._support.recording import Map, recorded_pullback
from .conjugate_gradients import conjugate_gradients


def with_derivatives(x: Tensor, shortfall: Map, inverse: Map) -> Tensor:
    """The solution x of shortfall(x) = 0, given the inverse of the system."""
    x = x.detach()
    if torch.is_grad_enabled() or transformed():
        # Newton steps of length zero: each makes one more order of derivatives exact.
        for _ in range(2):
            remainder = shortfall(x)
            if not remainder.requires_grad and not transformed():
                break
            x = x + inverse(remainder - remainder.detach())
    return x


class FixedSystem:
    """A constant, self-adjoint, positive definite map, and a way to solve it."""

    def __init__(
        self, apply: Map, solver: Callable[[Map, Tensor], Tensor] = conjugate_gradients
    ) -> None:
        self.apply, self.solver, self.recorded = apply, solver, False

    def record(self, like: Tensor) -> None:
        """Fix the map as it is now, for the backward pass. It is its own transpose."""
        if not self.recorded:
            self.apply, self.recorded = recorded_pullback(self.apply, like), True

    def solve(self, right: Tensor) -> Tensor:
        return self.solver(self.apply, right)

    def inverse(self, right: Tensor) -> Tensor:
        """`solve`, with derivatives."""
        return _Inverse.apply(right, self)


class _Inverse(torch.autograd.Function):
    @staticmethod
    def forward(right: Tensor, system: FixedSystem) -> Tensor:
        system.record(right)
        return system.solve(right)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, FixedSystem], output: Tensor) -> None:
        ctx.system = inputs[1]

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return ctx.system.inverse(gradient), None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, _: None) -> Tensor:
        return ctx.system.inverse(tangent)
