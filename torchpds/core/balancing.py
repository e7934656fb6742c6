"""The rule that balances γ against the ηₖ, for each sample.

The admissible range limits the products γηₖ‖Lₖ‖², and leaves the ratio of γ to η free. With d the
distance that x has to go, and dₖ that of dual k, the usual bound on the error is least at

    γ = d / Σ dₖ‖Lₖ‖,      γηₖ‖Lₖ‖² ∝ dₖ‖Lₖ‖.

The distances start from the terms' own sizes. At reviews that grow ever rarer, the steps go part of
the way to what the moves since the last review ask for, as in PDLP (Applegate et al., 2021).

Every quantity scales as the problem does and is differentiable, and the host reads no value.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._support.checks import Scalar
from .._support.tensors import in_float64, matched, per_sample, real_rows
from ..prox.base import Units, units_of
from ..prox.lengths import length
from ..schemes import Scheme
from ..schemes.admissible import filled
from .fusion import Deferred
from .iteration import Iterate, State, plus, reciprocal
from .placement import as_composite
from .problem import Problem
from .steps import Steps, StepTable, alpha_from, largest_etas, shape_steps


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
        anchor: x, the composites' duals and the nodes' own duals, at the last review. Those that
            it lacks were 0.
    """

    gamma: Tensor
    shares: Tensor
    distance: Tensor
    imbalance: Tensor
    anchor: Sequence[Tensor] = ()


