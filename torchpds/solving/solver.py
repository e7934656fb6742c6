"""Solves a problem to a tolerance."""

import contextlib
import warnings
from collections import Counter
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from .._support.checks import (
    ConvergenceWarning,
    count,
    first_failure,
    nonnegative,
    refuse_tracing,
    transformed,
)
from .._support.tensors import float64_device, full_precision, in_float64, matched, real_dtype
from .._support.terms import keeps_precision
from .._support.torch_internals import has_values
from ..core.iteration import position_of
from ..core.placement import fitting_scheme
from ..core.problem import Problem, terms_of
from ..core.states import Iterate, State, as_iterate, iterate_from, restepped, state_at
from ..core.steps import Steps
from ..core.validation import (
    check_batch,
    check_problem,
    check_result,
    check_start,
    check_type,
    filled_start,
    warn_if_untrained,
)
from ..linear.estimates import warn_if_adjoint_is_wrong
from ..preconditioning.states import Translated, exported, state_on
from ..preconditioning.system import RowSteps, System
from ..preconditioning.terms import form_for_solve
from ..prox.data_term import DataTerm
from ..schemes import Scheme
from .confirmation import rounds_to_single, unconfirmed
from .implicit import Accuracy, differentiate_at
from .metric import NO_BATCH_AXIS
from .recession import MOST_ITERATIONS, unbounded
from .search import Outcome, Report, Search
from .solution import Solution, diagnosed, make_solution, map_state
from .starting import Start, on_scheme, preconditioned
from .tuning import BalanceTuner, RowTuner, Tuner

COMPLAINTS = {
    "infeasible": "{count} are infeasible, as no point meets all their constraints; loosen them",
    "unbounded": "{count} are unbounded, as their objective falls for ever; add a bound",
    "unconfirmed": "{count} cannot be confirmed in float32, as two starts end {worst:.1e} apart; "
    "unless their solution is not unique, let every term compute in float64",
    "non-finite": "{count} turned non-finite; check their data, and your own operators with verify",
    "max_iterations": "{count} ran out of iterations, with residuals up to {worst:.1e}; raise "
    "max_iterations, let every term compute in float64, or check that there is a solution",
}


def solve(
    problem: Problem,
    x0: Tensor,
    scheme: Scheme | None = None,
    steps: Steps | None = None,
    tol: float = 1e-6,
    max_iterations: int = 100_000,
    state: State | None = None,
    progress: bool | Report = False,
) -> Solution:
    """Iterate from x0, or from `state`, until each sample is solved or shown to have no solution.

    Gradients are implicit, at the fixed point. A sample that is not solved is False in
    `.converged`, has its reason in `.status`, and causes a ConvergenceWarning.

    Args:
        problem: what to solve.
        x0: where to start, with the batch along axis 0. The result has its dtype.
        scheme: by default the smallest complete graph that holds the problem, or a ring if a
            field is not cocoercive. A preconditioned problem runs on two nodes instead.
        steps: with these it runs Algorithm 1 as written. Without, it tunes the steps for each
            sample, accelerates, and works in float64 where it can. It preconditions a dense or
            banded problem that has no scheme, and any whose operators it finds badly scaled.
        tol: the largest residual that counts as converged. The backward pass follows it too.
        max_iterations: the most iterations, forward and again backward.
        state: an earlier `solution.state`, to start from.
        progress: True shows a progress bar. A function is called now and then, with the number of
            iterations so far and each sample's residual.
    """
    refuse_tracing("solve")
    accuracy = Accuracy(float(nonnegative(tol, "tol")), count(max_iterations, "max_iterations"))
    with _reporting(progress, accuracy) as report:
        solution = full_precision(
            _solve, x0, "x0", problem, scheme, steps, state, accuracy, report, x0
        )
    return warn_if_unsolved(solution)


def warn_if_unsolved(solution: Solution) -> Solution:
    if not solution.converged.all():
        counts = Counter(status for status in solution.status if status != "converged")
        worst = solution.residual.nan_to_num(0, 0).max()
        causes = [COMPLAINTS[status].format(count=n, worst=worst) for status, n in counts.items()]
        warnings.warn(
            f"{counts.total()} of {len(solution.x)} samples did not converge in "
            f"{solution.iterations} iterations: {'. '.join(causes)}. "
            + first_failure(solution.converged),
            ConvergenceWarning,
            stacklevel=3,
        )
    return solution


