"""Algorithm 1 of Dao, Phan, Tam and Truong, in the paper's letters.

The paper's wₖ is held as ηₖLₖa − sₖ, for a point a that we call the anchor. With the anchor at
(Kx)ₖ, sₖ is the estimate of the dual variable, which means the same under any steps.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

from torch import Tensor

from .._support.checks import Scalar
from .._support.tensors import per_sample, plus
from ..linear.base import LinearLike, adjoint_at
from ..prox.base import ResolventLike
from ..schemes import Scheme
from .mixing import RowByRow, mix, times, with_tails
from .problem import Problem
from .steps import Steps

Inverse = Callable[[Tensor], Tensor]


class Dual(Protocol):
    """A composite's share of the algorithm. No method changes the object."""

    def at(self, x: Tensor, along: float | None = None, /) -> "Dual":
        """The same w, anchored at x. With `along`, x is a + along·λ(Hᵀx − a), after a step."""

    def with_force(self) -> tuple["Dual", Tensor | None]:
        """Itself, and L*s. None stands for zero."""

    def stepped(self, Hx: Tensor, /) -> "Dual":
        """After the updates of y and w."""

    def with_steps(self, eta: Scalar, relaxation: Scalar, /) -> "Dual":
        """The same anchor and s, under another η and λ."""

    def protected(self) -> "Dual":
        """With copies of whatever it still needs and a user's function may change in place."""

    def value(self) -> Tensor:
        """s."""

    def w(self) -> Tensor:
        """The paper's w."""

    def estimate(self) -> Tensor:
        """The s from which the last step started."""

    def subgradient(self) -> Tensor:
        """The element of B y that the last step found: s + η(L Hᵀx − y)."""


class DualSteps(NamedTuple):
    """η and λ, shaped like the dual, with 1/η and λη."""

    η: Scalar
    λ: Scalar
    inverse: Scalar
    stride: Scalar

    @staticmethod
    def of(η: Scalar, λ: Scalar, like: Tensor) -> "DualSteps":
        η, λ = per_sample(η, like), per_sample(λ, like)
        return DualSteps(η, λ, η.reciprocal() if isinstance(η, Tensor) else 1 / η, λ * η)


class Resolved(NamedTuple):
    """What a step started from, and what it found."""

    s: Tensor
    L_Hx: Tensor
    y: Tensor
    gap: Tensor  # L Hᵀx − y


class PaperDual(NamedTuple):
    """The paper's own lines, for any pair (B, L). With no anchor, that is the origin."""

    B: ResolventLike
    L: LinearLike
    steps: DualSteps
    s: Tensor
    anchor: Tensor | None = None
    image: Tensor | None = None  # L anchor
    last: Resolved | None = None

    def at(self, x: Tensor, along: float | None = None) -> "PaperDual":
        (B, L, steps, s, anchor, image, last), η = self, self.steps.η
        if x is anchor:
            return self
        if along is None or last is None or image is None:
            Lx = L(x)
            return PaperDual(
                B, L, steps, plus(s, η, Lx if image is None else Lx - image), x, Lx, last
            )
        move = last.L_Hx - image  # so L need not be applied again
        s, image = plus(s, steps.stride, move, along), plus(image, steps.λ, move, along)
        return PaperDual(B, L, steps, s, x, image, last)

    def with_force(self) -> tuple["PaperDual", Tensor]:
        assert self.anchor is not None
        return self, adjoint_at(self.L, self.s, self.anchor)

    def stepped(self, Hx: Tensor) -> "PaperDual":
        # yₖ = J_{Bₖ/ηₖ}( Lₖ(Kx)ₖ − wₖ/ηₖ + Lₖ(Hᵀx)ₖ )    wₖ ← wₖ − ληₖ(Lₖ(Hᵀx)ₖ − yₖ)
        B, L, steps, s, anchor, image, _ = self
        L_Hx = image if Hx is anchor and image is not None else L(Hx)
        y = B(plus(L_Hx, steps.inverse, s), steps.inverse)
        last = Resolved(s, L_Hx, y, L_Hx - y)
        return PaperDual(B, L, steps, plus(s, steps.stride, last.gap), anchor, image, last)

    def with_steps(self, eta: Scalar, relaxation: Scalar) -> "PaperDual":
        return self._replace(steps=DualSteps.of(eta, relaxation, self.s))

    def protected(self) -> "PaperDual":
        return self

    def value(self) -> Tensor:
        return self.s

    def w(self) -> Tensor:
        return -self.s if self.image is None else plus(-self.s, self.steps.η, self.image)

    def estimate(self) -> Tensor:
        assert self.last is not None
        return self.last.s

    def subgradient(self) -> Tensor:
        assert self.last is not None
        return plus(self.last.s, self.steps.η, self.last.gap)


class Position(NamedTuple):
    """Where the algorithm stands. `first` is the first node's value there, if that is known."""

    z: tuple[Tensor, ...]
    duals: tuple[Dual, ...]
    steps: Steps
    first: Tensor | None = None


