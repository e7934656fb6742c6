"""Solves with banded matrices on the CPU, with derivatives of every order."""

import functools
from typing import Any

import torch
from torch import Tensor

from ..._support.checks import tracing, transformed
from ..._support.torch_internals import is_plain
from ..runtime.threads import share


def suits(table: Tensor) -> bool:
    """Whether the kernels can take this table, here and now."""
    return table.is_cpu and not tracing() and not transformed() and is_plain(table)


def factorised(table: Tensor) -> Tensor:
    """For a table of (..., diagonals, n) in float64. The factors carry no gradient."""
    from . import cpu

    factors = table.detach().clone(memory_format=torch.contiguous_format).flatten(0, -3)
    share(functools.partial(cpu.factorise, factors.numpy()), len(factors), factors[0].numel())
    return factors


def solved(table: Tensor, factors: Tensor, right: Tensor) -> Tensor:
    if torch.is_grad_enabled() and (table.requires_grad or right.requires_grad):
        return _Solve.apply(table, factors, right)
    return _solution(factors, right)


def _solution(factors: Tensor, right: Tensor) -> Tensor:
    from . import cpu

    lines = right.detach().cpu().contiguous()
    solution, shape = torch.empty_like(lines), (len(factors), -1)
    arrays = factors.numpy(), lines.numpy().reshape(shape), solution.numpy().reshape(shape)
    share(functools.partial(cpu.solve, *arrays), len(factors), factors.numel() // len(factors))
    return solution.to(right.device)


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, table: Tensor, factors: Tensor, right: Tensor) -> Tensor:
        solution = _solution(factors, right)
        ctx.save_for_backward(table, factors, solution)
        return solution

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, None, Tensor]:
        table, factors, u = ctx.saved_tensors
        v = solved(table, factors, gradient)
        if not ctx.needs_input_grad[0]:
            return None, None, v
        a, b = u.to(table), v.to(table)
        parts = [a * b]
        for o in range(1, table.shape[-2]):
            both = (a[..., o:] * b[..., :-o]).addcmul(a[..., :-o], b[..., o:])
            parts.append(torch.constant_pad_nd(both, [0, a.shape[-1] - both.shape[-1]]))
        return -torch.stack(parts, -2), None, v
