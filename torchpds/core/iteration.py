"""Algorithm 1 of Dao, Phan, Tam and Truong, in the paper's letters."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from torch import Tensor

from .._support.checks import Scalar
from .._support.tensors import per_sample
from ..linear.base import adjoint_at
from ..schemes import Scheme
from ..schemes.scheme import Row
from .fusion import Deferred, terms_for
from .problem import Problem, SettledProblem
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
    """The first node's value x̂, and each Lₖx̂ that is known."""

    x: Tensor
    Lx: tuple[Tensor | None, ...]


def iterate(
    problem: Problem, scheme: Scheme, steps: Steps, state: State, first: FirstNode | None = None
) -> Iterate:
    """One iteration, on arguments that have been checked. `first` saves work, if it is at hand.

    A wₖ that is `Deferred` stays so: a kernel does its share, and its yₖ and dual come back empty.
    """
    rows, C, z, w = scheme.rows, problem.fields, state.z, state.w
    A = [None] * (scheme.nodes - len(problem.resolvents)) + list(problem.resolvents)
    B, L = [B for B, _ in problem.composites], [L for _, L in problem.composites]
    γ, λ = steps.gamma, steps.relaxation
    η = [
        η_k if isinstance(w_k, Deferred) else per_sample(η_k, w_k) for η_k, w_k in zip(steps.eta, w)
    ]

    # Each operator is evaluated when a node first needs it. Missing terms are zero.
    x: list[Tensor] = [] if first is None else [first.x]
    C_Rx: dict[int, Tensor] = {}
    C_Px: dict[int, Tensor] = {}
    Kx: dict[int, Tensor] = {}
    s: dict[int, Any] = {}  # the duals ηₖLₖ(Kx)ₖ − wₖ
    Lt_s: dict[int, Tensor | None] = {}
    for i in range(len(x), scheme.nodes):
        for j, _ in rows.P_minus_Q[i]:
            if j < len(C) and j not in C_Rx:
                C_Rx[j] = C[j](mix(rows.R[j], x))
        for j, _ in rows.Q[i]:
            if j < len(C) and j not in C_Px:
                C_Px[j] = C[j](mix(rows.Pt[j], x))
        for k, _ in rows.H[i]:
            if k >= len(L) or k in Kx:
                continue
            Kx[k] = mix(rows.K[k], x)
            if isinstance(w_k := w[k], Deferred):
                s[k], Lt_s[k] = w_k.dual_and_force(Kx[k])
            else:
                known = first.Lx[k] if first is not None and Kx[k] is first.x else None
                s[k] = η[k] * (L[k](Kx[k]) if known is None else known) - w_k
                Lt_s[k] = adjoint_at(L[k], s[k], Kx[k])

        # xᵢ = J_{γAᵢ/δᵢ}( [Mz + Nx − γ(P − Q)C(Rx) − γQC(Pᵀx) − γHL*(ηLKx − w)]ᵢ / δᵢ )
        v, δ = mix(rows.N_over_delta[i], x, mix(rows.M_over_delta[i], z)), rows.delta[i]
        force = mix(rows.H[i], Lt_s, mix(rows.Q[i], C_Px, mix(rows.P_minus_Q[i], C_Rx)))
        if force is not None:
            v = plus(v, γ, force, -1 / δ)
        A_i = A[i]
        x.append(v if A_i is None else A_i(v, γ if δ == 1 else γ * (1 / δ)))

    y, duals, w_next = [], [], list(w)
    for k in range(len(L)):
        Hx = mix(rows.Ht[k], x)
        if isinstance(w_k := w[k], Deferred):
            w_next[k] = w_k.updated(s[k], Kx[k], Hx, λ)
            y.append(Hx.new_empty(0))
            duals.append(y[k])
            continue
        # yₖ = J_{Bₖ/ηₖ}( Lₖ(Kx)ₖ − wₖ/ηₖ + Lₖ(Hᵀx)ₖ )    wₖ ← wₖ − ληₖ(Lₖ(Hᵀx)ₖ − yₖ)
        L_Hx, σ = L[k](Hx), reciprocal(η[k])
        y.append(B[k](plus(L_Hx, σ, s[k]), σ))
        w_next[k] = plus(w_k, per_sample(λ, w_k) * η[k], L_Hx - y[k], -1)
        duals.append(s[k])

    # z ← z − λMᵀx
    z_next = tuple(plus(z_j, λ, mix(row, x), -1) for z_j, row in zip(z, rows.Mt))
    return Iterate(tuple(x), tuple(y), State(z_next, tuple(w_next), γ, steps.eta), tuple(duals))


