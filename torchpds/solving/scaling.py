"""Equilibration: the same problem in units in which its operators are balanced.

With x = S u, each Lₖ becomes Rₖ Lₖ S. The diagonals S and Rₖ hold powers of two, so rescaling
loses no digit. Only a separable resolvent can follow, by taking a step for each entry.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .. import fields, linear, prox
from .._support.checks import Scalar
from .._support.tensors import per_sample, real_dtype, rows, squared
from ..core.iteration import Position, first_node
from ..core.problem import Problem
from ..core.states import Iterate, State
from ..core.steps import Steps
from ..fields.base import FieldLike
from ..linear.base import LinearLike, adjoint_at, is_entrywise
from ..linear.estimates import estimate_norm
from ..prox.base import ResolventLike, Units, is_separable, units_of
from ..schemes import Scheme

PROBES, ROUNDS = 24, 3
WORTHWHILE = 8.0  # the ratio of the longest column or row to the shortest


class Scaled(NamedTuple):
    """A problem in new units, with S and the Rₖ."""

    problem: Problem
    original: Problem
    columns: Tensor | None = None
    rows: tuple[Tensor, ...] = ()

    def to_user(self, u: Tensor) -> Tensor:
        return u if self.columns is None else u * self.columns

    def from_user(self, x: Tensor) -> Tensor:
        return x if self.columns is None else x / self.columns

    def state_from_user(self, state: State, scheme: Scheme) -> State:
        if self.columns is None:
            return state
        inverses = [1 / scale for scale in self.rows]
        return _carried(state, scheme, self.original, self.problem, 1 / self.columns, inverses)

    def iterate_to_user(self, last: Iterate, scheme: Scheme) -> Iterate:
        if self.columns is None:
            return last
        with torch.no_grad():
            state = _carried(
                last.state, scheme, self.problem, self.original, self.columns, self.rows
            )
        y = tuple(y_k / scale for y_k, scale in zip(last.y, self.rows))
        duals = tuple(dual * scale for dual, scale in zip(last.duals, self.rows))
        return Iterate(tuple(map(self.to_user, last.nodes)), y, state, duals)


def equilibrate(problem: Problem, x0: Tensor) -> Scaled:
    """The problem in balanced units, or as it is if those would gain little."""
    declared = [C.hessian_factor(x0) for C in problem.fields if isinstance(C, fields.Monotone)]
    smooth = [factor for factor in declared if factor is not None]
    operators = [L for _, L in problem.composites]
    if len(smooth) < len(problem.fields) or not x0.numel():
        return Scaled(problem, problem)
    # Weights alone are no reason to rescale what an operator couples.
    scaling_terms = [F for F in smooth if not operators or not is_entrywise(F)]
    S, R = _ones(x0), [_ones(L(x0)) for L in operators]
    for _ in range(ROUNDS):
        before = S, *R
        if all(map(is_separable, problem.resolvents)) and (scaling_terms or operators):
            terms = [_rescaled(F, S) for F in scaling_terms]
            terms += [_rescaled(L, S, R_k) for L, R_k in zip(operators, R)]
            S = S * _balancing([_column_lengths(term, x0) for term in terms])
        for k, (B, L) in enumerate(problem.composites):
            if is_separable(B):
                operator = _rescaled(L, S, R[k])
                R[k] = R[k] * _balancing([_rms([operator(x) for x in _signs(x0)])])
        if all(map(torch.equal, before, (S, *R))):
            break
    if all((scale == 1).all() for scale in (S, *R)):
        return Scaled(problem, problem)
    same_columns = bool((S == 1).all())
    scaled = Problem(
        [A if same_columns else _Rescaled(A, S) for A in problem.resolvents],
        [
            (B if (R_k == 1).all() else _Rescaled(B, 1 / R_k), _Bounded(_rescaled(L, S, R_k), x0))
            for (B, L), R_k in zip(problem.composites, R)
        ],
        [C if same_columns else _field(C, F, S, x0) for C, F in zip(problem.fields, smooth)],
    )
    return Scaled(scaled, problem, S, tuple(R))


def _column_lengths(L: LinearLike, x0: Tensor) -> Tensor:
    """Estimated, like those of the rows, from products with random signs."""
    return _rms([adjoint_at(L, y, x0) for y in _signs(L(x0))])


def _signs(like: Tensor) -> Iterator[Tensor]:
    """The same for every sample, so that none depends on its batch."""
    generator = torch.Generator().manual_seed(0)
    for _ in range(PROBES):
        bits = torch.randint(2, like.shape[1:], generator=generator, device="cpu")
        yield (2 * bits - 1).to(like).expand_as(like)


def _rms(images: Sequence[Tensor]) -> Tensor:
    return (sum(map(squared, images[1:]), squared(images[0])) / len(images)).sqrt()


def _balancing(lengths: Sequence[Tensor]) -> Tensor:
    """Factors that even the lengths out. Of several terms, the most uneven counts most."""
    weighted_logs = total_weight = widest = lengths[0].new_zeros(())
    for each in lengths:
        flat = rows(each)
        known = flat.isfinite() & (flat > 1e-13 * flat.nan_to_num(0, 0).amax(1, keepdim=True))
        logs = torch.where(known, flat, 1).log2()
        logs = known * (logs - logs.sum(1, keepdim=True) / known.sum(1, keepdim=True).clamp_min(1))
        width = logs.amax(1, keepdim=True) - logs.amin(1, keepdim=True)
        weighted_logs, total_weight = (
            weighted_logs + width**4 * logs,
            total_weight + width**4 * known,
        )
        widest = width.clamp_min(widest)
    powers = (weighted_logs / total_weight).nan_to_num(0, 0, 0).round() * (2**widest > WORTHWHILE)
    return (2**-powers).reshape(lengths[0].shape)


def _ones(like: Tensor) -> Tensor:
    return like.new_ones(like.shape, dtype=real_dtype(like))


def _rescaled(L: LinearLike, columns: Tensor, rows: Tensor | None = None) -> linear.Compose:
    scaled = linear.Compose(L, linear.Diagonal(columns))
    return scaled if rows is None else linear.Compose(linear.Diagonal(rows), scaled)


class _Rescaled(prox.Prox):
    """The resolvent of u ↦ f(scale·u)."""

    supports_complex = True

    def __init__(self, original: ResolventLike, scale: Tensor) -> None:
        super().__init__()
        self.original, self.scale = original, scale

    def resolve(self, v: Tensor, step: Scalar) -> Tensor:
        return self.original(self.scale * v, step * self.scale.square()) / self.scale

    def units(self, x: Tensor) -> Units:
        (distance, slope, curvature), scale = units_of(self.original, self.scale * x), self.scale
        return Units(distance / scale, slope * scale, curvature * scale.square())


def _field(original: FieldLike, factor: LinearLike, scale: Tensor, x0: Tensor) -> fields.Field:
    bound = estimate_norm(_rescaled(factor, scale), x0).square()
    return fields.Field(lambda u: scale * original(scale * u), bound, cocoercive=True)


class _Bounded(linear.Compose):
    """A rescaled operator. The product of its factors' norms would be far too large a bound."""

    def __init__(self, operator: linear.Compose, x0: Tensor) -> None:
        super().__init__(operator.outer, operator.inner)
        self.estimate = estimate_norm(operator, x0)

    def bound(self, x: Tensor) -> Scalar:
        return self.estimate


def _carried(
    state: State,
    scheme: Scheme,
    source: Problem,
    target: Problem,
    primal: Tensor,
    duals: Sequence[Tensor],
) -> State:
    """The state for the same point and duals, in units where they are that many times larger."""
    assert state.gamma is not None and state.eta is not None
    old = first_node(source, scheme, Position(state.z, (), Steps(state.gamma, (), 0, 0)))
    old_Lx = [L(old) for _, L in source.composites]
    x = primal * old
    z = tuple(c * x + (z_j - c * old) / primal for c, z_j in zip(scheme.rows.c, state.z))
    w = []
    for k, (_, L) in enumerate(target.composites):
        eta = per_sample(state.eta[k], state.w[k])
        w.append(eta * L(x) - duals[k] * (eta * old_Lx[k] - state.w[k]))
    return State(z, tuple(w), state.gamma, state.eta)
