"""A whole run in one kernel, for a banded problem whose penalties are piecewise linear."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .. import fields, linear
from .._support.checks import Scalar
from .._support.tensors import tensor
from .._support.torch_internals import is_plain
from ..core.plans import Source
from ..core.problem import Problem
from ..core.unrolling import Unroller
from ..kernels.banded import layout
from ..kernels.banded.functions import Packing, Place, suits, whole_run
from .forms import Form
from .kinks import Kinks, kinks_of, run_of
from .plan import Preconditioned
from .rows import Banded, Entrywise
from .rule import Composite, exact_rule_for
from .system import RowSteps, System
from .terms import Answer


class Extent(NamedTuple):
    """A band's offset, and its counts of entries and of rows."""

    first: int
    period: int
    rows: int


def fused_output(plan: Preconditioned, iterations: int) -> Tensor | None:
    """The plan's output, or None if the kernel cannot take it."""
    system, x0 = plan.start.system, plan.start.x
    if system.form.kind != "banded" or system.room > 1 or x0.dtype != torch.float64:
        return None
    if not plan.fuse or not suits(x0) or plan.duals is not None or plan.source.length > 1:
        return None
    composites = [
        _row_inputs(system.form, *each) for each in zip(system.composites, plan.start.first)
    ]
    known = [each for each in composites if each is not None]
    if not known or len(known) < len(composites):
        return None
    inputs = [*(v for own, _ in known for v in own), *_column_inputs(system, x0)]
    if not all(is_plain(v) for v in (*inputs, plan.schedule) if isinstance(v, Tensor)):
        return None
    bands, answer = [band for _, band in known], system.answer
    run = run_of(bands, iterations, plan.dates, -1 if answer is None else answer.k)
    run = run._replace(highest=exact_rule_for(system.form).highest)
    packing = _packing(run, bands, system, system.form.lines(x0).shape)
    return system.form.shaped(whole_run(packing, plan.schedule, inputs), x0)


def _row_inputs(form: Form, each: Composite, first: Tensor) -> tuple[list[Scalar], Extent] | None:
    if not each.is_exact or (kinks := kinks_of(each.B, each.image)) is None:
        return None
    inputs = [
        form.lines(v.expand(each.image.shape)) if isinstance(v, Tensor) and form.dim != -1 else v
        for v in (*kinks, first)
    ]
    if isinstance(each.rows, Banded):
        return [*inputs, each.rows.entries], Extent(each.rows.first, *each.rows.entries.shape[-2:])
    assert isinstance(each.rows, Entrywise)
    entries = form.lines(each.rows.factors.expand(each.image.shape))[..., None, :]
    return [*inputs, entries], Extent(0, 1, entries.shape[-1])


def _column_inputs(system: System, x0: Tensor) -> list[Tensor]:
    zero, form = torch.zeros_like(x0), system.form
    slope, *others = [C(zero) for C in system.problem.fields] or [zero]
    hessian = form.lines(system.diagonal)[..., None, :]
    if system.table is not None:
        hessian = system.table + torch.constant_pad_nd(hessian, [0, 0, 0, form.width])
    return [*map(form.lines, (x0, sum(others, slope), system.ridge)), hessian]


def _packing(
    run: layout.Run, bands: Sequence[Extent], system: System, shape: torch.Size
) -> Packing:
    (*lines, n), diagonals = shape, system.form.width + 1
    places: list[tuple[int, Place]] = []
    for k, (_, period, count) in enumerate(bands):
        own = [*range(layout.ENTRIES), slice(layout.ENTRIES, layout.ENTRIES + period)]
        places += [(0, (k, place, slice(count))) for place in own]
    used = 1 if system.table is None else diagonals
    own = [*range(layout.HESSIAN), slice(layout.HESSIAN, layout.HESSIAN + used)]
    places += [(1, (place, slice(n))) for place in own]
    rows = len(bands), layout.ENTRIES + diagonals, max(n, *(band.rows for band in bands))
    reference = functools.partial(_in_torch, run, Form("banded", -1, system.form.width))
    return Packing(run, tuple(lines), (rows, (layout.HESSIAN + diagonals, n)), places, reference)


class _Operator(linear.Linear):
    def __init__(self, rows: Banded) -> None:
        super().__init__()
        self.rows = rows

    def multiply(self, x: Tensor) -> Tensor:
        return (self.rows.entries * self.rows.read(x)).sum(-2)

    def transpose(self, y: Tensor) -> Tensor:
        return self.rows.gathered((self.rows.entries * y[..., None, :]).unbind(-2))


def _in_torch(run: layout.Run, form: Form, schedule: Tensor, inputs: Sequence[Scalar]) -> Tensor:
    """The general plan, on the kernel's inputs."""
    x0, slope, ridge, hessian = (torch.as_tensor(v) for v in inputs[-4:])
    n, size, pairs, composites, first = x0.shape[-1], layout.ENTRIES + 1, [], [], []
    for k, offset in enumerate(run.bands[:, 0].tolist()):
        *kinks, steps, entries = (tensor(v, x0) for v in inputs[k * size : (k + 1) * size])
        B, L = Kinks(*kinks).resolve, _Operator(Banded(form, entries, offset, n))
        pairs.append((B, L))
        composites.append(Composite(B, L.rows, L(x0), (), (-1,), None, exact_rule_for(form)))
        first.append(steps)
    table = torch.constant_pad_nd(hessian, [0, 0, 0, form.width + 1 - hessian.shape[-2]])
    upper = _Operator(Banded(form, table, 0, n))
    field = fields.Field(
        lambda x: upper(x) + upper.adjoint(x) - table[..., 0, :] * x + slope, 0.0, True
    )
    system = System(
        form, Problem([], pairs, [field]), len(pairs), tuple(composites), ridge, 0 * ridge, table,
        ridge, 1, (), None if run.answer < 0 else Answer(run.answer),
    )  # fmt: skip
    start = RowSteps.starting(system, x0)._replace(steps=tuple(first), first=tuple(first))
    source, dates = Source(system.problem, 1, x0), run.reviews.nonzero()[0].tolist()
    plan = Preconditioned(source, start, schedule, dates, False)
    return Unroller(plan).run(len(run.reviews))[0].last.nodes[-1]
