"""The rule that balances γ against the ηₖ, for each sample.

The admissible range limits the products γηₖ‖Lₖ‖², and leaves the ratio of γ to η free. With d the
distance that x has to go, and dₖ that of dual k, the usual bound on the error is least at

    γ = d / Σ dₖ‖Lₖ‖,      γηₖ‖Lₖ‖² ∝ dₖ‖Lₖ‖.

The distances start from the terms' own sizes. At reviews that grow ever rarer, the steps go part of
the way to what the moves since the last review ask for, as in PDLP (Applegate et al., 2021).

Every quantity scales as the problem does and is differentiable, and the host reads no value.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._support.checks import Scalar
from .._support.tensors import in_float64, matched, real_rows
from ..prox.base import Units, units_of
from ..prox.lengths import length
from ..schemes import Scheme
from ..schemes.admissible import filled
from .iteration import Iteration
from .placement import as_composite
from .problem import Problem
from .states import State, has_row_steps
from .steps import Steps, alpha_from, by_iteration, largest_etas, shape_steps


class Rule(NamedTuple):
    """The rule's constants. docs/balancing.md says how they were chosen."""

    start: float = 0.3  # the share of x0 that x is expected to move
    reach: float = 0.3  # and the share of the distances that the terms declare
    curvature: float = 0.015  # the share of a curvature that a dual is expected to feel
    gain: float = 0.55  # the share of the way, in logarithms, that γ goes at a review
    share_gain: float = 0.8  # and that the shares go
    lead: float = 0.5  # how much γ anticipates a trend of the imbalance
    late: float = 0.15  # early moves ask for too large a γ, and late ones for too small
    even: float = 0.1  # the part of the range that is shared out evenly
    focus: float = 0.5  # the power of its kurtosis by which x's squared move counts
    most: float = 4.0  # the logarithm of the largest imbalance that one review believes
    rest: float = 1e-5  # a move, relative to x, below which the steps stay as they are


RULE = Rule()
EARLY = 10  # iterations
USUAL_KURTOSIS = 8.0
ROOM = 0.95  # the most of its own limit that γ takes, where fields set one


class Balance(NamedTuple):
    """What the rule knows. Numbers are float64, with a row for each sample.

    Attributes:
        gamma: the γ that it asks for.
        shares: each composite's share of the range. They add up to 1.
        distance: the first guess of how far x has to go, which is the unit of its moves.
        imbalance: the logarithm of x's move over that of the duals, at the last review.
        earlier: the `variables` at the last review. Those that it lacks were 0.
    """

    gamma: Tensor
    shares: Tensor
    distance: Tensor
    imbalance: Tensor
    earlier: Sequence[Tensor] = ()


