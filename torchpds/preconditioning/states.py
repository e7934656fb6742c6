"""What a preconditioned run hands to the next, and how it starts from any run's state."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from .._support.checks import Scalar
from .._support.tensors import per_sample, tensor, widened
from ..core.iteration import DualSteps, PaperDual, Position, relocate
from ..core.states import Informed, State, check_shape, has_row_steps, row_duals, state_at, state_of
from ..core.steps import Steps
from ..core.unrolling import Stage
from ..linear.base import adjoint_at
from .rule import Composite, Seen
from .system import RowSteps, Shares, System

IDLE = 1e-12  # an imported step below this share of its start was an idle row's
# A step that has grown further would cost w its digits, and would suit no other problem.
FURTHEST = 30.0  # times the first step, for a row with one of its own


def exported(stage: Stage, position: Position) -> State:
    """The state that a user gets, from any stage."""
    if not isinstance(memory := stage.memory, RowSteps):
        return state_of(position)
    steps = tuple(map(_tamed, memory.steps, memory.first, memory.system.composites))
    moved = relocate(stage.problem, stage.scheme, position, stage.steps._replace(eta=steps))
    z, w, *_ = state_of(moved)
    eta = tuple(own.expand(w_k.shape) for own, w_k in zip(steps, w))
    return State(z, w, z[0].real.new_ones(z[0].shape[0]), eta)


class Translated(Informed):
    """A state on a scheme, which knows the one that it was made from."""

    with_row_steps: State


def state_on(target: Stage, system: System, x: Tensor, duals: Sequence[Tensor]) -> State:
    """The fixed point of a stage of the user's own problem, from a solution and all its duals."""
    (scheme, problem, steps), pairs = target[:3], system.problem.composites
    pulls = [adjoint_at(L, s, x) for (_, L), s in zip(pairs, duals)]
    fields = [C(x) for C in problem.fields]
    own = [
        torch.zeros_like(x) if at is None else pulls[at] if isinstance(at, int) else at(x)
        for at in system.origins
    ]
    terms = [*own, *pulls[: system.given], *fields]
    if system.problem.resolvents:  # the one on the node balances all the rest
        terms[len(own) - 1] = -sum(terms[1:], terms[0])
    places = np.eye(scheme.nodes)[:, scheme.nodes - len(own) :]
    shares = np.hstack([places, scheme.H[:, : system.given], scheme.P[:, : len(fields)]])
    fresh = state_at(problem, scheme, steps, x)
    z = (
        z_j + steps.gamma * sum(float(share) * term for share, term in zip(row, terms))
        for z_j, row in zip(fresh.z, np.linalg.pinv(scheme.M) @ shares)
    )
    return fresh._replace(z=tuple(z), w=tuple(w - s for w, s in zip(fresh.w, duals)))


def _tamed(steps: Tensor, first: Tensor, composite: Composite) -> Tensor:
    return steps.clamp(first / FURTHEST, first * FURTHEST) if composite.is_exact else steps


def imported(
    memory: RowSteps, state: State, other: Callable[[], Position]
) -> tuple[RowSteps, list[Tensor]]:
    """With the state's point and steps, and the duals there. `other` reads any other kind."""
    system, x = memory.system, memory.x
    state = state.with_row_steps if isinstance(state, Translated) else state
    if has_row_steps(state):
        duals, steps = row_duals(state, system.problem, x), list(memory.steps)
        for k, (each, dual, eta) in enumerate(zip(system.composites, duals, state.eta or ())):
            check_shape(dual, each.image)
            own = each.working(each.fitted(tensor(eta, x)))  # a row may be idle, or have been so
            steps[k] = torch.where(own < IDLE * steps[k], steps[k], own)
        x, memory = tensor(state.z[0], x), memory._replace(steps=tuple(steps))
    else:
        position = other()
        assert position.first is not None
        x, duals = position.first, [dual.value() for dual in position.duals[: system.given]]
    duals = _completed(system, x, duals[: len(system.composites)])
    seen = [Seen(L(x), s) for (_, L), s in zip(system.problem.composites, duals)]
    return memory._replace(x=x, seen=seen), duals


def _completed(system: System, x: Tensor, known: Sequence[Tensor]) -> list[Tensor]:
    """With the least duals of the other composites that balance the forces at x."""
    pairs, first = system.problem.composites, system.first_steps()
    if len(known) == len(pairs):
        return list(known)
    forces = [adjoint_at(L, s, x) for (_, L), s in zip(pairs, known)]
    force = sum([*forces, *(C(x) for C in system.problem.fields)], torch.zeros_like(x))
    bare = system._replace(table=None, diagonal=0 * system.ridge, room=1)
    stage = bare.stage(
        [own * (k >= len(known)) for k, own in enumerate(first)], Shares(load=1.0), False
    )
    move = stage.steps.gamma * (force if stage.inverse is None else stage.inverse(force))
    others = zip(pairs[len(known) :], first[len(known) :])
    return [*known, *(-own * L(move) for (_, L), own in others)]


def position_at(
    stage: Stage, x: Tensor, duals: Sequence[Tensor], images: Sequence[Tensor] | None = None
) -> Position:
    """`images` are the Lx, if they are known."""
    pairs, (_, etas, relaxation, _) = stage.problem.composites, stage.steps
    images = [L(x) for _, L in pairs] if images is None else images
    own = tuple(
        PaperDual(B, L, DualSteps.of(eta, relaxation, s), s, x, image)
        for (B, L), eta, s, image in zip(pairs, etas, duals, images)
    )
    return Position(tuple(c * x for c in stage.scheme.rows.c), own, stage.steps)


def summarised(steps: Steps, like: Tensor) -> Steps:
    """With one value for each sample: the geometric mean of those that differ by row."""

    def by_row(value: Tensor) -> bool:
        return value.ndim > 1 and value.numel() > value.shape[0]

    if isinstance(steps.gamma, Tensor) and not any(map(by_row, (steps.gamma, *steps.eta))):
        return steps

    def mean(value: Scalar) -> Tensor:
        value = tensor(value, widened(like))
        if not by_row(value):
            return value
        return per_sample(value.log().flatten(1).mean(1).exp(), like)

    return Steps(mean(steps.gamma), tuple(map(mean, steps.eta)), *map(mean, steps[2:]))