def reviews(limit: int, first: int = 2) -> list[int]:
    """The counts of iterations, below the limit, after which the steps are balanced again."""
    counts = []
    while first < limit:
        counts.append(first)
        first = max(first + 3, first * 3 // 2)
    return counts


def first_balance(
    problem: Problem, x0: Tensor, lipschitz: Tensor, norms: Tensor, state: State | None, rule: Rule
) -> Balance:
    """From the steps of a warm start, or else from the sizes that the terms declare."""
    size, r = _length(x0), norms.shape[1]
    distance, slope, curvature = sum(
        _declared(problem, x0, lipschitz, norms), size.new_zeros(3, 1, 1)
    )
    distance = rule.reach * distance + rule.start * size
    distance = distance + (distance == 0)
    force = slope + rule.curvature * curvature * distance
    gamma, shares = distance / (force + (force == 0)), size.new_ones(size.shape[0], r)
    if not isinstance(state, State):
        return Balance(gamma, shares / max(r, 1), distance, 0 * size, (x0,))
    if state.gamma is not None and state.eta is not None:
        given = shape_steps(Steps(state.gamma, state.eta, 0, 0), r, x0)
        gamma = _columns([given.gamma], x0)
        shares = _columns(given.eta, x0) * (norms.square() + (norms == 0))
    return Balance(gamma, shares / shares.sum(1, keepdim=True), distance, 0 * size)


class Seen(NamedTuple):
    """Iteration t, counted from 1, which went from the state `before`."""

    t: int
    problem: Problem
    scheme: Scheme
    steps: Steps
    before: State
    last: Iterate


def reviewed(balance: Balance, seen: Seen, norms: Tensor, rule: Rule) -> Balance:
    """The balance after a review. With no anchor yet, it only takes one."""
    now, limits, r = _variables(seen), seen.scheme.limits, norms.shape[1]
    if not balance.anchor:
        return balance._replace(anchor=now)

    # Each move, in the metric of steps with the rule's γ in which a composite has the whole range.
    gamma, shares, tensions = balance.gamma, balance.shares, len(now) - 1 - r
    span = sum(c * c for c in seen.scheme.rows.c) ** 0.5  # the length of z, for an x of length 1
    reach = norms * filled([room**-0.5 for room in limits.rooms[:r]], norms)
    ratios = [torch.full_like(gamma, span), gamma * reach, gamma.expand(-1, tensions)]
    units = matched(torch.cat(ratios, 1) / balance.distance, now[0].real).split(1, 1)
    moves = [new - old for new, old in zip(now, balance.anchor)] + now[len(balance.anchor) :]
    scaled = [real_rows(v) * unit for v, unit in zip([now[0], *moves], [units[0], *units])]
    squares = in_float64(torch.stack([torch.linalg.vecdot(v, v) for v in scaled], 1), gamma)
    size, squares = squares[:, :1], squares[:, 1:]
    rest, total = rule.rest**2 * (1 + size), squares.sum(1, keepdim=True)
    moving, squares = total / (total + rest), squares + rest

    primal, forces, nodes = squares.split([1, r, tensions], 1)
    if rule.focus:  # a move that lies in few entries is a slow one, and has further to go
        parts = scaled[1].square() / matched(primal, scaled[1])
        kurtosis = parts.shape[1] * in_float64(torch.linalg.vecdot(parts, parts)[:, None], gamma)
        primal = primal * ((kurtosis + 0.5) / USUAL_KURTOSIS) ** rule.focus
    if r > 1 and limits.competing:
        lengths = forces.sqrt()
        wanted = (1 - rule.even) * lengths / lengths.sum(1, keepdim=True) + rule.even / r
        shares = torch.lerp(shares.log(), wanted.log(), rule.share_gain * moving).softmax(1)
        forces = forces / shares
    dual = torch.cat([forces, nodes, rest], 1).sum(1, keepdim=True)
    imbalance = ((primal / dual).log() / 2).clamp(-rule.most, rule.most)
    late = rule.late * (seen.t - EARLY) / (seen.t + EARLY)
    change = torch.lerp(balance.imbalance, imbalance, 1 + rule.lead) + late
    return Balance(
        gamma * (rule.gain * moving * change).exp(), shares, balance.distance, imbalance, now
    )


def _variables(seen: Seen) -> list[Tensor]:
    """x, the composites' duals, and the nodes' own duals if they have any."""
    _, problem, scheme, steps, before, last = seen
    # These are the duals that the resolvents gave. Unlike `last.duals` they hold no extrapolation.
    duals = [
        new.projected()
        if isinstance(new, Deferred)
        else plus(u, per_sample(reciprocal(steps.relaxation), u), old - new)
        for u, old, new in zip(last.duals, before.w, last.state.w)
    ]
    pulled = len(before.z) > 1 or len(problem.resolvents) == scheme.nodes
    pairs = zip(before.z, scheme.rows.c) if pulled else ()
    return [
        last.nodes[-1],
        *duals,
        *(z.add(last.nodes[0], alpha=-c) / steps.gamma for z, c in pairs),
    ]


def balanced_steps(
    scheme: Scheme, balance: Balance, fractions: Tensor, lipschitz: Tensor, norms: Tensor
) -> StepTable:
    """Admissible steps near those that the rule asks for, shaped (samples, rows, terms).

    A row of `fractions` holds those of α, γ, λ and η, and then one for each of the first few
    composites. The odds of γ's multiply the rule's γ, and the odds of a composite's its share.
    """
    r, odds = int(norms.shape[1]), (fractions / (1 - fractions))[None]
    alpha, _, relaxation, eta = fractions[None, :, :4].split(1, -1)
    lipschitz, norms = lipschitz[:, None], norms[:, None]
    if scheme.limits.needs_alpha:
        alpha = (0.5 + alpha) / 1.5
    alpha, gamma = alpha_from(scheme, alpha), balance.gamma[:, None] * odds[..., 1:2]
    if lipschitz.shape[-1]:
        gamma = gamma / (1 + gamma * scheme.limits.field_load(alpha, lipschitz) / ROOM)
    own = torch.nn.functional.pad(odds[..., 4:], (0, r + 4 - int(odds.shape[-1])), value=1.0)
    shares = balance.shares[:, None] * own * norms.detach().sign()
    if r:
        largest = shares.detach().amax(-1, keepdim=True)
        shares = shares / (largest + (largest == 0))
        eta = eta * largest_etas(scheme, alpha, gamma, lipschitz, norms, shares)
    return StepTable(gamma, eta if r else shares, relaxation * (1 - alpha), alpha)


def _declared(problem: Problem, x0: Tensor, lipschitz: Tensor, norms: Tensor) -> list[Tensor]:
    """Each term's distance, slope and curvature, as they act on x: (3, samples, 1)."""
    sizes = []
    for k, (B, L) in enumerate(problem.composites):
        image = L(x0)
        sizes.append(_through(units_of(B, image), image, norms[:, k, None]))
    for A in problem.resolvents:
        pair = as_composite(A)
        image, norm = (x0, 1.0) if pair is None else (pair[1](x0), pair[1].norm(x0))
        sizes.append(
            _through(units_of(A if pair is None else pair[0], image), image, _columns([norm], x0))
        )
    for j, field in enumerate(problem.fields):
        force = _length(field(x0))
        curvature = lipschitz[:, j, None].expand_as(force)
        flat = curvature == 0
        sizes.append(torch.stack([force * ~flat / (curvature + flat), force * flat, curvature]))
    return sizes


def _through(units: Units, like: Tensor, norm: Tensor) -> Tensor:
    """A term's sizes, for the input of its operator."""

    def typical(value: Scalar) -> Tensor:  # its root mean square
        if not isinstance(value, Tensor):
            return norm.new_full((like.shape[0], 1), abs(value))
        value = value[(None,) * (like.ndim - value.ndim)]
        return (_length(value) / root_of_size(value)).expand(like.shape[0], 1)

    def root_of_size(x: Tensor) -> Tensor:
        return (norm.new_ones(()) * math.prod(x.shape[1:])).sqrt()

    (distance, slope, curvature), whole, zero = map(typical, units), root_of_size(like), norm == 0
    distance = whole * distance * ~zero / (norm + zero)
    return torch.stack([distance, whole * slope * norm, curvature * norm.square()])


def _length(x: Tensor) -> Tensor:
    return in_float64(length(real_rows(x), [1]), x)


def _columns(values: Sequence[Scalar], like: Tensor) -> Tensor:
    """Values that are one number, or one a sample, side by side."""
    columns = [in_float64(v, like).reshape(-1, 1).expand(like.shape[0], 1) for v in values]
    return torch.cat([in_float64(0, like).expand(like.shape[0], 0), *columns], 1)
