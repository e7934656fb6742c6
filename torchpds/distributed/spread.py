"""Vectors whose terms lie on several ranks.

Every rank runs the whole of `iteration.iterate` on these. Arithmetic only writes a sum down.
Numbers move when an operator needs its argument, and only the operator's rank computes.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from .._support.checks import Scalar
from .._support.tensors import per_sample
from .network import Network
from .wire import Wire


@dataclass(eq=False)
class Held:
    """One vector, the ranks that have a copy, and this rank's copy if it is among them."""

    ranks: set[int]
    tensor: Tensor | None


class Term(NamedTuple):
    vector: Held
    factors: tuple[Scalar, ...] = ()


class Spread:
    """A linear combination of held vectors. With no terms it is zero."""

    ndim = 1  # so that a step for each sample arrives as a flat tensor

    def __init__(self, terms: Iterable[Term] = ()) -> None:
        self.terms = tuple(terms)

    @staticmethod
    def at(rank: int, tensor: Tensor | None) -> "Spread":
        return Spread([Term(Held({rank}, tensor))])

    def __rmul__(self, factor: Scalar) -> "Spread":
        return Spread(Term(vector, (*factors, factor)) for vector, factors in self.terms)

    def __truediv__(self, divisor: Scalar) -> "Spread":
        return (1 / divisor) * self

    def __neg__(self) -> "Spread":
        return -1.0 * self

    def __add__(self, other: "Spread") -> "Spread":
        return Spread(self.terms + other.terms)

    def addcmul(self, step: Tensor, other: "Spread", value: float = 1.0) -> "Spread":
        return self.add(other.__rmul__(step), value)

    def __sub__(self, other: "Spread") -> "Spread":
        return self.add(other, -1.0)

    def add(self, other: "Spread", alpha: float = 1.0) -> "Spread":
        return self + (other if alpha == 1 else alpha * other)


def collect(value: Spread, target: int, network: Network, wire: Wire) -> Tensor | None:
    """The value on the target rank, and None on the others.

    Terms travel inward along shortest paths, and each rank sends at most one message: the sum of
    what it has. A lone vector travels as it is, so that its readers keep it for later sums.
    """
    route = network.route(target)
    order = list(route)
    waiting: dict[int, list[Term]] = {}
    for term in value.terms:
        waiting.setdefault(min(term.vector.ranks, key=order.index), []).append(term)
    for rank in reversed(order[1:]):
        if rank not in waiting:
            continue
        terms, peer = waiting[rank], route[rank]
        if len({term.vector for term in terms}) > 1:
            terms = list(Spread.at(rank, _sum(terms) if rank == wire.rank else None).terms)
        vector = terms[0].vector
        if rank == wire.rank and vector.tensor is not None:
            wire.send(vector.tensor, peer)
        elif peer == wire.rank:
            vector.tensor = wire.receive(rank)
        vector.ranks.add(peer)
        waiting.setdefault(peer, []).extend(terms)
    return _sum(waiting.get(target, [])) if target == wire.rank else None


def _sum(terms: list[Term]) -> Tensor | None:
    total = None
    for vector, factors in terms:
        part = vector.tensor
        assert part is not None
        scale: Scalar = 1.0
        for factor in factors:
            scale = per_sample(factor, part) * scale
        part = scale * part if factors else part
        total = part if total is None else total + part
    return total
