"""Algorithm 1 of Dao, Phan, Tam and Truong, in the paper's letters."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from torch import Tensor

from ._checks import per_sample
from .problem import Problem
from .schemes import Scheme
from .schemes.scheme import Row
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


def iterate(problem: Problem, scheme: Scheme, steps: Steps, state: State) -> Iterate:
    """One iteration, on arguments that have been checked."""
    rows, C, z, w = scheme._rows, problem.fields, state.z, state.w
    A = [None] * (scheme.nodes - len(problem.resolvents)) + list(problem.resolvents)
    B, L = [B for B, _ in problem.composites], [L for _, L in problem.composites]
    γ, λ = steps.gamma, steps.relaxation
    η = [per_sample(η_k, w_k) for η_k, w_k in zip(steps.eta, w)]

    # Each operator is evaluated when a node first needs it. Missing terms are zero.
    x: list[Tensor] = []
    C_Rx: dict[int, Tensor] = {}
    C_Px: dict[int, Tensor] = {}
    s: dict[int, Tensor] = {}
    Lt_s: dict[int, Tensor] = {}
    for i, δ in enumerate(rows.delta):
        for j, _ in rows.P_minus_Q[i]:
            if j < len(C) and j not in C_Rx:
                C_Rx[j] = C[j](mix(rows.R[j], x))
        for j, _ in rows.Q[i]:
            if j < len(C) and j not in C_Px:
                C_Px[j] = C[j](mix(rows.Pt[j], x))
        for k, _ in rows.H[i]:
            if k < len(L) and k not in s:
                s[k] = η[k] * L[k](mix(rows.K[k], x)) - w[k]
                Lt_s[k] = L[k].adjoint(s[k])

        # xᵢ = J_{γAᵢ/δᵢ}( [Mz + Nx − γ(P − Q)C(Rx) − γQC(Pᵀx) − γHL*(ηLKx − w)]ᵢ / δᵢ )
        v = mix(rows.N_over_delta[i], x, mix(rows.M_over_delta[i], z))
        force = mix(rows.H[i], Lt_s, mix(rows.Q[i], C_Px, mix(rows.P_minus_Q[i], C_Rx)))
        τ = γ / δ if force is not None or A[i] is not None else None
        if force is not None:
            v = v - τ * force
        A_i = A[i]
        x.append(v if A_i is None else A_i(v, τ))

    y, w_next = [], []
    for k in range(len(L)):
        # yₖ = J_{Bₖ/ηₖ}( Lₖ(Kx)ₖ − wₖ/ηₖ + Lₖ(Hᵀx)ₖ )    wₖ ← wₖ − ληₖ(Lₖ(Hᵀx)ₖ − yₖ)
        L_Hx, σ = L[k](mix(rows.Ht[k], x)), η[k] ** -1
        y.append(B[k](σ * s[k] + L_Hx, σ))
        w_next.append(w[k] + (per_sample(λ, w[k]) * η[k]) * (y[k] - L_Hx))

    # z ← z − λMᵀx
    z_next = tuple(z_j - λ * mix(row, x) for z_j, row in zip(z, rows.Mt))
    state = State(z_next, (*w_next, *w[len(L) :]), γ, steps.eta)
    return Iterate(tuple(x), tuple(y), state, tuple(s[k] for k in range(len(L))))


def start(problem: Problem, scheme: Scheme, steps: Steps, x: Tensor) -> State:
    """The state that stands for the point x, with zero duals."""
    Lx = [L(x) for _, L in problem.composites]
    w = tuple(per_sample(η, Lx_k) * Lx_k for η, Lx_k in zip(steps.eta, Lx))
    return State(tuple(c * x for c in scheme._rows.c), w, steps.gamma, steps.eta)


def relocate(problem: Problem, scheme: Scheme, steps: Steps, state: State) -> State:
    """Move a state to other steps, such that a fixed point stays a fixed point.

    With x the first node's value, which this leaves unchanged,
    z ← (γ′/γ)z + (1 − γ′/γ)cx and wₖ ← wₖ + (η′ₖ − ηₖ)Lₖx.
    """
    rows, z, w = scheme._rows, state.z, state.w
    x = mix(rows.M_over_delta[0], z)
    resolved = len(problem.resolvents) == scheme.nodes
    if resolved:
        x = problem.resolvents[0](x, state.gamma / rows.delta[0])
    if resolved or len(z) > 1:  # otherwise z = cx already
        ρ = steps.gamma / state.gamma
        anchor = (1 - ρ) * x
        z = tuple((ρ * z_j).add(anchor, alpha=c) for z_j, c in zip(z, rows.c))
    w = tuple(
        w_k + per_sample(new - old, w_k) * L(x)
        for w_k, new, old, (_, L) in zip(w, steps.eta, state.eta, problem.composites)
    )
    return State(z, w, steps.gamma, steps.eta)


def mix(row: Row, vectors: Sequence[Any] | Mapping[int, Any], total: Any = None) -> Any:
    """Add one row of a matrix times a list of vectors to `total`. None stands for zero."""
    for index, coefficient in row:
        vector = vectors.get(index) if isinstance(vectors, dict) else vectors[index]
        if vector is None:
            continue
        if total is None:
            total = vector if coefficient == 1 else coefficient * vector
        else:
            total = total.add(vector, alpha=coefficient)
    return total