@contextlib.contextmanager
def _reporting(progress: bool | Report, accuracy: Accuracy) -> Iterator[Report | None]:
    if callable(progress) or not progress:
        yield progress or None
        return
    from tqdm import tqdm

    with tqdm(desc="solve", unit=" iterations") as bar:

        def report(iteration: int, residual: Tensor) -> None:
            worst = residual.max() if len(residual) else 0
            bar.set_postfix_str(f"residual {worst:.1e}, tol {accuracy.tol:g}", refresh=False)
            bar.update(iteration - bar.n)

        yield report


def _solve(
    x0: Tensor,
    problem: Problem,
    own: Scheme | None,
    steps: Steps | None,
    state: State | None,
    accuracy: Accuracy,
    report: Report | None,
    given: Tensor,
) -> Solution:
    scheme = fitting_scheme(check_type(problem)) if own is None else own
    check_problem(problem, scheme)
    check_start(x0)
    check_batch(problem, x0)
    warn_if_untrained(problem)
    if not has_values(x0):
        raise ValueError(
            "solve needs values to test convergence, but x0 is a meta or fake tensor; use "
            "UnrolledPDS."
        )
    with torch.no_grad():
        x, form = filled_start(problem, x0.detach()), None
        _check_shapes(problem, scheme, x)
        _check_adjoints(problem, x)
        if steps is None:
            x = in_float64(x, x) if _works_in_float64(problem, scheme, x) else x
            form = form_for_solve(problem, x, own is None)
    if form is None:
        start = on_scheme(problem, x, state, scheme, steps)
    else:
        start = preconditioned(problem, x, state, scheme, form, accuracy)
    declared = all(map(keeps_precision, terms_of(problem)))
    # A user's function may round to its own precision inside.
    eps = torch.finfo(real_dtype(x if declared else x0)).eps
    with torch.no_grad():
        outcome = _searched(problem, x, start, accuracy, eps, report)
        if not declared or real_dtype(x) != torch.float64:
            outcome = _confirmed(outcome, start.tuner, accuracy, eps)
    last, memory = _finish(outcome, accuracy), outcome.stage.memory
    state = map_state(lambda v: matched(v.detach(), x0), last.state)
    if isinstance(memory, RowSteps):
        last, found = _on_users_scheme(last, problem, scheme, memory.system), state
        state = Translated(*map_state(lambda v: matched(v, x0), last.state))
        state.with_row_steps = found
    solution = make_solution(last, outcome.iterations, outcome.residual, accuracy.tol, given)
    solution = solution._replace(state=state)
    return diagnosed(solution, outcome.verdicts) if outcome.verdicts else solution


def _on_users_scheme(last: Iterate, problem: Problem, scheme: Scheme, system: System) -> Iterate:
    """As if the scheme had found it."""
    with torch.no_grad():
        x = last.nodes[-1]
        state = state_on(BalanceTuner(scheme, problem, x, None).stage, system, x, last.duals)
    return Iterate((x,) * scheme.nodes, (), state, last.duals[: system.given])


def _searched(
    problem: Problem, x: Tensor, start: Start, goal: Accuracy, eps: float, report: Report | None
) -> Outcome:
    search, before = Search(start.stage, start.state, start.tuner, goal.tol, eps), start.iterations
    memory = start.stage.memory
    form = memory.system.form if isinstance(memory, RowSteps) else None
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        endless, spent = unbounded(problem, x, form, goal.max_iterations)
    search.rule_out(endless, "unbounded")
    if isinstance(start.tuner, RowTuner) and (doubted := start.tuner.diverging & ~endless).any():
        search.rule_out(_infeasible(problem, x, doubted, goal, eps), "infeasible")
    outcome = search.run(goal.max_iterations, report, before)
    return outcome._replace(iterations=max(spent, outcome.iterations)) if endless.any() else outcome


def _infeasible(problem: Problem, x: Tensor, doubted: Tensor, goal: Accuracy, eps: float) -> Tensor:
    """Diverging duals drive the rows' steps up until rounding hides the drift, so it takes none."""
    stage, state, tuner, _ = on_scheme(problem, x, None, fitting_scheme(problem), None)
    search = Search(stage, state, tuner, goal.tol, eps)
    search.rule_out(~doubted, "skipped")
    verdicts = search.run(min(goal.max_iterations, MOST_ITERATIONS)).verdicts
    return doubted.new_tensor([[verdicts.get(i) == "infeasible"] for i in range(len(x))])


