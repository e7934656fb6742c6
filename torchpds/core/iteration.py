"""Algorithm 1 of Dao, Phan, Tam and Truong, in the paper's letters."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from torch import Tensor

from .._support.checks import Scalar
from .._support.tensors import per_sample
from ..linear.base import adjoint_at
from ..schemes import Scheme
from ..schemes.scheme import Row
from .problem import Problem
from .steps import Steps


class State(NamedTuple):
    """The vectors z and w, with the γ and η that they belong to, if those are known."""

    z: tuple[Tensor, ...]
    w: tuple[Tensor, ...]
    gamma: Any = None
    eta: Any = None


class Iterate(NamedTuple):
    """What one iteration computes: the xᵢ, the yₖ, the next state, and the duals ηₖLₖ(Kx)ₖ − wₖ."""

    nodes: tuple[Tensor, ...]
    y: tuple[Tensor, ...]
    state: State
    duals: tuple[Tensor, ...]


class FirstNode(NamedTuple):
    """The first node's value x̂, and each Lₖx̂."""

    x: Tensor
    Lx: tuple[Tensor, ...]


def iterate(
    problem: Problem, scheme: Scheme, steps: Steps, state: State, first: FirstNode | None = None
) -> Iterate:
    """One iteration, on arguments that have been checked. `first` saves work, if it is at hand."""
    rows, C, z, w = scheme.rows, problem.fields, state.z, state.w
    A = [None] * (scheme.nodes - len(problem.resolvents)) + list(problem.resolvents)
    B, L = [B for B, _ in problem.composites], [L for _, L in problem.composites]
    γ, λ = steps.gamma, steps.relaxation
    η = [per_sample(η_k, w_k) for η_k, w_k in zip(steps.eta, w)]

    # Each operator is evaluated when a node first needs it. Missing terms are zero.
    x: list[Tensor] = [] if first is None else [first.x]
    C_Rx: dict[int, Tensor] = {}
    C_Px: dict[int, Tensor] = {}
    minus_s: dict[int, Tensor] = {}  # wₖ − ηₖLₖ(Kx)ₖ
    minus_Lt_s: dict[int, Tensor] = {}
    for i in range(len(x), scheme.nodes):
        for j, _ in rows.P_minus_Q[i]:
            if j < len(C) and j not in C_Rx:
                C_Rx[j] = C[j](mix(rows.R[j], x))
        for j, _ in rows.Q[i]:
            if j < len(C) and j not in C_Px:
                C_Px[j] = C[j](mix(rows.Pt[j], x))
        for k, _ in rows.H[i]:
            if k < len(L) and k not in minus_s:
                Kx = mix(rows.K[k], x)
                L_Kx = first.Lx[k] if first is not None and Kx is first.x else L[k](Kx)
                minus_s[k] = plus(w[k], η[k], L_Kx, -1)
                minus_Lt_s[k] = adjoint_at(L[k], minus_s[k], Kx)

        # xᵢ = J_{γAᵢ/δᵢ}( [Mz + Nx − γ(P − Q)C(Rx) − γQC(Pᵀx) − γHL*(ηLKx − w)]ᵢ / δᵢ )
        v, δ = mix(rows.N_over_delta[i], x, mix(rows.M_over_delta[i], z)), rows.delta[i]
        force = mix(rows.Q[i], C_Px, mix(rows.P_minus_Q[i], C_Rx))
        force = mix(rows.H[i], minus_Lt_s, force, -1)
        if force is not None:
            v = plus(v, γ, force, -1 / δ)
        A_i = A[i]
        x.append(v if A_i is None else A_i(v, γ if δ == 1 else γ * (1 / δ)))

    y, w_next = [], []
    for k in range(len(L)):
        # yₖ = J_{Bₖ/ηₖ}( Lₖ(Kx)ₖ − wₖ/ηₖ + Lₖ(Hᵀx)ₖ )    wₖ ← wₖ − ληₖ(Lₖ(Hᵀx)ₖ − yₖ)
        L_Hx, σ = L[k](mix(rows.Ht[k], x)), reciprocal(η[k])
        y.append(B[k](plus(L_Hx, σ, minus_s[k], -1), σ))
        w_next.append(plus(w[k], per_sample(λ, w[k]) * η[k], L_Hx - y[k], -1))

    # z ← z − λMᵀx
    z_next = tuple(plus(z_j, λ, mix(row, x), -1) for z_j, row in zip(z, rows.Mt))
    state = State(z_next, (*w_next, *w[len(L) :]), γ, steps.eta)
    return Iterate(tuple(x), tuple(y), state, tuple(-minus_s[k] for k in range(len(L))))


