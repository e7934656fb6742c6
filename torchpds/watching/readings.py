"""What is measured at one iteration. Sizes are Euclidean, over the whole batch."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .. import prox
from .._support.tensors import per_sample, real_rows, tensor
from ..core.iteration import Dual, PaperDual
from ..core.observers import Snapshot
from ..core.steps import Steps
from ..kernels.filters.functions import enlarged
from ..linear import Identity
from ..linear.base import LinearLike
from ..prox.data_term import DataTerm, compared
from ..prox.lengths import length
from ..prox.sets import ConvexSet


class Penalty(NamedTuple):
    """A weighted norm.

    Attributes:
        weight: its mean weight.
        at_bound: the share of its groups whose dual is at its bound, so that they are not erased.
        effect: its value, over the data term's curvature times the squared spread of x.
    """

    weight: float
    at_bound: float
    effect: float


class Reading(NamedTuple):
    """Terms go by their names. Values are means over the batch, and violations the largest."""

    iteration: int
    residual: float
    values: dict[str, float]
    violations: dict[str, float]
    active: dict[str, float]
    penalties: dict[str, Penalty]
    steps: list[float]  # α, γ, λ, η₁, …


class Part(NamedTuple):
    """A term, with its operator, its input at the output, and its dual or its own node's value."""

    name: str
    term: object
    operator: LinearLike | None
    v: Tensor
    dual: Dual | None = None
    node: Tensor | None = None


def size(v: Tensor) -> float:
    plain = float(torch.linalg.vector_norm(v))
    if 1e-15 < plain < 1e15 or not v.numel():
        return plain
    return float(length(real_rows(v).reshape(1, -1), [1]))


def parts_of(snapshot: Snapshot, x: Tensor) -> list[Part]:
    """Terms of one name are numbered."""
    parts, seen = [], set[str]()
    for part in _unnumbered(snapshot, x):
        names = (part.name + f" {k}" * (k > 1) for k in range(1, len(seen) + 2))
        seen.add(name := next(name for name in names if name not in seen))
        parts.append(part._replace(name=name))
    return parts


def _unnumbered(snapshot: Snapshot, x: Tensor) -> Iterator[Part]:
    problem = snapshot.problem
    nodes = dict(enumerate(snapshot.nodes))
    for i, A in enumerate(problem.resolvents):
        yield Part(_name(A), A, None, x, None, nodes.get(i))
    for k, (B, L) in enumerate(problem.composites):
        name = _name(B) if isinstance(L, Identity) else f"{_name(B)} of {_name(L)}"
        yield Part(name, B, L, L(x), snapshot.duals[k] if snapshot.duals else None)
    for C in problem.fields:
        term = getattr(C, "term", C)  # a resolvent that the layer takes as a field
        yield Part(_name(term), term, None, x)


def _innermost(term: object) -> object:
    return _innermost(term.inner) if isinstance(term, prox.Shift | prox.Scale) else term


def _name(term: object) -> str:
    """Of its nearest public class, if that is a term of its own."""
    own = type(_innermost(term))
    public = next(kind for kind in own.__mro__ if not kind.__name__.startswith("_"))
    general = public.__name__ in ("Prox", "Linear", "object")
    return (own if general else public).__name__.lstrip("_")


def read(t: int, snapshot: Snapshot, x: Tensor, parts: list[Part]) -> Reading:
    """Its residual joins the state's move and each composite's L x − y, in their own units."""
    steps, curvature = snapshot.steps, sum(map(_curvature, parts))
    rate = float(tensor(steps.relaxation, x.real).mean())
    gaps = [size(new - old) / rate for new, old in zip(snapshot.after, snapshot.before)]
    reading = Reading(t + 1, 0.0, {}, {}, {}, {}, typical(steps, x))
    etas, energy = iter(steps.eta), curvature * size(x - x.mean()) ** 2 / len(x)
    for part in parts:
        name, term, L, v, dual, _ = part
        eta = per_sample(next(etas), v) if L is not None else 1.0
        found = None if dual is None else _Found.of(dual, eta)
        if found is not None:
            gaps.append(size(found.gap))
        if isinstance(_innermost(term), ConvexSet):
            assert callable(term)
            reading.violations[name] = float((term(v, 1.0) - v).abs().max())
            if found is not None:
                noise = 1e-6 * found.subgradient.abs().max()
                reading.active[name] = float((found.subgradient.abs() > noise).float().mean())
        elif (value := _value(term, v)) is not None:
            reading.values[name] = value
            effect = value / energy if energy else math.inf * (value != 0)
            if (
                penalty := _penalty(part, found, 0.0 if math.isnan(effect) else effect)
            ) is not None:
                reading.penalties[name] = penalty
    return reading._replace(residual=math.hypot(*gaps))


class _Found(NamedTuple):
    subgradient: Tensor
    gap: Tensor  # L x − y

    @staticmethod
    def of(dual: Dual, eta: Tensor | float) -> "_Found":
        d = dual.subgradient()
        if isinstance(dual, PaperDual) and dual.last is not None:
            return _Found(d, dual.last.gap)
        return _Found(d, (d - dual.estimate()) / eta)


def _value(term: object, v: Tensor) -> float | None:
    try:
        return float(term.value(v).mean())  # type: ignore[attr-defined]
    except (AttributeError, NotImplementedError):
        return None


def _curvature(part: Part) -> float:
    """Of a data term, along x."""
    if not isinstance(part.term, DataTerm) or part.operator is not None:
        return 0.0
    prediction, _, weight = compared(part.term, part.v)
    gain = 1.0 if prediction is part.v else size(prediction) / (size(part.v) or 1)
    return float(tensor(weight, prediction.real).mean()) * gain**2


def ball_of(part: Part) -> prox.Ball | None:
    return part.term.dual_ball(part.v) if isinstance(part.term, prox.Prox) else None


def _penalty(part: Part, found: _Found | None, effect: float) -> Penalty | None:
    if (ball := ball_of(part)) is None:
        return None
    radius, v = tensor(ball.radius, part.v.real), part.node if found is None else found.subgradient
    if v is None:
        return None
    weight, sizes = float(radius.mean()), length(v, ball.dims) if ball.dims else v.abs()
    radius = enlarged(radius, v.shape) if ball.coarse else radius
    reached = sizes > 0 if found is None else sizes >= (1 - 1e-3) * radius
    return Penalty(weight, int(reached.count_nonzero()) / reached.numel(), effect)


def typical(steps: Steps, like: Tensor) -> list[float]:
    """Geometric means over the samples and the rows."""
    values = (steps.alpha, steps.gamma, steps.relaxation, *steps.eta)
    tensors = (tensor(v, like.real) for v in values)
    return [float(v if v.numel() == 1 else v.log().mean().exp()) for v in tensors]
