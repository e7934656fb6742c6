"""The steps of the rows: where they start, and how a review changes them.

A row that sits at a kink wants a large step, and one on a flat part a small one. The ratio of its
dual's move to its own tells which it is. Scaling a row or an unknown scales every quantity here to
match. All are differentiable, and the host reads no value.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, cast

import torch
from torch import Tensor

from .. import prox
from .._support.tensors import broadcastable, per_sample, root, squared, tensor
from ..core import balancing
from ..prox.base import ResolventLike, Units, Weighted, groups_of, total, units_of
from ..prox.lengths import group_shape, inverse_peak, length, sample_axes
from ..prox.sets import ConvexSet
from .forms import Form
from .rows import SINKHORN_ROUNDS, Entrywise, Normed, Rows, Sparse, leading


class Rule(NamedTuple):
    """Steps start at `start` times the usual guess, and stay from `lowest` to `highest` times that.

    A review multiplies them by a ratio of moves, to the power `gain`. It believes a ratio up to
    `most`, and further on the way back to the start, since a row that turns has far to go.
    """

    start: float
    most: float
    gain: float
    lowest: float
    highest: float


# docs/preconditioning.md says how these were chosen.
EXACT = Rule(start=2.0, most=3.0, gain=1.0, lowest=1e-4, highest=1e10)
# Higher differences at nearly equal times have rows that nearly cancel, and need longer steps.
WIDE = EXACT._replace(highest=4e12)
SPARSE = Rule(start=0.5, most=3.0, gain=0.5, lowest=1e-2, highest=1e2)
NORMED = Rule(start=0.5, most=8.0, gain=0.65, lowest=1e-8, highest=1e8)
FIRST_REVIEW = 2
ROUNDING = 32  # units in the last place, below which a move is taken for rounding
FAINT = 1e-5  # a move, beside the largest of a dual in the same line
NOISIEST = 1e-3  # the most rounding, relative to a dual, that a grown step may put into it
FLATTEST = 1e-3  # the least curvature that counts, beside the terms' slopes over their distances
PROPORTIONAL = (prox.L1, prox.L21, prox.Huber, prox.Hinge, prox.Pinball)  # to their weights


class Composite(NamedTuple):
    """Its steps are equal along the axes `groups`, and a solve joins its rows along `lines`.

    An `idle` row has a weight of zero. Its step is negligible, so that it joins no unknowns.
    """

    B: ResolventLike
    rows: Rows
    image: Tensor
    groups: tuple[int, ...]
    lines: tuple[int, ...] = ()
    idle: Tensor | None = None
    exact_rule: Rule = EXACT

    @property
    def rule(self) -> Rule:
        kind = type(self.rows)
        return SPARSE if kind is Sparse else NORMED if kind is Normed else self.exact_rule

    @property
    def is_exact(self) -> bool:
        """Whether the inner product holds its L*EL itself, and not a bound."""
        return not isinstance(self.rows, Sparse | Normed)

    def lengths(self, spread: Tensor) -> Tensor:
        return self._by_group(self.rows.lengths(spread).expand(self.image.shape))

    def steps_for(self, spread: Tensor) -> Tensor:
        """Under which each row, or group of rows, has length 1."""
        lengths = self.lengths(spread)
        return 1 / (lengths + (lengths == 0))

    def first_steps(self, spread: Tensor) -> Tensor:
        steps = self.rule.start * self.steps_for(spread)
        if self.idle is None:
            return steps
        return torch.where(self.idle, torch.finfo(steps.dtype).eps ** 2 * steps, steps)

    def working(self, values: Tensor) -> Tensor:
        """With 0 in the idle rows."""
        return values if self.idle is None else torch.where(self.idle, 0, values)

    def fitted(self, steps: Tensor) -> Tensor:
        """Steps of the kind that it takes, near any that broadcast to its rows."""
        steps = steps.expand(self.image.shape)
        if isinstance(self.rows, Normed):
            level = (steps / self.rows.pattern).flatten(1).mean(1)
            steps = per_sample(level, steps) * self.rows.pattern
        return self._by_group(steps)

    def _by_group(self, values: Tensor) -> Tensor:
        return values.mean(self.groups, keepdim=True) if self.groups else values


class Seen(NamedTuple):
    """A composite's y and its subgradient there, at a review."""

    y: Tensor
    dual: Tensor


