"""Where `solve` starts, and with which steps."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..core.iteration import Position
from ..core.plans import Source, with_first_step
from ..core.problem import Problem
from ..core.states import State, state_of
from ..core.steps import Steps, check, shape_steps
from ..core.unrolling import Stage
from ..preconditioning.forms import Form
from ..preconditioning.states import imported, position_at
from ..preconditioning.system import RowSteps, system_of
from ..schemes import Scheme
from .implicit import Accuracy
from .tuning import BalanceTuner, RowTuner, Tuner


class Start(NamedTuple):
    """Where the search takes over, after so many iterations."""

    stage: Stage
    state: State
    tuner: Tuner | None
    iterations: int = 0


@torch.no_grad()
def on_scheme(
    problem: Problem, x: Tensor, state: State | None, scheme: Scheme, steps: Steps | None
) -> Start:
    """With the given steps, or else balanced ones."""
    if steps is None:
        tuner = BalanceTuner(scheme, problem, x, state)
        return Start(tuner.stage, state_of(_position(tuner.stage, x, state)), tuner)
    stage = Stage(scheme, problem, shape_steps(steps, len(problem.composites), x))
    check(scheme, stage.steps, *problem.constants(x), x)
    return Start(stage, state_of(_position(stage, x, state)), None)


def preconditioned(
    problem: Problem, x: Tensor, state: State | None, scheme: Scheme, form: Form, goal: Accuracy
) -> Start:
    """A `state` of the other kind is read as one on the scheme."""
    system = system_of(problem, form, x)  # with gradients, for the terms that it builds

    def read() -> Position:
        return _position(BalanceTuner(scheme, problem, x, state).stage, x, state)

    with torch.no_grad():
        memory = RowSteps.starting(system, x)
        if state is None:
            tuner = RowTuner(memory, goal.tol)
            position = with_first_step(_position(tuner.stage, x, None), x)
        else:
            memory, duals = imported(memory, state, read)
            tuner = RowTuner(memory, goal.tol)
            position = position_at(tuner.stage, memory.x, duals)
        position, spent = tuner.approach(position, goal.max_iterations)
        return Start(tuner.stage, state_of(position), tuner, spent)


def _position(stage: Stage, x: Tensor, state: State | None) -> Position:
    return Source(stage.problem, 1, x, state).position(stage, False)