class Iteration(NamedTuple):
    """One iteration: where it started, the xᵢ, and where it ended."""

    before: Position
    nodes: tuple[Tensor, ...]
    after: Position


def iterate(
    problem: Problem, scheme: Scheme, position: Position, inverse: Inverse | None = None
) -> Iteration:
    """One iteration, on arguments that have been checked.

    If x has the inner product ⟨u, Gv⟩, adjoints and fields gain a factor G⁻¹, which is `inverse`.
    """
    rows, C, z, duals = scheme.rows, problem.fields, position.z, list(position.duals)
    A = [None] * (scheme.nodes - len(problem.resolvents)) + list(problem.resolvents)
    γ, λ = position.steps.gamma, position.steps.relaxation

    # Each operator is evaluated when a node first needs it. Missing terms are zero.
    x: list[Tensor] = [] if position.first is None else [position.first]
    C_Rx: dict[int, Tensor] = {}
    C_Px: dict[int, Tensor] = {}
    Lt_s: dict[int, Tensor | None] = {}
    Mz, Nx = RowByRow(rows.M_over_delta, z), RowByRow(rows.N_over_delta, x)
    PC, HLs = RowByRow(rows.P_minus_Q, C_Rx), RowByRow(rows.H, Lt_s)
    for i in range(len(x), scheme.nodes):
        for j, _ in rows.P_minus_Q[i]:
            if j < len(C) and j not in C_Rx:
                C_Rx[j] = C[j](times(rows.R[j], x))
        for j, _ in rows.Q[i]:
            if j < len(C) and j not in C_Px:
                C_Px[j] = C[j](times(rows.Pt[j], x))
        for k, _ in rows.H[i]:
            if k < len(duals) and k not in Lt_s:
                duals[k], Lt_s[k] = duals[k].at(times(rows.K[k], x)).with_force()

        # xᵢ = J_{γAᵢ/δᵢ}( [Mz + Nx − γ(P − Q)C(Rx) − γQC(Pᵀx) − γHL*(ηLKx − w)]ᵢ / δᵢ )
        v, δ = mix(*Mz.row(i), *Nx.row(i)), rows.delta[i]
        force = mix(*PC.row(i), (rows.Q[i], C_Px), *HLs.row(i))
        assert v is not None
        if force is not None:
            v = plus(v, γ, force if inverse is None else inverse(force), -1 / δ)
        A_i = A[i]
        x.append(v if A_i is None else A_i(v, γ if δ == 1 else γ * (1 / δ)))

    sums = with_tails(x) if rows.has_tails else x
    stepped = tuple(dual.stepped(times(row, sums)) for dual, row in zip(duals, rows.short_Ht))
    z = tuple(plus(z_j, λ, times(row, sums), -1) for z_j, row in zip(z, rows.short_Mt))  # z − λMᵀx
    return Iteration(position, tuple(x), Position(z, stepped, position.steps))


def position_of(
    problem: Problem, steps: Steps, z: tuple[Tensor, ...], w: Sequence[Tensor]
) -> Position:
    """From the paper's own vectors."""
    duals = tuple(
        PaperDual(B, L, DualSteps.of(η, steps.relaxation, w_k), -w_k)
        for (B, L), η, w_k in zip(problem.composites, steps.eta, w)
    )
    return Position(z, duals, steps)


def first_node(problem: Problem, scheme: Scheme, position: Position) -> Tensor:
    if position.first is not None:
        return position.first
    x = times(scheme.rows.M_over_delta[0], position.z)
    if len(problem.resolvents) == scheme.nodes:
        x = problem.resolvents[0](x, position.steps.gamma / scheme.rows.delta[0])
    return x


def followed(problem: Problem, scheme: Scheme, after: Position) -> Position:
    """On two nodes, an empty first one moves towards the second, and the anchors go with it."""
    if scheme.nodes > 2 or len(problem.resolvents) == 2:
        return after
    rows, x = scheme.rows, first_node(problem, scheme, after)
    along = rows.delta[0] * sum(entry**2 for _, entry in rows.M_over_delta[0])
    return Position(after.z, tuple(dual.at(x, along) for dual in after.duals), after.steps, x)


def relocate(problem: Problem, scheme: Scheme, position: Position, steps: Steps) -> Position:
    """Move to other steps, keeping the first node's value x̂ and the duals there.

    That is z ← (γ′/γ)z + (1 − γ′/γ)cx̂ and wₖ ← wₖ + (η′ₖ − ηₖ)Lₖx̂. So a fixed point stays one.
    """
    x, z = first_node(problem, scheme, position), position.z
    if len(problem.resolvents) == scheme.nodes or len(z) > 1:  # otherwise z = cx̂ already
        ρ = steps.gamma / position.steps.gamma
        share = (1 - ρ) * x
        z = tuple((ρ * z_j).add(share, alpha=c) for z_j, c in zip(z, scheme.rows.c))
    pairs = zip(position.duals, steps.eta)
    return Position(z, tuple(d.at(x).with_steps(η, steps.relaxation) for d, η in pairs), steps, x)