def start(problem: Problem, scheme: Scheme, steps: Steps, x: Tensor) -> State:
    """The state that stands for the point x, with zero duals."""
    Lx = [L(x) for _, L in problem.composites]
    w = tuple(per_sample(η, Lx_k) * Lx_k for η, Lx_k in zip(steps.eta, Lx))
    return State(tuple(c * x for c in scheme.rows.c), w, steps.gamma, steps.eta)


def first_node(problem: Problem, scheme: Scheme, state: State) -> FirstNode:
    x = mix(scheme.rows.M_over_delta[0], state.z)
    if len(problem.resolvents) == scheme.nodes:
        x = problem.resolvents[0](x, state.gamma / scheme.rows.delta[0])
    return FirstNode(x, tuple(L(x) for _, L in problem.composites))


def relocate(
    problem: Problem, scheme: Scheme, steps: Steps, state: State, previous: Problem | None = None
) -> tuple[State, FirstNode | None]:
    """Move a state to other steps, and from a `previous` problem, keeping x̂ and the duals.

    With x̂ the first node's value, z ← (γ′/γ)z + (1 − γ′/γ)cx̂ and wₖ ← wₖ + η′ₖL′ₖx̂ − ηₖLₖx̂.
    So a fixed point stays a fixed point. Also returns the next iteration's first node, if known.
    """
    source, z = problem if previous is None else previous, state.z
    x, old_Lx = first_node(source, scheme, state)
    resolved = [len(each.resolvents) == scheme.nodes for each in (source, problem)]
    if resolved[0] or len(z) > 1:  # otherwise z = cx̂ already
        ρ = steps.gamma / state.gamma
        anchor = (1 - ρ) * x
        z = tuple((ρ * z_j).add(anchor, alpha=c) for z_j, c in zip(z, scheme.rows.c))
    w, new_Lx = [], []
    for k, (_, L) in enumerate(problem.composites):
        w_k, new_η, old_η = state.w[k], steps.eta[k], state.eta[k]
        if L is source.composites[k][1]:
            new_Lx.append(old_Lx[k])
            w.append(plus(w_k, per_sample(new_η - old_η, w_k), old_Lx[k]))
        else:
            new_Lx.append(_same_shape(L(x), old_Lx[k], k))
            w_k = plus(w_k, per_sample(old_η, w_k), old_Lx[k], -1)
            w.append(plus(w_k, per_sample(new_η, w_k), new_Lx[k]))
    first = FirstNode(x, tuple(new_Lx)) if previous is None or not any(resolved) else None
    return State(z, tuple(w), steps.gamma, steps.eta), first


def _same_shape(new: Tensor, old: Tensor, k: int) -> Tensor:
    if new.shape != old.shape:
        raise ValueError(
            f"The operator of composite {k} gives shape {tuple(new.shape)} where the last one gave "
            f"{tuple(old.shape)}, so its dual cannot carry across; pad the smaller with zeros."
        )
    return new


def mix(
    row: Row,
    vectors: Sequence[Tensor] | Mapping[int, Tensor],
    total: Tensor | None = None,
    sign: float = 1,
) -> Any:
    """total + sign · (one row of a matrix times a list of vectors). None stands for zero."""
    for index, entry in row:
        vector = vectors.get(index) if isinstance(vectors, dict) else vectors[index]
        if vector is None:
            continue
        if total is None:
            total = vector if sign * entry == 1 else sign * entry * vector
        else:
            total = total.add(vector, alpha=sign * entry)
    return total


def plus(total: Tensor, step: Scalar, vector: Tensor, factor: float = 1) -> Tensor:
    """total + factor·step·vector, in one operation."""
    if isinstance(step, Tensor):
        return total.addcmul(step, vector, value=factor)
    return total.add(vector, alpha=factor * step)


def reciprocal(step: Scalar) -> Scalar:
    return step.reciprocal() if isinstance(step, Tensor) else 1 / step
