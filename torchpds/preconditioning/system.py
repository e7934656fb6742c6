"""A problem, arranged for two nodes, with what turns its rows' steps into a stage."""

from collections.abc import Sequence
from typing import NamedTuple, cast

import torch
from torch import Tensor

from .._support.checks import Scalar
from .._support.tensors import in_float64, per_sample, tensor
from ..core.duals import check_carries
from ..core.iteration import Iteration, PaperDual
from ..core.placement import scheme_for_rearranged
from ..core.problem import Problem
from ..core.steps import Steps
from ..core.unrolling import Stage
from ..fields.base import FieldLike
from ..prox.base import groups_of
from ..prox.lengths import sample_axes
from .banded import banded_inverse
from .dense import dense_inverse
from .forms import Form
from .rows import Dense, Entrywise, Normed, Sparse, rows_in
from .rule import Composite, Seen, exact_rule_for, guessed_curvature, idle_rows, reviewed
from .terms import Answer, Origin, hessian_factor, sorted_terms


class Shares(NamedTuple):
    """α and λ, and the `load`: one over the share of their limit, (1 + α)², that steps take."""

    alpha: Scalar = 0.0
    relaxation: Scalar = 0.98
    load: Scalar = 1.001


class System(NamedTuple):
    """The last node solves with M = room·load·Σ L*EL + P + ridge, for the rows' steps E.

    Attributes:
        given: how many of the composites are the user's.
        spread: one over the curvature that each unknown has, or is guessed to have.
        diagonal: with `table`, P. That is the Hessian of the quadratic terms, plus a bound on
            that of the other fields.
        ridge: a little of 1/spread, which makes M definite.
        room: 2 if there are such other fields, which need half of the range; otherwise 1.
    """

    form: Form
    problem: Problem
    given: int
    composites: tuple[Composite, ...]
    spread: Tensor
    diagonal: Tensor
    table: Tensor | None
    ridge: Tensor
    room: int
    origins: Sequence[Origin]
    answer: Answer | None

    def first_steps(self) -> tuple[Tensor, ...]:
        return tuple(each.first_steps(self.spread) for each in self.composites)

    def scales(self, steps: Sequence[Tensor]) -> list[Tensor]:
        """Factors for z and each w that make lengths nearly the paper's.

        In an exact inner product a step can grow vast, and its w would hide all the others.
        """
        curvature, scales = 1 / self.spread, []
        for each, own, first in zip(self.composites, steps, self.first_steps()):
            if not each.is_exact:
                curvature = curvature + each.rows.diagonal(own, self.spread)
                scales.append(own.rsqrt())
            else:
                scales.append(torch.minimum(own, first).sqrt() / own)
        return [curvature.sqrt(), *scales]

    def stage(self, steps: Sequence[Tensor], shares: Shares, fuse: bool) -> Stage:
        diagonal, table = self.diagonal + self.ridge, self.table
        factor = shares.load if self.room == 1 else self.room * shares.load
        terms, inverse = [], None
        for each, own in zip(self.composites, steps):
            own = factor * own
            if isinstance(each.rows, Dense):
                terms.append(each.rows.term(own))
            elif (part := each.rows.table(own)) is not None:
                table = _plus(table, part)
            else:
                diagonal = diagonal + each.rows.diagonal(own, self.spread)
        if self.form.kind == "dense" and (terms or table is not None):
            inverse = dense_inverse(self.form, table, diagonal, terms, fuse)
        elif table is not None:
            inverse = banded_inverse(self.form, table, diagonal, fuse)
        gamma = 1 / diagonal if inverse is None else 1.0
        chosen = Steps(gamma, tuple(steps), shares.relaxation, shares.alpha)
        scheme = scheme_for_rearranged(self.problem)
        answer = None if self.answer is None else self.answer.of
        return Stage(scheme, self.problem, chosen, None, inverse, answer)


