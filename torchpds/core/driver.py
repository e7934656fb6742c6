"""Checks a user's problem and state, and offers the parts of a loop of one's own."""

from collections.abc import Callable

from torch import Tensor

from .._support.checks import floating
from .._support.tensors import Result, full_precision, matched, widened
from ..schemes import Scheme
from . import iteration
from .iteration import Iterate, State
from .placement import fitting_scheme
from .problem import Problem
from .steps import Steps, shape_steps


class _Placed(State):
    """A state that knows its problem, so that its duals can carry across to another one."""

    problem: Problem

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return State, tuple(self)

    def __repr__(self) -> str:
        return repr(State(*self))


def placed(state: State, problem: Problem) -> State:
    result = _Placed(*state)
    result.problem = problem
    return result


def _problem_of(state: State) -> Problem | None:
    return state.problem if isinstance(state, _Placed) else None


def start(problem: Problem, scheme: Scheme, steps: Steps, x0: Tensor) -> State:
    """The state that stands for the point x0 with zero duals, from which a layer starts."""
    check_problem(problem, scheme)

    def run(x0: Tensor) -> State:
        check_start(x0)
        shaped = shape_steps(steps, len(problem.composites), x0)
        return placed(iteration.start(problem, scheme, shaped, x0), problem)

    return full_precision(run, x0, "x0")


def step(problem: Problem, scheme: Scheme, steps: Steps, state: State) -> Iterate:
    """One iteration of Algorithm 1, as a pure function.

    It takes the steps and the state as they are: it does not check the steps against the
    admissible range, and does not relocate, so call `relocate` first whenever the steps or the
    problem change. Half-precision states continue in float32.
    """
    last = _on_checked(iteration.iterate, problem, scheme, steps, state)
    return last._replace(state=placed(last.state, problem))


def relocate(problem: Problem, scheme: Scheme, steps: Steps, state: State) -> State:
    """Move a state to the steps and the problem of the next iteration, as a layer does.

    The point and the duals that the state stands for stay as they are. A state from `start`,
    `step`, `relocate` or `run(detach=False)` knows its own problem, so its duals also carry across
    a changed linear operator. Any other is taken to belong to `problem`.
    """
    previous = _problem_of(state)

    def move(problem: Problem, scheme: Scheme, steps: Steps, state: State) -> State:
        return _moved(problem, scheme, steps, state, previous, state.z[0])

    return placed(_on_checked(move, problem, scheme, steps, state), problem)


def _on_checked(
    function: Callable[..., Result], problem: Problem, scheme: Scheme, steps: Steps, state: State
) -> Result:
    check_problem(problem, scheme)
    _check_counts(problem, scheme, state)
    z, w = (tuple(widened(floating(v, "state", True)) for v in part) for part in (state.z, state.w))

    def run(like: Tensor) -> Result:
        shaped = shape_steps(steps, len(problem.composites), like)
        return function(problem, scheme, shaped, State(z, w, state.gamma, state.eta))

    return full_precision(run, z[0], "state")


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


def _check_counts(problem: Problem, scheme: Scheme, state: State) -> None:
    if not isinstance(state, State):
        raise TypeError(f"state must be a State, such as solution.state, not {type(state)}.")
    m, r = len(scheme.rows.c), len(problem.composites)
    if len(state.z) != m or not r <= len(state.w) <= scheme.composites:
        raise ValueError(
            f"state has {len(state.z)} z and {len(state.w)} w, but this problem on {scheme.name} "
            f"needs {m} and {r}; pass a state from the same problem and scheme."
        )


def initial_state(
    problem: Problem,
    scheme: Scheme,
    steps: Steps,
    x0: Tensor,
    state: State | None,
    fuse: bool = False,
) -> State:
    """The state for `steps`: from x0, or relocated from a user's."""
    fresh = iteration.start(problem, scheme, steps, x0, fuse and state is None)
    if state is None:
        return fresh
    _check_counts(problem, scheme, state)
    for given, needed in [*zip(state.z, fresh.z), *zip(state.w, fresh.w)]:
        if given.shape != needed.shape:
            raise ValueError(
                f"state holds shape {tuple(given.shape)} where x0 calls for "
                f"{tuple(needed.shape)}; pass a state from a batch of the same shape, or None."
            )
    return _moved(problem, scheme, steps, state, _problem_of(state), x0)


def _moved(
    problem: Problem,
    scheme: Scheme,
    steps: Steps,
    state: State,
    previous: Problem | None,
    like: Tensor,
) -> State:
    """A user's state, relocated. One that names no steps is taken to belong to `steps`."""
    if previous is not None:
        check_successor(problem, previous)
    gamma = steps.gamma if state.gamma is None else state.gamma
    eta = steps.eta if state.eta is None else state.eta
    old = shape_steps(Steps(gamma, eta, 0, 0), len(problem.composites), like)
    z, w = (tuple(matched(v, like) for v in part) for part in (state.z, state.w))
    return iteration.relocate(problem, scheme, steps, State(z, w, old.gamma, old.eta), previous)[0]