def exact_rule_for(form: Form) -> Rule:
    return WIDE if form.width > 1 else EXACT


def idle_rows(B: ResolventLike, image: Tensor) -> Tensor | None:
    """Where a penalty's weight is zero, if it has more than one."""
    if type(B) is prox.Shift:
        return idle_rows(B.inner, image)
    if type(B) not in PROPORTIONAL:
        return None
    weight = cast(Weighted, B).strength(image, group_shape(image, groups_of(B, image)))
    return weight == 0 if isinstance(weight, Tensor) and weight.numel() > 1 else None


def reviews(limit: int, composites: Sequence[Composite]) -> list[int]:
    """The counts of iterations, below the limit, after which the steps are reviewed."""
    if all(isinstance(each.rows, Normed) for each in composites):  # they have little to adapt
        return balancing.reviews(limit) if composites else []
    counts, t = [], FIRST_REVIEW
    while t < limit:
        counts.append(t)
        t += max(2, t // 10)
    return counts


def guessed_curvature(
    known: Tensor,
    composites: Sequence[Composite],
    pulls: Sequence[Tensor],
    slopes: Sequence[Tensor],
    x: Tensor,
    trusted: bool,
) -> Tensor:
    """A positive curvature for each unknown, where the quadratic terms give too little or none.

    The operators' columns give the unknowns' units. The level is that of the `known` curvatures, or
    that of the terms' slopes over the distances to go. `pulls` are the forces of quadratic terms at
    x, and `slopes` those of linear ones. A known curvature that is tiny beside that level is
    raised, unless it is `trusted`, as a data term's is. Unknowns that nothing reads, such as
    padding, have no say.
    """
    units = [_units(each.B, each.image) for each in composites]
    known = torch.where(known == 0, _declared_curvatures(composites, known), known)
    flat, usual = known == 0, _typical([known], x)
    columns = torch.where(flat, usual + (usual == 0), known)
    mixing = [each for each in composites if not isinstance(each.rows, Entrywise)] or composites
    unread = torch.zeros_like(flat)
    for _ in range(SINKHORN_ROUNDS if mixing else 0):
        before, spread = columns, 1 / columns
        parts = [
            each.rows.diagonal(each.working(each.steps_for(spread)), spread) for each in mixing
        ]
        columns = sum(parts[1:], parts[0]).expand(x.shape)
        unread, columns = flat & (columns == 0), torch.where(columns == 0, before, columns)

    # Sizes in the units in which the rows and the columns have length 1.
    scale = columns.sqrt()
    distances = [x * scale * ~unread, *(pull * scale * ~flat / (known + flat) for pull in pulls)]
    forces = [slope / scale for slope in slopes]
    for each, (distance, slope, _) in zip(composites, units):
        lengths = each.lengths(1 / columns).expand(each.image.shape)
        size, reads = root(lengths), lengths != 0
        distances.append(each.working(torch.where(reads, distance / (size + ~reads), 0)))
        forces.append(slope * size)
    distance, force, level = (_typical(v, x) for v in (distances, forces, [known / columns]))
    least = torch.finfo(scale.dtype).tiny ** (1 / 3)  # so that no derivative overflows
    ratio = force * (distance > 0) / torch.maximum(distance + (distance == 0), least * force)
    missing = torch.where(level > 0, torch.maximum(level, FLATTEST * ratio), ratio + (ratio == 0))
    known = known if trusted else torch.maximum(known, FLATTEST * ratio * columns)
    return torch.where(flat, missing * columns, known)


def _declared_curvatures(composites: Sequence[Composite], like: Tensor) -> Tensor:
    known = torch.zeros_like(like)
    for B, rows, image, *_ in composites:
        curvature = 0.0 if isinstance(B, ConvexSet) else units_of(B, image).curvature
        if isinstance(curvature, Tensor) or curvature:
            bends = tensor(curvature, image).abs().expand(image.shape)
            if isinstance(rows, Normed):  # whose diagonal would be that of the largest
                bends = _typical([bends / rows.pattern], bends) * rows.pattern
            known = known + rows.diagonal(bends, torch.ones_like(known))
    return known


def _units(B: ResolventLike, image: Tensor) -> Units:
    if type(B) not in (prox.Box, prox.Nonnegative):
        return units_of(B, image)
    assert isinstance(B, prox.Box)
    lower, upper = (tensor(broadcastable(v, "A bound", image), image) for v in (B.lower, B.upper))
    nearest = torch.minimum((image - lower).abs(), (image - upper).abs())
    return Units(distance=torch.where(nearest < math.inf, nearest, 0))


def _typical(parts: Sequence[Tensor], like: Tensor) -> Tensor:
    """Each sample's mean of the nonzero entries. It averages roots, which outliers sway little."""
    if not parts:
        return tensor(0.0, like)
    roots = root(torch.cat([part.flatten(1) for part in parts], 1).abs())
    return per_sample((roots.sum(1) / roots.detach().sign().sum(1).clamp_min(1)).square(), like)


def reviewed(
    composite: Composite, steps: Tensor, first: Tensor, then: Seen, now: Seen, move: Tensor
) -> Tensor:
    """The steps after a review. `first` are those of the start, and `move` is that of x."""
    rule, eps = composite.rule, torch.finfo(steps.dtype).eps
    dual, primal, size = _moves(composite, steps, then, now, move)
    grown = leading(steps) / leading(first) if isinstance(composite.rows, Normed) else steps / first

    # The ratio of two faint moves means nothing, and its derivative is vast. Such a row waits.
    least = ROUNDING * eps * size
    if composite.lines:
        unit = first.detach().sqrt()
        least = least + FAINT * unit * (dual.detach() / unit).amax(composite.lines, keepdim=True)
    waits = torch.maximum(dual, primal) <= least
    dual, primal = dual.masked_fill(waits, 1), primal.masked_fill(waits, 1)

    # The bounds come before the division, so that no derivative overflows.
    away = grown.sqrt()
    down, up = rule.most * away.clamp_min(1), rule.most / away.clamp_max(1)
    ratio = torch.maximum(dual, primal / down) / torch.maximum(primal, dual / up)
    grown = grown * (ratio if rule.gain == 1 else ratio**rule.gain)
    return grown.clamp(rule.lowest, min(rule.highest, NOISIEST / eps)) * first


def _moves(
    composite: Composite, steps: Tensor, then: Seen, now: Seen, move: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """For each part that is reviewed as one: its dual's move, its own times its step, a size."""
    rows, groups = composite.rows, composite.groups
    size = now.dual.detach().abs().addcmul(steps.detach(), now.y.detach().abs())
    if isinstance(rows, Normed):
        weights, own = 1 / rows.pattern, per_sample(_whole(move, rows.bound).flatten(), steps)
        dual = _whole(now.dual - then.dual, weights)
        return dual, rows.level(steps) * own, _whole(size, weights.detach())
    own = rows.reach(move) if isinstance(rows, Sparse) else now.y - then.y
    dual, primal = (length(v, groups) if groups else v.abs() for v in (now.dual - then.dual, own))
    return dual, steps * primal, size.amax(groups, keepdim=True) if groups else size


def _whole(v: Tensor, weights: Tensor) -> Tensor:
    """Each sample's weighted length."""
    unit = inverse_peak(v, sample_axes(v))
    return root(total(squared(v * unit) * weights)) / unit
