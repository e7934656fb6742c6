"""Checks a user's problem and state, and runs iterations on them."""

import math
from collections.abc import Sequence

from torch import Tensor
from torch.utils.checkpoint import checkpoint

from ._checks import floating, full_precision, widened
from ._torch_internals import in_func_transform
from .iteration import Iterate, State, iterate, relocate, start
from .problem import Problem
from .schemes import Scheme
from .steps import Steps, shape_steps


def step(problem: Problem, scheme: Scheme, steps: Steps, state: State) -> Iterate:
    """One iteration of Algorithm 1, as a pure function.

    It takes the steps and the state as they are: it does not check the steps against the
    admissible range, and does not relocate. Half-precision states continue in float32.
    """
    check_problem(problem, scheme)
    _check_counts(problem, scheme, state)
    state = State(
        *(tuple(widened(floating(v, "state")) for v in part) for part in (state.z, state.w))
    )

    def run(like: Tensor) -> Iterate:
        return iterate(problem, scheme, shape_steps(steps, len(problem.composites), like), state)

    result: Iterate = full_precision(run, state.z[0], "state")
    return result


def check_problem(problem: Problem, scheme: Scheme) -> None:
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a torchpds.Problem, not {type(problem).__name__}.")
    check_scheme(scheme)
    for name, terms, places in [
        ("resolvents", problem.resolvents, scheme.nodes),
        ("composites", problem.composites, scheme.composites),
        ("fields", problem.fields, scheme.fields),
    ]:
        if len(terms) > places:
            raise ValueError(
                f"The problem has {len(terms)} {name}, but {scheme.name} has places for "
                f"{places}; use a larger scheme."
            )
    if not scheme._reflects and not all(field.cocoercive for field in problem.fields):
        raise ValueError(
            f"A field is not cocoercive, and {scheme.name} has Q = 0, so it may diverge; use "
            "schemes.ring(n, composites, fields, cocoercive=False), or matrices with Q ≠ 0."
        )


def check_scheme(scheme: Scheme) -> None:
    if not isinstance(scheme, Scheme):
        raise TypeError(f"scheme must be a Scheme, such as schemes.complete(2), not {scheme!r}.")


def check_start(x0: Tensor) -> None:
    if x0.ndim == 0:
        raise ValueError("x0 needs a batch axis; add one with x0[None].")


def _check_counts(problem: Problem, scheme: Scheme, state: State) -> None:
    if not isinstance(state, State):
        raise TypeError(f"state must be a State, such as solution.state, not {type(state)}.")
    m, r = len(scheme._rows.c), len(problem.composites)
    if len(state.z) != m or not r <= len(state.w) <= scheme.composites:
        raise ValueError(
            f"state has {len(state.z)} z and {len(state.w)} w, but this problem on {scheme.name} "
            f"needs {m} and {r}; pass a state from the same problem and scheme."
        )


def initial_state(
    problem: Problem, scheme: Scheme, steps: Steps, x0: Tensor, state: State | None
) -> State:
    """The state for `steps`: from x0, or relocated from a user's."""
    fresh = start(problem, scheme, steps, x0)
    if state is None:
        return fresh
    _check_counts(problem, scheme, state)
    for given, needed in [*zip(state.z, fresh.z), *zip(state.w, fresh.w)]:
        if given.shape != needed.shape:
            raise ValueError(
                f"state holds shape {tuple(given.shape)} where x0 calls for "
                f"{tuple(needed.shape)}; pass a state from a batch of the same shape, or None."
            )
    gamma = steps.gamma if state.gamma is None else state.gamma
    eta = steps.eta if state.eta is None else state.eta
    old = shape_steps(Steps(gamma, eta, 0, 0), len(fresh.w), x0)
    z, w = tuple(v.to(x0) for v in state.z), tuple(v.to(x0) for v in state.w[: len(fresh.w)])
    return relocate(problem, scheme, steps, State(z, w, old.gamma, old.eta))


def unroll(problem: Problem, scheme: Scheme, schedule: Sequence[Steps], state: State) -> Iterate:
    """One iteration for each entry of the schedule, relocating wherever the steps change."""
    for steps in schedule:
        if steps.eta is not state.eta or steps.gamma is not state.gamma:
            state = relocate(problem, scheme, steps, state)
        last = iterate(problem, scheme, steps, state)
        state = last.state
    return last


def unroll_checkpointed(
    problem: Problem, scheme: Scheme, schedule: Sequence[Steps], state: State
) -> Iterate:
    """Like `unroll`, but it keeps about √K states and recomputes the rest in the backward pass."""
    if in_func_transform():  # which forbid checkpoints
        return unroll(problem, scheme, schedule, state)
    span = math.ceil(math.sqrt(len(schedule)))
    for first in range(0, len(schedule), span):
        part = schedule[first : first + span]
        last: Iterate = checkpoint(unroll, problem, scheme, part, state, use_reentrant=False)
        state = last.state
    return last
