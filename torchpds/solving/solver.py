"""Solves a problem to a tolerance."""

import warnings

import torch
from torch import Tensor

from .. import schemes
from .._checks import count, nonnegative
from .._tensors import full_precision
from .._torch_internals import has_values
from ..driver import check_problem, check_start, initial_state
from ..iteration import Iterate, State, iterate, relocate
from ..problem import Problem
from ..schemes import Scheme
from ..steps import Steps, check, shape_steps
from .anderson import Anderson
from .implicit import ConvergenceWarning, differentiate_at, refuse_tracing
from .solution import Metric, Solution, length, make_solution, residual
from .tuning import REVIEWS, Tuner


def solve(
    problem: Problem,
    x0: Tensor,
    scheme: Scheme | None = None,
    steps: Steps | None = None,
    tol: float = 1e-6,
    max_iterations: int = 100_000,
    state: State | None = None,
) -> Solution:
    """Iterate from x0, or from `state`, until each sample's residual is within `tol`.

    With no `scheme` it takes the smallest complete graph that holds the problem, or a ring if a
    field is not cocoercive. With no `steps` it tunes them for each sample, and accelerates; with
    `steps` it runs Algorithm 1 as written. Gradients are implicit, at the fixed point.

    A sample that does not converge, or turns non-finite, is False in `.converged`, and causes a
    ConvergenceWarning.
    """
    refuse_tracing("solve")
    tol, limit = float(nonnegative(tol, "tol")), count(max_iterations, "max_iterations")
    if scheme is None and isinstance(problem, Problem):
        scheme = _fitting_scheme(problem)
    last, iterations, gap = full_precision(
        _solve, x0, "x0", problem, scheme, steps, state, tol, limit
    )
    return warn_if_unsolved(make_solution(last, iterations, gap, tol, x0), gap)


def warn_if_unsolved(solution: Solution, gap: Tensor) -> Solution:
    if not solution.converged.all():
        broken, unmet = int((~gap.isfinite()).sum()), int((~solution.converged).sum())
        remedy = (
            f"{broken} turned non-finite; check their data, and the bounds of your own operators"
            if broken
            else f"the worst residual is {gap.max():.1e}; raise max_iterations or tol, or check "
            "that there is a solution"
        )
        message = (
            f"{unmet} of {len(gap)} samples did not converge in {solution.iterations} iterations: "
        )
        warnings.warn(f"{message}{remedy}.", ConvergenceWarning, stacklevel=3)
    return solution


def _fitting_scheme(problem: Problem) -> Scheme:
    n, r, p = len(problem.resolvents), len(problem.composites), len(problem.fields)
    if all(field.cocoercive for field in problem.fields):
        return schemes.complete(max(n, r + 1, p + 1, 2), kappa=1)
    return schemes.ring(max(n, 3), r, p, cocoercive=False)


def _solve(
    x0: Tensor,
    problem: Problem,
    scheme: Scheme,
    steps: Steps | None,
    state: State | None,
    tol: float,
    limit: int,
) -> tuple[Iterate, int, Tensor]:
    check_problem(problem, scheme)
    check_start(x0)
    if not has_values(x0):
        raise ValueError("solve stops on the data, which x0 does not hold; use UnrolledPDS.")
    with torch.no_grad():
        lipschitz, norms = problem.constants(x0)
        tuner = None
        if steps is None:
            tuner = Tuner(scheme, lipschitz, norms, x0, state)
            steps = tuner.steps()
        else:
            steps = shape_steps(steps, len(problem.composites), x0)
            check(scheme, steps, lipschitz, norms, x0)
        state = initial_state(problem, scheme, steps, x0.detach(), state)
        steps, state, iterations, gap = _converge(
            problem, scheme, steps, state, tuner, lipschitz, tol, limit
        )
    finish = differentiate_at if torch.is_grad_enabled() else iterate
    return finish(problem, scheme, steps, state), iterations, gap


def _converge(
    problem: Problem,
    scheme: Scheme,
    steps: Steps,
    state: State,
    tuner: Tuner | None,
    lipschitz: Tensor,
    tol: float,
    limit: int,
) -> tuple[Steps, State, int, Tensor]:
    """The state from which the last iteration started. A finished sample stays where it is."""
    metric = Metric(state)
    point = metric.flatten(state)
    anderson = Anderson(point)
    floor = length(point) * torch.finfo(point.dtype).eps  # for problems whose solution is 0
    for iterations in range(1, limit + 1):
        state = metric.unflatten(point)
        last = iterate(problem, scheme, steps, state)
        image = metric.flatten(last.state)
        gap = residual(length(image - point), length(image) + floor, scheme, steps, lipschitz)
        running = (gap > tol)[:, None] & gap.isfinite()[:, None]
        if iterations == limit or not running.any():
            break
        if tuner is not None:
            image = anderson.propose(point, image)
        point = torch.where(running, image, point)
        if tuner is not None and iterations in REVIEWS:
            changed = tuner.adapt(state, last, running)
            if changed.any():
                steps, accepted = tuner.steps(), torch.where(changed, anderson.image, point)
                state, _ = relocate(problem, scheme, steps, metric.unflatten(accepted))
                metric = Metric(state)
                point = torch.where(changed, metric.flatten(state), point)
                anderson.forget(changed)
    return steps, metric.unflatten(point), iterations, gap
