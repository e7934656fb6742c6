"""A problem, arranged for two nodes, with what turns its rows' steps into a stage."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._support.checks import Scalar
from .._support.tensors import per_sample, tensor
from ..core.placement import scheme_for_rearranged
from ..core.problem import Problem
from ..core.steps import Steps
from ..core.unrolling import Stage
from ..prox.base import groups_of
from .forms import Form
from .inverses import inverse_of
from .rows import Entrywise, Normed, Sparse, rows_in
from .rule import Composite, guessed_curvature
from .terms import Answer, sorted_terms


class Shares(NamedTuple):
    """α and λ, and the share of their limit that the rows' steps take."""

    alpha: Scalar
    relaxation: Scalar
    fill: Scalar


class System(NamedTuple):
    """The last node solves with M = Σ L*EL/(fill·(1 + α)²) + P, for the rows' steps E.

    Attributes:
        given: how many of the composites are the user's.
        spread: one over the curvature that each unknown has, or is guessed to have.
        diagonal: with `table`, P. That is the Hessian of the quadratic terms, plus the other
            fields' Lipschitz constants, plus a little of 1/spread, which makes M definite.
        room: 2 if there are such other fields, which need half of the range; otherwise 1.
    """

    form: Form
    problem: Problem
    given: int
    composites: tuple[Composite, ...]
    spread: Tensor
    diagonal: Tensor
    table: Tensor | None
    room: int
    answer: Answer | None

    def first_steps(self) -> tuple[Tensor, ...]:
        return tuple(each.rule.start * each.steps_for(self.spread) for each in self.composites)

    def stage(self, steps: Sequence[Tensor], shares: Shares, fuse: bool) -> Stage:
        diagonal, table = self.diagonal, self.table
        factor = self.room / (shares.fill * (1 + shares.alpha) ** 2)
        for each, own in zip(self.composites, steps):
            own = factor * own
            if (part := each.rows.table(own)) is None:
                diagonal = diagonal + each.rows.diagonal(own, self.spread)
            else:
                table = part if table is None else table + part
        inverse = None if table is None else inverse_of(self.form, table, diagonal, fuse)
        gamma = 1 / diagonal if inverse is None else 1.0
        chosen = Steps(gamma, tuple(steps), shares.relaxation, shares.alpha)
        scheme = scheme_for_rearranged(self.problem)
        return Stage(scheme, self.problem, chosen, None, inverse, self.answer)


def system_of(problem: Problem, form: Form, x: Tensor, spread: Tensor | None = None) -> System:
    """A `spread` from an earlier problem of the run is kept."""
    pairs, quadratics, slopes, others, node, answer = sorted_terms(problem, form, x)
    ones = torch.ones_like(x)
    diagonal = known = torch.zeros_like(x)
    table, solved = None, []
    for field, (B, L), weight in quadratics:
        image = L(x)
        rows = rows_in(form, L, x, image, False)
        if isinstance(rows, Sparse | Normed):
            pairs.append((B, L))
            continue
        solved.append(field)
        weight = weight[(None,) * (image.ndim - weight.ndim)]
        own = rows.diagonal(weight, ones)
        known = known + own
        if (part := rows.table(weight)) is None:
            diagonal = diagonal + own
        else:
            table = part if table is None else table + part
    for field in others:
        bound = per_sample(tensor(field.lipschitz(x), x), x)
        diagonal, known = diagonal + bound, known + bound

    composites = []
    for B, L in pairs:
        image = L(x)
        groups = groups_of(B, image)
        composites.append(Composite(B, rows_in(form, L, x, image, bool(groups)), image, groups))
    if spread is None:
        on_node = [Composite(A, Entrywise(tensor(1.0, x)), x, ()) for A in node]
        pulls, constants = ([field(x) for field in each] for each in (solved + others, slopes))
        spread = 1 / guessed_curvature(known, composites + on_node, pulls, constants, x)
    # Where x is free to move, rounding errors in the forces move it by eps over this share.
    diagonal = diagonal + torch.finfo(x.dtype).eps ** (2 / 3) / spread
    arranged = Problem(node, pairs, [*solved, *slopes, *others])
    return System(
        form, arranged, len(problem.composites), tuple(composites), spread, diagonal, table,
        2 if others else 1, answer,
    )  # fmt: skip