class RowSteps(NamedTuple):
    """What the rule asks for now and asked for first, and what it saw at its last review."""

    system: System
    steps: tuple[Tensor, ...]
    first: tuple[Tensor, ...]
    x: Tensor
    seen: Sequence[Seen]

    @staticmethod
    def starting(system: System, x: Tensor) -> "RowSteps":
        first = system.first_steps()
        seen = [Seen(each.image, 0 * each.image) for each in system.composites]
        return RowSteps(system, first, first, x, seen)

    @property
    def given(self) -> int:
        return self.system.given

    def carried_to(self, system: System) -> "RowSteps":
        """The same steps, as near as another problem's composites can take them."""
        for each, seen in zip(system.composites, self.seen):
            check_carries(each.image.shape, seen.dual.shape)
        steps, first = (
            tuple(map(Composite.fitted, system.composites, own)) for own in (self.steps, self.first)
        )
        return self._replace(system=system, steps=steps, first=first)

    def reviewed(self, last: Iteration) -> "RowSteps":
        x, duals = last.nodes[0], cast(Sequence[PaperDual], last.after.duals)
        now = [Seen(dual.last.y, dual.subgradient()) for dual in duals if dual.last is not None]
        move = x - self.x
        each = zip(self.system.composites, self.steps, self.first, self.seen, now)
        steps = tuple(reviewed(*own, move) for own in each)
        return RowSteps(self.system, steps, self.first, x, now)


def system_of(
    problem: Problem, form: Form, x: Tensor, spread: Tensor | None = None, fixed: bool = False
) -> System:
    """A `spread` from an earlier problem of the run is kept.

    If the problem is `fixed` for the whole run, rows of weight zero are left idle.
    """
    pairs, quadratics, matrices, slopes, others, node, origins, answer = sorted_terms(
        problem, form, x
    )
    ones = torch.ones_like(x.real)
    diagonal = known = torch.zeros_like(ones)
    table, solved, hessians, bounded = None, [], [], {}
    for field, (B, L), weight in quadratics:
        image = L(x)
        rows = rows_in(form, L, x, image, False)
        if form.accelerated and isinstance(rows, Normed):
            others.append(field)
        elif isinstance(rows, Sparse | Normed):
            bounded[len(pairs)] = rows
            pairs.append((B, L))
        else:
            solved.append(field)
            hessians.append((rows, weight[(None,) * (image.ndim - weight.ndim)]))
    for C in others:
        if (F := hessian_factor(C, x)) is None:
            hessians.append((Entrywise(tensor(1.0, x)), per_sample(tensor(C.lipschitz(x), x), x)))
        else:
            image = F(x)
            hessians.append((rows_in(form, F, x, image, True), torch.ones_like(image.real)))
    for rows, weight in hessians:
        own, part = rows.diagonal(weight, ones), rows.table(weight)
        known, diagonal = known + own, diagonal + own if part is None else diagonal
        table = _plus(table, part)

    for C in matrices:
        P = C.matrix.matrix
        P = P[:, None] if P.ndim == 3 == x.ndim else P
        known = known + P.diagonal(0, -2, -1)
        table = _plus(table, in_float64(P, x).expand(*x.shape, x.shape[-1]))

    composites = []
    for k, (B, L) in enumerate(pairs):
        image = L(x)
        groups = groups_of(B, image)
        each = Composite(
            B, bounded.get(k) or rows_in(form, L, x, image, bool(groups)), image, groups
        )
        if fixed and not isinstance(each.rows, Normed):
            each = each._replace(idle=idle_rows(B, image))
        if form.kind != "diagonal" and each.is_exact:
            each = each._replace(
                lines=sample_axes(image) if form.dim is None else (form.dim,),
                exact_rule=exact_rule_for(form),
            )
        composites.append(each)
    if spread is None and any(field.operator is field.strength is None for field in solved):
        spread = 1 / known  # a plain ½‖x − b‖² curves every unknown
    elif spread is None:
        on_node = [Composite(A, Entrywise(tensor(1.0, x)), x, ()) for A in node]
        curved: list[FieldLike] = [*solved, *matrices, *others]
        pulls, constants = ([C(x) for C in own] for own in (curved, slopes))
        data = any(C.operator is None and isinstance(C.target, Tensor) for C in solved)
        spread = 1 / guessed_curvature(known, composites + on_node, pulls, constants, x, data)
    # Where x is free to move, rounding errors in the forces move it by eps over this share.
    ridge = torch.finfo(x.dtype).eps ** (2 / 3) / spread
    arranged = Problem(node, pairs, [*solved, *matrices, *slopes, *others])
    return System(
        form, arranged, len(problem.composites), tuple(composites), spread, diagonal, table,
        ridge, 2 if others else 1, origins, answer,
    )  # fmt: skip


def _plus(table: Tensor | None, part: Tensor | None) -> Tensor | None:
    return part if table is None else table if part is None else table + part
