"""Checks a user's problem, scheme and start."""

from torch import Tensor

from ..schemes import Scheme
from .placement import fitting_scheme
from .problem import Problem


def check_type(problem: object) -> Problem:
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a torchpds.Problem, not {type(problem).__name__}.")
    return problem


def check_problem(problem: Problem, scheme: Scheme) -> None:
    check_type(problem)
    check_scheme(scheme)
    for name, terms, places in [
        ("resolvents", problem.resolvents, scheme.nodes),
        ("composites", problem.composites, scheme.composites),
        ("fields", problem.fields, scheme.fields),
    ]:
        if len(terms) > places:
            raise ValueError(
                f"The problem has {len(terms)} {name}, but {scheme.name} has places for "
                f"{places}; use schemes.{fitting_scheme(problem)}, or give no scheme."
            )
    if not scheme.reflects and not all(field.cocoercive for field in problem.fields):
        raise ValueError(
            f"A field is not cocoercive, and {scheme.name} has Q = 0, so it may diverge; use "
            f"schemes.{fitting_scheme(problem)}, or give no scheme."
        )


def check_successor(problem: Problem, previous: Problem) -> None:
    if len(problem.composites) != len(previous.composites):
        raise ValueError(
            f"A problem with {len(problem.composites)} composites follows one with "
            f"{len(previous.composites)}, so the duals cannot carry across; keep each composite "
            "in its place, with a weight of 0 where it should not act."
        )


def check_scheme(scheme: Scheme) -> None:
    if not isinstance(scheme, Scheme):
        raise TypeError(f"scheme must be a Scheme, such as schemes.complete(2), not {scheme!r}.")


def check_start(x0: Tensor) -> None:
    if x0.ndim == 0:
        raise ValueError("x0 needs a batch axis; add one with x0[None].")


def check_result(x: Tensor, x0: Tensor) -> None:
    if x.shape != x0.shape:
        raise ValueError(
            f"x0 has shape {tuple(x0.shape)}, but the problem's operators return "
            f"{tuple(x.shape)}; start from an x0 of that shape."
        )
    if x.is_complex() != x0.is_complex():
        raise TypeError(
            f"x0 is {x0.dtype}, but the problem's operators return {x.dtype}; for a complex "
            "unknown, start from a complex x0."
        )
