"""Checks a user's problem, scheme and start."""

import torch
from torch import Tensor, nn

from .. import prox
from .._support.checks import tracing, warn
from .._support.terms import all_parts
from .._support.torch_internals import calling_modules
from ..prox.data_term import DataTerm, without_missing
from ..schemes import Scheme
from .placement import fitting_scheme
from .problem import Problem, terms_of

SPANNING = (prox.Simplex, prox.L1Ball, prox.L2Ball, prox.L2Norm, prox.HalfSpace)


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


def filled_start(problem: object, x0: Tensor) -> Tensor:
    """With 0 for the NaNs that a data term's weights mark as missing, so that data can be x0."""
    for term in terms_of(problem) if isinstance(problem, Problem) else ():
        if isinstance(term, DataTerm) and term.operator is None and term.strength is not None:
            weight = term.strength.current()
            if isinstance(weight, Tensor) and weight.ndim and x0.ndim > 1:
                x0 = torch.as_tensor(without_missing(x0, term.strength(x0)))
    return x0


def check_batch(problem: Problem, x0: Tensor) -> None:
    """A vector is a batch of numbers, on which a term that spans a sample makes no sense."""
    if x0.ndim == 1 and x0.shape[0] > 1:
        for term in terms_of(problem):
            if any(isinstance(part, SPANNING) for part in all_parts(term)):
                raise ValueError(
                    f"x0 needs a batch axis, or {type(term).__name__} would act on each of its "
                    "entries alone; add one with x0[None], and likewise to the data."
                )


def warn_if_untrained(problem: object) -> None:
    """Warn if a module that is being called keeps the problem, but not all its parameters."""
    if tracing() or not isinstance(problem, Problem) or not torch.is_grad_enabled():
        return
    for owner in calling_modules():
        if any(_holds(value, problem) for value in vars(owner).values()):
            known = {id(v) for module in calling_modules() for v in module.parameters()}
            for term in terms_of(problem):
                own = term.parameters() if isinstance(term, nn.Module) else ()
                if any(v.requires_grad and id(v) not in known for v in own):
                    return warn(
                        f"{type(owner).__name__} keeps a Problem, which is no module, so its "
                        f"{type(term).__name__} is missing from parameters() and state_dict(), and "
                        "will not train or be saved. Make that term an attribute of the module too."
                    )


def _holds(value: object, problem: Problem) -> bool:
    return value is problem or (
        isinstance(value, list | tuple) and any(v is problem for v in value)
    )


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