def start(problem: Problem, scheme: Scheme, steps: Steps, x: Tensor, fuse: bool = False) -> State:
    """The state that stands for the point x, with zero duals. To `fuse` is to defer each wₖ."""
    w: list[Any] = []
    for (B, L), η in zip(problem.composites, steps.eta):
        if fuse and (terms := terms_for(B, L, x)) is not None:
            w.append(Deferred(terms, η, x))
        else:
            w.append(per_sample(η, Lx := L(x)) * Lx)
    z = tuple(x if fuse and abs(c - 1) < 1e-15 else c * x for c in scheme.rows.c)
    return State(z, tuple(w), steps.gamma, steps.eta)


def first_node(problem: Problem, scheme: Scheme, state: State) -> Tensor:
    x = mix(scheme.rows.M_over_delta[0], state.z)
    if len(problem.resolvents) == scheme.nodes:
        x = problem.resolvents[0](x, state.gamma / scheme.rows.delta[0])
    return x


def relocate(
    problem: Problem, scheme: Scheme, steps: Steps, state: State, previous: Problem | None = None
) -> tuple[State, FirstNode | None]:
    """Move a state to other steps, and from a `previous` problem, keeping x̂ and the duals.

    With x̂ the first node's value, z ← (γ′/γ)z + (1 − γ′/γ)cx̂ and wₖ ← wₖ + η′ₖL′ₖx̂ − ηₖLₖx̂.
    So a fixed point stays a fixed point. Also returns the next iteration's first node, if known.
    """
    source, z = problem if previous is None else previous, state.z
    x = first_node(source, scheme, state)
    resolved = [len(each.resolvents) == scheme.nodes for each in (source, problem)]
    if resolved[0] or len(z) > 1:  # otherwise z = cx̂ already
        ρ = steps.gamma / state.gamma
        anchor = (1 - ρ) * x
        z = tuple((ρ * z_j).add(anchor, alpha=c) for z_j, c in zip(z, scheme.rows.c))
    settled = previous is None and isinstance(problem, SettledProblem)
    w: list[Any] = []
    new_Lx: list[Tensor | None] = []
    for k, ((B, L), (_, old_L)) in enumerate(zip(problem.composites, source.composites)):
        w_k, new_η, old_η = state.w[k], steps.eta[k], state.eta[k]
        if isinstance(w_k, Deferred):
            terms = w_k.terms if settled else terms_for(B, L, x)
            if terms is not None and terms.shape == w_k.terms.shape:
                w.append(w_k.relocated(x, terms, new_η))
                new_Lx.append(None)
                continue
            w_k = w_k.value()
        Lx = old_L(x)
        if L is old_L:
            w.append(plus(w_k, per_sample(new_η - old_η, w_k), Lx))
        else:
            w_k, Lx = plus(w_k, per_sample(old_η, w_k), Lx, -1), _same_shape(L(x), Lx, k)
            w.append(plus(w_k, per_sample(new_η, w_k), Lx))
        new_Lx.append(Lx)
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
    row: Row, vectors: Sequence[Tensor] | Mapping[int, Tensor | None], total: Tensor | None = None
) -> Any:
    """total + one row of a matrix times a list of vectors. None stands for zero."""
    for index, entry in row:
        vector = vectors.get(index) if isinstance(vectors, dict) else vectors[index]
        if vector is None:
            continue
        if total is None:
            total = vector if entry == 1 else entry * vector
        else:
            total = total.add(vector, alpha=entry)
    return total


def plus(total: Tensor, step: Scalar, vector: Tensor, factor: float = 1) -> Tensor:
    """total + factor·step·vector, in one operation."""
    if isinstance(step, Tensor):
        return total.addcmul(step, vector, value=factor)
    return total.add(vector, alpha=factor * step)


def reciprocal(step: Scalar) -> Scalar:
    return step.reciprocal() if isinstance(step, Tensor) else 1 / step
