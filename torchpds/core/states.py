"""Algorithm 1 on the paper's vectors z and w, as users, `solve` and the agents hold them."""

from collections.abc import Callable
from typing import NamedTuple, cast

from torch import Tensor

from .._support.checks import Scalar, floating
from .._support.tensors import Result, full_precision, matched, per_sample, tensor, widened
from ..schemes import Scheme
from .iteration import Iteration, PaperDual, Position, position_of
from .problem import Problem
from .steps import Steps, shape_steps
from .unrolling import Stage, moved
from .validation import check_problem, check_start


class State(NamedTuple):
    """The vectors z and w, with the γ and η that they belong to, if those are known.

    After a preconditioned layer, γ is 1 for each sample, and each ηₖ has the shape of wₖ. Any run
    can start from either kind of state.
    """

    z: tuple[Tensor, ...]
    w: tuple[Tensor, ...]
    gamma: Scalar | None = None
    eta: tuple[Scalar, ...] | None = None


class Iterate(NamedTuple):
    """What one iteration computes: the xᵢ, the yₖ, the next state, and the duals ηₖLₖ(Kx)ₖ − wₖ."""

    nodes: tuple[Tensor, ...]
    y: tuple[Tensor, ...]
    state: State
    duals: tuple[Tensor, ...]


class Informed(State):
    """A state that knows more than its vectors, until it is copied or pickled."""

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return State, tuple(self)

    def __repr__(self) -> str:
        return repr(State(*self))


class _Placed(Informed):
    """It knows its problem, so that its duals can carry across to another one."""

    problem: Problem


def placed(state: State, problem: Problem) -> State:
    result = _Placed(*state)
    result.problem = problem
    return result


def start(problem: Problem, scheme: Scheme, steps: Steps, x0: Tensor) -> State:
    """The state that stands for the point x0 with zero duals, from which a layer starts."""
    check_problem(problem, scheme)

    def run(x0: Tensor) -> State:
        check_start(x0)
        shaped = shape_steps(steps, len(problem.composites), x0)
        return placed(state_at(problem, scheme, shaped, x0), problem)

    return full_precision(run, x0, "x0")


def step(problem: Problem, scheme: Scheme, steps: Steps, state: State) -> Iterate:
    """One iteration of Algorithm 1, as a pure function.

    It takes the steps and the state as they are: it does not check the steps against the
    admissible range, and does not relocate, so call `relocate` first whenever the steps or the
    problem change. Half-precision states continue in float32.
    """
    last = _on_checked(iterate_from, problem, scheme, steps, state)
    return last._replace(state=placed(last.state, problem))


def relocate(problem: Problem, scheme: Scheme, steps: Steps, state: State) -> State:
    """Move a state to the steps and the problem of the next iteration, as a layer does.

    The point and the duals that the state stands for stay as they are. A state from `start`,
    `step`, `relocate` or `run(detach=False)` knows its own problem, so its duals also carry across
    a changed linear operator. Any other is taken to belong to `problem`.
    """
    return placed(_on_checked(relocated, problem, scheme, steps, state), problem)


def _on_checked(
    function: Callable[..., Result], problem: Problem, scheme: Scheme, steps: Steps, state: State
) -> Result:
    check_problem(problem, scheme)
    if has_row_steps(state):
        like = widened(state.z[0])
        shaped = shape_steps(steps, len(problem.composites), like)
        state = _with_one_step_each(Stage(scheme, problem, shaped), state, like)
    _check_counts(problem, scheme, state)
    z, w = (tuple(widened(floating(v, "state", True)) for v in part) for part in (state.z, state.w))
    wide = placed(State(z, w, state.gamma, state.eta), _problem_of(state, problem))

    def run(like: Tensor) -> Result:
        return function(problem, scheme, shape_steps(steps, len(problem.composites), like), wide)

    return full_precision(run, z[0], "state")


def state_at(problem: Problem, scheme: Scheme, steps: Steps, x: Tensor) -> State:
    """`start`, on arguments that have been checked."""
    images = (L(x) for _, L in problem.composites)
    w = tuple(per_sample(eta, Lx) * Lx for eta, Lx in zip(steps.eta, images))
    return State(tuple(c * x for c in scheme.rows.c), w, steps.gamma, steps.eta)


def iterate_from(problem: Problem, scheme: Scheme, steps: Steps, state: State) -> Iterate:
    """`step`, on arguments that have been checked."""
    return advanced(Stage(scheme, problem, steps), state)


def advanced(stage: Stage, state: State, output: bool = True) -> Iterate:
    last = stage.iterate(position_of(stage.problem, stage.steps, *state[:2]), output)
    steps_taken = (cast(PaperDual, dual).last for dual in last.after.duals)
    y = tuple(each.y for each in steps_taken if each is not None)
    result = as_iterate(last)
    return Iterate(result.nodes, y, _with_spare(result.state, state), result.duals)


