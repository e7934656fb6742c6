"""Banded solves on the CPU, and whole runs of them, with derivatives of every order."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._support.checks import Scalar, tracing, transformed
from ..._support.tensors import in_float64
from ..._support.torch_internals import is_plain
from ..runtime.threads import share
from .layout import Run


def suits(x: Tensor) -> bool:
    """Whether the kernels can take this tensor, here and now."""
    return x.is_cpu and not tracing() and not transformed() and is_plain(x)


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
        a, b = in_float64(u, table), in_float64(v, table)
        parts = [a * b]
        for o in range(1, table.shape[-2]):
            both = (a[..., o:] * b[..., :-o]).addcmul(a[..., :-o], b[..., o:])
            parts.append(torch.constant_pad_nd(both, [0, a.shape[-1] - both.shape[-1]]))
        return -torch.stack(parts, -2), None, v


def settle(run: Run, shares: tuple[float, float, float], *tensors: Tensor) -> int:
    """Runs `cpu_dense.settle` on contiguous tensors, and returns the most iterations it took."""
    from . import cpu_dense

    counts = np.zeros(len(tensors[-1]), dtype=np.int64)
    work = functools.partial(cpu_dense.settle, run, shares, *(v.numpy() for v in tensors), counts)
    share(work, len(counts), tensors[0][0].numel() * len(run.reviews))
    return int(counts.max())


Place = tuple[int | slice, ...]


class Packing(NamedTuple):
    """Where each input goes in the kernel's `rows` (0) or `columns` (1), after the lines' axes.

    `reference` is the same run in PyTorch operations, as a function of the schedule and the inputs.
    """

    run: Run
    lines: tuple[int, ...]
    shapes: tuple[tuple[int, ...], tuple[int, ...]]
    places: Sequence[tuple[int, Place]]
    reference: Callable[[Tensor, Sequence[Scalar]], Tensor]


def whole_run(packing: Packing, schedule: Tensor, inputs: Sequence[Scalar]) -> Tensor:
    """The output, as (*lines, n). Each input broadcasts to its place."""
    return _WholeRun.apply(packing, schedule, *inputs)


def _packed(packing: Packing, inputs: Sequence[Scalar]) -> list[np.ndarray]:
    arrays = [np.zeros((*packing.lines, *shape)) for shape in packing.shapes]
    for (which, place), value in zip(packing.places, inputs):
        arrays[which][(..., *place)] = (
            value.detach().numpy() if isinstance(value, Tensor) else value
        )
    return [array.reshape(-1, *shape) for array, shape in zip(arrays, packing.shapes)]


class _WholeRun(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, packing: Packing, schedule: Tensor, *inputs: Scalar) -> Tensor:
        from . import cpu_run

        ctx.save_for_backward(schedule, *(v if isinstance(v, Tensor) else None for v in inputs))
        ctx.packing, ctx.numbers = packing, [None if isinstance(v, Tensor) else v for v in inputs]
        rows, columns = _packed(packing, inputs)
        x = schedule.new_empty((*packing.lines, columns.shape[2]))
        arrays = rows, columns, schedule.detach().contiguous().numpy(), x.flatten(0, -2).numpy()
        cost = rows[0].size * len(packing.run.reviews)
        share(functools.partial(cpu_run.forward, packing.run, *arrays), len(rows), cost)
        return x

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        from . import cpu_run

        packing, (schedule, *saved), wanted = ctx.packing, ctx.saved_tensors, ctx.needs_input_grad
        inputs = [number if v is None else v for v, number in zip(saved, ctx.numbers)]
        if torch.is_grad_enabled() or transformed() or not is_plain(gradient):
            return None, *_by_reference(packing, [schedule, *inputs], wanted[1:], gradient)
        rows, columns = _packed(packing, inputs)
        results = [np.zeros(v) for v in (rows.shape, columns.shape, (len(rows), *schedule.shape))]
        given = (v.detach().contiguous().numpy() for v in (schedule, gradient.flatten(0, -2)))
        work = functools.partial(cpu_run.backward, packing.run, rows, columns, *given, *results)
        share(work, len(rows), rows[0].size * len(packing.run.reviews))
        arrays = [v.reshape(*packing.lines, *shape) for v, shape in zip(results, packing.shapes)]
        own = (
            torch.from_numpy(arrays[which][(..., *place)]).sum_to_size(v.shape) if needed else None
            for (which, place), v, needed in zip(packing.places, inputs, wanted[2:])
        )
        return None, torch.from_numpy(results[2].sum(0)), *own


def _by_reference(
    packing: Packing, given: Sequence[Any], wanted: Sequence[bool], gradient: Tensor
) -> list[Tensor | None]:
    """Gradients that have derivatives themselves, or that vmap can batch."""
    tracked = torch.is_grad_enabled()
    with torch.enable_grad():
        # Each input gets a node of its own, since one may be computed from another.
        own = [v.view_as(v) if needed else v for v, needed in zip(given, wanted)]
        x, asked = packing.reference(own[0], own[1:]), list(itertools.compress(own, wanted))
    results = iter(torch.autograd.grad(x, asked, gradient, create_graph=tracked, allow_unused=True))
    return [next(results) if needed else None for needed in wanted]
