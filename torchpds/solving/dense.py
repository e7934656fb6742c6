"""Hands the first iterations on small dense programs to a kernel."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._support.tensors import tensor
from ..core.iteration import Position
from ..kernels.banded.functions import settle, suits
from ..preconditioning.kinks import kinks_of, run_of
from ..preconditioning.rows import Dense, Entrywise
from ..preconditioning.rule import Seen
from ..preconditioning.system import RowSteps, Shares

MOST_UNKNOWNS = 128  # beyond which LAPACK is faster


class Settled(NamedTuple):
    memory: RowSteps
    duals: Sequence[Tensor]
    furthest: Tensor
    iterations: int


def settled(
    memory: RowSteps, start: Position, dates: Sequence[int], tol: float, highest: float
) -> Settled | None:
    """None unless the kernel can take the problem. Steps grow by at most `highest`."""
    system, x = memory.system, start.z[0]
    if system.form.kind != "dense" or system.room > 1 or x.ndim != 2 or x.dtype != torch.float64:
        return None
    if not suits(x) or x.shape[1] > MOST_UNKNOWNS:
        return None
    matrices, rows, eye = [], [], torch.eye(x.shape[1], dtype=x.dtype, device=x.device)
    for each, first in zip(system.composites, memory.first):
        if (kinks := kinks_of(each.B, each.image)) is None or not each.is_exact:
            return None
        assert isinstance(each.rows, Dense | Entrywise)
        if isinstance(each.rows, Dense):
            matrices.append(each.rows.matrix)
        else:
            matrices.append(torch.atleast_1d(each.rows.factors)[..., None] * eye)
        rows.append(
            torch.stack([tensor(v, x).expand_as(first).flatten(1) for v in (*kinks, first)], 1)
        )
    own = max(len(matrix) if matrix.ndim == 3 else 1 for matrix in matrices)
    C = torch.cat([matrix.expand(own, -1, -1) for matrix in matrices], 1)
    P = system.diagonal[..., None] * eye + (0 if system.table is None else system.table)
    zero = torch.zeros_like(x)
    slope = sum((field(zero) for field in system.problem.fields), zero)
    columns = torch.stack([x, x.abs(), slope, system.ridge, system.spread], 1)
    steps, duals = (
        torch.cat([v.flatten(1) for v in part], 1)
        for part in (memory.steps, [dual.value() for dual in start.duals])
    )
    run = run_of([], dates[-1], dates, -1)._replace(highest=highest)
    shares = float(Shares().relaxation), float(Shares().load), tol
    arrays = (v.detach().contiguous() for v in (C, P, torch.cat(rows, 2), columns, steps, duals))
    iterations = settle(run, shares, *arrays)

    def split(v: Tensor) -> tuple[Tensor, ...]:
        parts = v.split([first[0].numel() for first in memory.first], 1)
        return tuple(part.reshape(first.shape) for part, first in zip(parts, memory.first))

    x, furthest = columns[:, 0].clone(), columns[:, 1]
    seen = [Seen(L(x), s) for (_, L), s in zip(system.problem.composites, split(duals))]
    return Settled(
        memory._replace(steps=split(steps), x=x, seen=seen), split(duals), furthest, iterations
    )