def relocated(problem: Problem, scheme: Scheme, steps: Steps, state: State) -> State:
    """`relocate`, on arguments that have been checked."""
    return state_of(_moved(Stage(scheme, problem, steps), state, state.z[0], False))


def restepped(stage: Stage, state: State) -> State:
    """Likewise for a state of our own, which has the stage's problem and names its steps."""
    assert state.gamma is not None
    position = position_of(stage.problem, Steps(state.gamma, state.eta, 0, 0), *state[:2])
    return state_of(moved(position, None, stage, False))


def resumed(stage: Stage, x0: Tensor, state: State, fuse: bool = False) -> Position:
    """The position for this stage that a user's state stands for."""
    if has_row_steps(state):
        state = _with_one_step_each(stage, state, x0)
    _check_counts(stage.problem, stage.scheme, state)
    fresh = state_at(stage.problem, stage.scheme, stage.steps, x0.detach())
    for given, needed in [*zip(state.z, fresh.z), *zip(state.w, fresh.w)]:
        check_shape(given, needed)
    return _moved(stage, state, x0, fuse)


def has_row_steps(state: object) -> bool:
    """Whether it is a preconditioned layer's. Any other run gives γ all the axes of x, or none."""
    if not isinstance(state, State) or len(state.z) != 1 or getattr(state.z[0], "ndim", 0) < 2:
        return False
    if not isinstance(state.gamma, Tensor) or state.gamma.ndim != 1:
        return False
    shapes = [getattr(eta, "shape", None) for eta in state.eta or ()]
    return isinstance(state.eta, tuple) and shapes == [w.shape for w in state.w]


def row_duals(state: State, problem: Problem, like: Tensor) -> list[Tensor]:
    """Those of such a state's composites that fit the problem's, up to the first that does not."""
    check_shape(state.z[0], like)
    x, duals = matched(state.z[0], like), []
    for (_, L), eta, w in zip(_problem_of(state, problem).composites, state.eta or (), state.w):
        if (image := L(x)).shape != w.shape:
            break
        duals.append(tensor(eta, like) * image - matched(w, like))
    return duals


def check_shape(given: Tensor, needed: Tensor) -> None:
    if given.shape != needed.shape:
        raise ValueError(
            f"state holds shape {tuple(given.shape)} where x0 calls for "
            f"{tuple(needed.shape)}; pass a state from a batch of the same shape, or None."
        )


def _with_one_step_each(stage: Stage, state: State, like: Tensor) -> State:
    """A preconditioned run's point and its composites' duals, under the stage's steps."""
    (scheme, problem, steps), duals = stage[:3], row_duals(state, stage.problem, like)
    fresh = state_at(problem, scheme, steps, matched(state.z[0], like))
    w = [w - s if w.shape == s.shape else w for w, s in zip(fresh.w, duals)]
    return fresh._replace(w=(*w, *fresh.w[len(w) :]))


def state_of(position: Position) -> State:
    w = tuple(dual.w() for dual in position.duals)
    return State(position.z, w, position.steps.gamma, position.steps.eta)


def as_iterate(last: Iteration) -> Iterate:
    """Without the yₖ, which a fused dual never forms."""
    duals = tuple(dual.estimate() for dual in last.after.duals)
    return Iterate(last.nodes, (), state_of(last.after), duals)


def _with_spare(state: State, given: State) -> State:
    """A state may have a w for each place of the scheme, and those of empty places stay."""
    return State(state.z, (*state.w, *given.w[len(state.w) :]), state.gamma, state.eta)


def _moved(stage: Stage, state: State, like: Tensor, fuse: bool) -> Position:
    """A state that names no steps is taken to belong to the stage's."""
    problem = _problem_of(state, stage.problem)
    gamma = stage.steps.gamma if state.gamma is None else state.gamma
    eta = stage.steps.eta if state.eta is None else state.eta
    steps = shape_steps(Steps(gamma, eta, 0, 0), len(problem.composites), like)
    z, w = (tuple(matched(v, like) for v in part) for part in (state.z, state.w))
    return moved(position_of(problem, steps, z, w), problem, stage, fuse)


def _problem_of(state: State, default: Problem) -> Problem:
    return state.problem if isinstance(state, _Placed) else default


def _check_counts(problem: Problem, scheme: Scheme, state: State) -> None:
    if not isinstance(state, State):
        raise TypeError(f"state must be a State, such as solution.state, not {type(state)}.")
    m, r = len(scheme.rows.c), len(problem.composites)
    if len(state.z) != m or not r <= len(state.w) <= scheme.composites:
        raise ValueError(
            f"state has {len(state.z)} z and {len(state.w)} w, but this problem on {scheme.name} "
            f"needs {m} and {r}; pass a state from the same problem and scheme."
        )
