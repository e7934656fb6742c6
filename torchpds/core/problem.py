"""The inclusion to solve, as data."""

import inspect
from collections.abc import Iterable
from typing import TypeVar

import torch
from torch import Tensor, nn

from .._support.checks import Scalar, nonnegative, tracing, warn
from .._support.tensors import float64_device, in_float64
from .._support.terms import Term, offers
from ..fields.base import FieldLike
from ..linear.base import Operator
from ..linear.physics import is_physics, operator
from ..prox.base import ResolventLike

Item = TypeVar("Item")


class Problem:
    """Find x with 0 ∈ Σᵢ Aᵢx + Σₖ Lₖ* Bₖ Lₖx + Σⱼ Cⱼx, for each sample along axis 0.

    A problem owns no parameters, and is cheap to build inside any `forward`.

    Args:
        resolvents: the Aᵢ, from `torchpds.prox`. The output satisfies the last one exactly.
        composites: pairs (Bₖ, Lₖ), from `torchpds.prox` and `torchpds.linear`.
        fields: the Cⱼ, from `torchpds.fields`.
    """

    def __init__(
        self,
        resolvents: Iterable[ResolventLike] = (),
        composites: Iterable[tuple[ResolventLike, Operator]] = (),
        fields: Iterable[FieldLike] = (),
    ) -> None:
        self.resolvents = _terms(resolvents, "resolvents")
        pairs = _terms(composites, "composites")
        self.fields = _terms(fields, "fields")
        for resolvent in self.resolvents:
            _expect(resolvent, "resolvents", "prox.Resolvent")
        for pair in pairs:
            if not isinstance(pair, tuple | list) or len(pair) != 2:
                raise TypeError(
                    "composites must hold (resolvent, operator) pairs, "
                    "such as [(prox.L1(5.0), linear.Difference())]."
                )
            _expect(pair[0], "composites", "prox.Resolvent")
            if not is_physics(pair[1]):
                _expect(pair[1], "composites", "linear.Function", "adjoint", "norm")
        self.composites = tuple((B, operator(L, "An operator")) for B, L in pairs)
        for field in self.fields:
            _expect(field, "fields", "fields.Field", "lipschitz", "cocoercive")

    def constants(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The ℓⱼ and the ‖Lₖ‖ in float64, each with one row, or one for each sample."""
        return (
            _table([field.lipschitz(x) for field in self.fields], "lipschitz", x),
            _table([L.norm(x) for _, L in self.composites], "norm", x),
        )

    def __repr__(self) -> str:
        return (
            f"Problem(resolvents={list(self.resolvents)}, composites={list(self.composites)}, "
            f"fields={list(self.fields)})"
        )


def terms_of(problem: Problem) -> list[object]:
    pairs = (part for pair in problem.composites for part in pair)
    return [*problem.resolvents, *pairs, *problem.fields]


def _terms(terms: Iterable[Item], name: str) -> tuple[Item, ...]:
    if not isinstance(terms, Iterable):
        raise TypeError(f"{name} must be a list; put brackets round a single term.")
    return tuple(terms)


def _expect(term: object, name: str, wrapper: str, *attributes: str) -> None:
    if not offers(term, *attributes):
        raise TypeError(
            f"{name} cannot hold a {type(term).__name__} in that place; use a class from "
            f"torchpds.{wrapper.split('.')[0]}, or wrap your function in {wrapper}."
        )
    if not attributes and (offers(term, "lipschitz") or offers(term, "adjoint")):
        raise TypeError(
            f"{name} needs a resolvent where it has a {type(term).__name__}; fields go in "
            "fields=, and a linear operator comes second in a composite's pair."
        )
    if not attributes and not isinstance(term, Term) and not tracing() and _is_network(term):
        warn(
            f"{name} holds a bare {type(term).__name__}, which will get the step as its second "
            "argument, where a denoiser expects a noise level, and voids the guarantees. "
            "If you mean it, wrap it: prox.Resolvent(lambda v, step: network(v, noise))."
        )


def _is_network(term: object) -> bool:
    """Whether it is a module whose `forward` does not speak of a step."""
    return isinstance(term, nn.Module) and "step" not in inspect.signature(term.forward).parameters


def _table(bounds: list[Scalar], name: str, x: Tensor) -> Tensor:
    columns = []
    for bound in bounds:
        bound = in_float64(bound if isinstance(bound, Tensor) else nonnegative(bound, name), x)
        if bound.numel() != 1 and bound.numel() != x.shape[0]:
            raise ValueError(
                f"{name} must give one bound, or one for each of the {x.shape[0]} samples, "
                f"not shape {tuple(bound.shape)}."
            )
        columns.append(bound.reshape(-1))
    if not columns:
        return torch.zeros((1, 0), dtype=torch.float64, device=float64_device(x))
    return torch.stack(torch.broadcast_tensors(*columns), dim=-1)