def _confirmed(first: Outcome, tuner: Tuner | None, accuracy: Accuracy, eps: float) -> Outcome:
    """If it computed in float32, run again, and mark the samples whose second run disagrees."""
    claimed = first.residual <= accuracy.tol
    if not claimed.any() or not rounds_to_single(first):
        return first

    def run(state: State) -> Outcome:
        (scheme, problem, _), again = first.stage[:3], tuner
        if isinstance(tuner, BalanceTuner):
            again = BalanceTuner(scheme, problem, state.z[0], state)
        stage = first.stage if again is None else again.stage
        search = Search(stage, restepped(stage, state), again, accuracy.tol, eps)
        search.rule_out(~claimed[:, None], "skipped")
        return search.run(accuracy.max_iterations)

    apart = unconfirmed(first, run, accuracy.tol)
    doubted = claimed & (apart != 0)
    verdicts = first.verdicts | dict.fromkeys(doubted.nonzero()[:, 0].tolist(), "unconfirmed")
    return first._replace(residual=torch.where(doubted, apart, first.residual), verdicts=verdicts)


def _finish(outcome: Outcome, accuracy: Accuracy) -> Iterate:
    """The last iteration, with the gradients of the fixed point."""
    stage = outcome.stage
    with torch.no_grad():
        whole = stage.iterate(position_of(stage.problem, stage.steps, *outcome.state[:2]))
        last = as_iterate(whole)._replace(state=exported(stage, whole.after))
        state = restepped(outcome.early, outcome.state)
    if not torch.is_grad_enabled() and not transformed():
        return last
    early = outcome.early
    answer = early.memory.system.answer if isinstance(early.memory, RowSteps) else None
    if answer is not None and answer.projection is not None:
        early = early._replace(answer=None)  # it leaves a solution and its derivatives as they are
    tracked = as_iterate(differentiate_at(early, state, accuracy))

    def joined(values: tuple[Tensor, ...], others: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
        return tuple(v.detach() + (other - other.detach()) for v, other in zip(values, others))

    nodes, duals = joined(last.nodes, tracked.nodes), joined(last.duals, tracked.duals)
    return last._replace(nodes=nodes, duals=duals)


def _trial(problem: Problem, scheme: Scheme, x: Tensor) -> Tensor:
    steps = Steps(1.0, (1.0,) * len(problem.composites), 0.5, 0.0)
    return iterate_from(problem, scheme, steps, state_at(problem, scheme, steps, x)).nodes[-1]


def _check_shapes(problem: Problem, scheme: Scheme, x0: Tensor) -> None:
    """A vector is a batch of numbers, unless the operators mix its entries."""
    x = _trial(problem, scheme, x0)
    check_result(x, x0)
    if x0.ndim == 1 and len(x0) > 1:
        plain = torch.ones_like(x0)
        maps: list[Callable[[Tensor], Tensor]] = [L for _, L in problem.composites]
        maps += problem.fields
        for operator in maps:
            before, after = operator(plain), operator(torch.cat([plain[:1], 2 * plain[1:]]))
            if before.shape[:1] != x0.shape or (before[0] - after[0]).abs().sum() > 0:
                raise ValueError(NO_BATCH_AXIS)


def _check_adjoints(problem: Problem, x0: Tensor) -> None:
    """With a wrong adjoint the iteration still converges, but to a wrong answer."""
    terms = [*problem.resolvents, *problem.fields]
    inner = [term.operator for term in terms if isinstance(term, DataTerm)]
    for operator in [*inner, *(L for _, L in problem.composites)]:
        if operator is not None:
            warn_if_adjoint_is_wrong(operator, x0)


def _works_in_float64(problem: Problem, scheme: Scheme, x0: Tensor) -> bool:
    """float32 cannot tell a slow direction from rest. A user's own layers may insist on it."""
    if real_dtype(x0) == torch.float64 or float64_device(x0) != x0.device:
        return False
    try:
        _trial(problem, scheme, in_float64(x0, x0))
    except (RuntimeError, TypeError, ValueError, AssertionError):
        return False
    return True