def reviews(limit: int, first: int = 2) -> list[int]:
    """The counts of iterations, below the limit, after which the steps are balanced again."""
    counts = []
    while first < limit:
        counts.append(first)
        first = max(first + 3, first * 3 // 2)
    return counts


class Corrections:
    """A layer's learned fractions and a problem's constants, which turn a `Balance` into steps.

    A row of `fractions` holds those of α, γ, λ and η, and then one for each of the first few
    composites. The odds of γ's multiply the rule's γ, and the odds of a composite's its share.
    Tables are (samples, rows, terms). What no review changes is worked out here.
    """

    def __init__(
        self, scheme: Scheme, fractions: Tensor, lipschitz: Tensor, norms: Tensor, x0: Tensor
    ) -> None:
        self.scheme, self.lipschitz, self.norms, self.like = scheme, lipschitz, norms, x0.real
        r, limits, odds = int(norms.shape[1]), scheme.limits, (fractions / (1 - fractions))[None]
        alpha, _, relaxation, self.fill = fractions[None, :, :4].split(1, -1)
        self.alpha = alpha_from(scheme, (0.5 + alpha) / 1.5 if limits.needs_alpha else alpha)
        self.alphas = by_iteration(self.alpha, self.like)
        self.relaxations = by_iteration(relaxation * (1 - self.alpha), self.like)
        self.odds, self.own = odds[..., 1:2], norms[:, None].detach().sign()
        self.competing = r > 1 and limits.competing
        if self.competing:
            padding = 0, r + 4 - int(odds.shape[-1])
            self.own = self.own * torch.nn.functional.pad(odds[..., 4:], padding, value=1.0)
        # How much a dual's move counts beside γ times it: as if it had the whole range.
        self.reach = norms * filled([room**-0.5 for room in limits.rooms[:r]], norms)
        self.products = None  # γηₖ, if neither fields nor shares change them
        if r and not (self.competing or lipschitz.shape[1]):
            self.products = self._etas(slice(None), torch.ones_like(self.odds), self.own)

    def steps(self, balance: Balance, iterations: range) -> list[Steps]:
        """The distinct steps of these iterations: admissible, and near those of the rule."""
        rows = slice(iterations.start, iterations.stop) if len(self.alphas) > 1 else slice(None)
        gamma = balance.gamma[:, None] * _rows(self.odds, rows)
        if self.lipschitz.shape[1]:
            load = self.scheme.limits.field_load(_rows(self.alpha, rows), self.lipschitz[:, None])
            gamma = gamma / (1 + gamma * load / ROOM)
        tables = [gamma]
        if self.products is not None:
            tables.append(_rows(self.products, rows) / gamma)
        elif self.norms.shape[1]:
            shares = balance.shares[:, None] * _rows(self.own, rows)
            largest = shares.detach().amax(-1, keepdim=True)
            tables.append(self._etas(rows, gamma, shares / (largest + (largest == 0))))
        own = by_iteration(torch.cat(tables, -1), self.like)
        return [
            Steps(gamma, tuple(etas), relaxation, alpha)
            for (gamma, *etas), (relaxation,), (alpha,) in zip(
                own, self.relaxations[rows], self.alphas[rows]
            )
        ]

    def _etas(self, rows: slice, gamma: Tensor, shares: Tensor) -> Tensor:
        constants = self.lipschitz[:, None], self.norms[:, None]
        largest = largest_etas(self.scheme, _rows(self.alpha, rows), gamma, *constants, shares)
        return _rows(self.fill, rows) * largest


def _rows(table: Tensor, rows: slice) -> Tensor:
    return table if table.shape[1] == 1 else table[:, rows]


def declared_sizes(problem: Problem, x0: Tensor, lipschitz: Tensor, norms: Tensor) -> list[Tensor]:
    """The sums of the terms' distances, slopes and curvatures, each as a column."""
    zero = in_float64(0, x0).expand(x0.shape[0], 1)
    return [_total(kind, zero) for kind in zip(Units(), *_declared(problem, x0, lipschitz, norms))]


def first_balance(
    problem: Problem,
    x0: Tensor,
    corrections: Corrections,
    state: State | None,
    rule: Rule,
    sizes: Sequence[Tensor] = (),
) -> Balance:
    """From the steps of a warm start, or else from the `declared_sizes`, which may be given."""
    size, norms = _length(x0), corrections.norms
    r = norms.shape[1]
    distance, slope, curvature = sizes or declared_sizes(problem, x0, corrections.lipschitz, norms)
    distance = rule.reach * distance + rule.start * size
    distance = distance + (distance == 0)
    force = torch.addcmul(slope, curvature, distance, value=rule.curvature)
    gamma, shares = distance / (force + (force == 0)), size.new_ones(size.shape[0], r)
    if not isinstance(state, State):
        return Balance(gamma, shares / max(r, 1), distance, torch.zeros_like(size), (x0,))
    if state.gamma is not None and state.eta is not None and not has_row_steps(state):
        given = shape_steps(Steps(state.gamma, state.eta, 0, 0), r, x0)
        gamma = _columns([given.gamma], x0)
        shares = _columns(given.eta, x0) * (norms.square() + (norms == 0))
    return Balance(gamma, shares / shares.sum(1, keepdim=True), distance, torch.zeros_like(size))


def variables(problem: Problem, scheme: Scheme, last: Iteration) -> list[Tensor]:
    """What a review compares: x, the composites' duals, and the nodes' duals if they have any."""
    z, _, steps, _ = last.before
    pairs = zip(z, scheme.rows.c) if len(z) > 1 or len(problem.resolvents) == scheme.nodes else ()
    node_duals = [z_j.add(last.nodes[0], alpha=-c) / steps.gamma for z_j, c in pairs]
    return [last.nodes[-1], *(dual.subgradient() for dual in last.after.duals), *node_duals]


def reviewed(
    balance: Balance,
    t: int,
    now: Sequence[Tensor],
    corrections: Corrections,
    rule: Rule,
    over_ranks: Callable[[Tensor], Tensor] | None = None,
) -> Balance:
    """The balance after iteration t, counted from 1. With no earlier variables, it keeps these.

    Where ranks share the variables, each has those of the others with no entries, and `over_ranks`
    adds up their tables of numbers.
    """
    if not balance.earlier:
        return balance._replace(earlier=now)

    # The squared length of each move, in the metric of steps with the rule's γ.
    gamma, shares, r = balance.gamma, balance.shares, corrections.reach.shape[1]
    span = sum(c * c for c in corrections.scheme.rows.c) ** 0.5  # of z, for an x of length 1
    ratios = [
        torch.full_like(gamma, span),
        gamma * corrections.reach,
        *[gamma] * (len(now) - 1 - r),
    ]
    # The units' gradients go as the data's square, so they pass by `own`, which is 1, in float64.
    exact = torch.cat([ratios[0], *ratios], 1) / balance.distance
    own = (exact / (exact.detach() + (exact == 0))).square()
    units = matched(exact.detach(), corrections.like).split(1, 1)
    moves = [new - old for new, old in zip(now, balance.earlier)] + [*now[len(balance.earlier) :]]
    scaled = [real_rows(v) * unit for v, unit in zip([now[0], *moves], units)]
    entries = [v * v for v in scaled]
    squares = own * in_float64(torch.stack([v.sum(1) for v in entries], 1), gamma)
    kurtosis = _kurtosis(entries[1], squares, own, rule) if rule.focus else torch.zeros_like(gamma)
    if over_ranks is not None:
        squares, kurtosis = over_ranks(torch.cat([squares, kurtosis], 1)).split(
            [len(now) + 1, 1], 1
        )
    size, squares = squares.split([1, len(now)], 1)
    rest, total = rule.rest**2 * (1 + size), squares.sum(1, keepdim=True)
    moving, (primal, duals) = total / (total + rest), (squares + rest).split([1, len(now) - 1], 1)

    if rule.focus:  # a move that lies in few entries is a slow one, and has further to go
        primal = primal * ((kurtosis + 0.5) / USUAL_KURTOSIS) ** rule.focus
    if corrections.competing:
        lengths = duals[:, :r].sqrt()
        wanted = (1 - rule.even) * lengths / lengths.sum(1, keepdim=True) + rule.even / r
        shares = torch.lerp(shares.log(), wanted.log(), rule.share_gain * moving).softmax(1)
        duals = torch.cat([duals[:, :r] / shares, duals[:, r:]], 1)
    dual = duals.sum(1, keepdim=True) + rest
    imbalance = ((primal / dual).log() / 2).clamp(-rule.most, rule.most)
    late = rule.late * (t - EARLY) / (t + EARLY)
    change = torch.lerp(balance.imbalance, imbalance, 1 + rule.lead) + late
    return Balance(
        gamma * (rule.gain * moving * change).exp(), shares, balance.distance, imbalance, now
    )


def _kurtosis(entries: Tensor, squares: Tensor, own: Tensor, rule: Rule) -> Tensor:
    """Of x's move, from its squared entries."""
    whole = squares[:, 1:2] + rule.rest**2 * (1 + squares[:, :1])
    parts = entries / matched(whole / own[:, 1:2], entries)
    return parts.shape[1] * in_float64((parts * parts).sum(1, keepdim=True), squares)


def _declared(problem: Problem, x0: Tensor, lipschitz: Tensor, norms: Tensor) -> list[Units]:
    """Each term's sizes as they act on the whole of x, each with one row or one a sample."""
    sizes = []
    for k, (B, L) in enumerate(problem.composites):
        image = L(x0)
        sizes.append(_through(units_of(B, image), image, norms[:, k, None]))
    for A in problem.resolvents:
        if (pair := as_composite(A)) is None:
            sizes.append(_through(units_of(A, x0), x0, None))
        else:
            image, norm = pair[1](x0), _columns([pair[1].norm(x0)], x0)
            sizes.append(_through(units_of(pair[0], image), image, norm))
    for j, field in enumerate(problem.fields):
        force, curvature = _length(field(x0)), lipschitz[:, j, None]
        flat = curvature == 0
        sizes.append(Units(force * ~flat / (curvature + flat), force * flat, curvature))
    return sizes


def _through(units: Units, like: Tensor, norm: Tensor | None) -> Units:
    """A term's sizes for the input of its operator, if it has one. `like` is the output."""

    def root_of_size(x: Tensor) -> Tensor:
        return (in_float64(1, like) * math.prod(x.shape[1:])).sqrt()

    def typical(value: Scalar) -> Scalar:  # its root mean square
        if not isinstance(value, Tensor):
            return abs(value)
        if not value.ndim:
            return in_float64(value.abs(), like)
        value = value[(None,) * (like.ndim - value.ndim)]
        return _length(value) / root_of_size(value).clamp_min(1)

    whole, zero = root_of_size(like), norm == 0
    factors: list[Scalar] = [whole, whole, 1.0]
    if norm is not None:
        factors = [whole * ~zero / (norm + zero), whole * norm, norm.square()]
    return Units(*(0.0 if _is_none(v) else f * typical(v) for f, v in zip(factors, units)))


def _is_none(size: Scalar) -> bool:
    return not isinstance(size, Tensor) and size == 0


def _total(sizes: Sequence[Scalar], like: Tensor) -> Tensor:
    total = torch.zeros_like(like)
    for size in sizes:
        total = total if _is_none(size) else total + size
    return total


def _length(x: Tensor) -> Tensor:
    return in_float64(length(real_rows(x), [1]), x)


def _columns(values: Sequence[Scalar], like: Tensor) -> Tensor:
    """Values that are one number, or one a sample, side by side."""
    columns = [in_float64(v, like).reshape(-1, 1).expand(like.shape[0], 1) for v in values]
    return torch.cat([in_float64(0, like).expand(like.shape[0], 0), *columns], 1)
