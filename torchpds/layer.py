"""The unrolled layer."""

from functools import partial
from typing import Any, cast

import torch
from torch import Tensor

from ._support.checks import count, one_of, refuse_tracing, tracing
from ._support.once import one_call
from ._support.tensors import float64_device, full_precision, in_float64, matched
from ._support.terms import keeps_precision
from .core.observers import Observer, excerpted, observer_for
from .core.placement import NODES, nodes_for
from .core.plans import Balanced, Memory, Problems, Scheduled, Source
from .core.problem import Problem, terms_of
from .core.schedule import StepSchedule
from .core.states import State, advanced, as_iterate, placed, state_of
from .core.steps import Steps
from .core.unrolling import CompiledIteration, Plan, Progress, Record, Unroller
from .core.validation import check_result, check_type, filled_start
from .preconditioning.forms import Form
from .preconditioning.fused import fused_output
from .preconditioning.plan import Preconditioned, preconditioned
from .preconditioning.states import exported, summarised
from .preconditioning.system import RowSteps
from .preconditioning.terms import form_for, is_mostly_nodes
from .schemes import Scheme
from .solving.convergence import residual_ahead
from .solving.implicit import FAR, Accuracy, differentiate_at, warn_if_far
from .solving.metric import Metric
from .solving.solution import Solution, make_solution, map_state

TOLERANCE = 1e-6


class UnrolledPDS(StepSchedule):
    """K iterations of Algorithm 1. The layer owns only the steps; the problem is an argument.

    With no scheme, it takes any problem, places each term where it converges fastest, and balances
    the steps for each sample as it runs. It learns a correction to that rule. With a scheme, it
    learns α, and γ, each ηₖ and λ as fractions of their admissible range. Either way, no value of
    its parameters gives a step outside that range, on any problem.

    Wherever a method takes a `problem`, that may be a `Problem`, a list of K of them, or a
    function `(t, x) -> Problem` of the iteration, from 0, and the last iteration's output, at
    first x0. Each iteration's steps are admissible for its own problem.

    Args:
        scheme: the coefficient matrices, from `torchpds.schemes`. By default it chooses them.
        iterations: K. The attribute of that name can be changed later, as can a single call's
            count: fewer stop early, and more run on with the last steps and the last problem.
        per_iteration: learn steps for each iteration, and relocate the state between them.
        gradient: "unrolled" keeps every iteration for the backward pass. "checkpoint" gives the
            same gradients in memory of order √K. "implicit" differentiates the fixed point, in
            memory that is flat in K; a fixed point does not depend on the steps, so they are
            frozen, and K must be large enough to converge.
        steps: fixed steps to use instead, which are checked against the range at each call.
        balance: balance the steps during the first K iterations. By default it does if there is
            no scheme.
        precondition: give each row of the operators a step, and x the inner product that those
            call for, so that the units of rows and unknowns do not matter. By default it does if
            there is no scheme, except on images. Such a layer also puts many resolvents on a
            complete graph. A loaded state dict brings its own choice.
    """

    compiled: CompiledIteration | None = None

    def __init__(
        self,
        scheme: Scheme | None = None,
        iterations: int = 20,
        per_iteration: bool = False,
        gradient: str = "unrolled",
        steps: Steps | None = None,
        balance: bool | None = None,
        precondition: bool | None = None,
    ) -> None:
        depth = count(iterations, "iterations")
        balance = scheme is None if balance is None else bool(balance)
        learn = gradient != "implicit"
        super().__init__(scheme, depth, per_iteration, steps, learn, balance, precondition)
        self.iterations = depth
        self.gradient = one_of(gradient, "gradient", ("unrolled", "checkpoint", "implicit"))

    def forward(self, problem: Problems, x0: Tensor, iterations: int | None = None) -> Tensor:
        """The last node's value after K iterations from x0."""
        return matched(full_precision(_output, x0, "x0", self, problem, iterations), x0)

    def iterates(self, problem: Problems, x0: Tensor, iterations: int | None = None) -> Tensor:
        """Every iteration's output, with gradients, stacked as (K, batch, ...)."""
        if _is_implicit(self):
            raise ValueError(
                'gradient="implicit" differentiates only the fixed point; for a loss on every '
                'iterate use "unrolled" or "checkpoint".'
            )
        _, records = full_precision(unroll, x0, "x0", self, problem, iterations, None, True)
        return matched(torch.stack([record.output for record in records]), x0)

    def run(
        self,
        problem: Problems,
        x0: Tensor,
        state: State | None = None,
        detach: bool = True,
        iterations: int | None = None,
    ) -> Solution:
        """Like calling the layer, but from `state` if there is one, and with the whole result.

        With `detach=False` the result's state keeps its gradients and knows its problem, so that
        layers chained through it train, and carry their duals, as one.
        """

        def finish(start: Tensor) -> Solution:
            total = iterations_to_run(self.iterations, iterations)
            progress, _ = unroll(start, self, problem, total, state)
            stage, last = progress.stage, as_iterate(progress.last)
            state_after = exported(stage, progress.last.after)
            last = last._replace(state=map_state(partial(matched, like=start), state_after))
            if isinstance(stage.memory, Memory | RowSteps):  # it may have added composites
                last = last._replace(duals=last.duals[: stage.memory.given])
            solution = make_solution(last, total, _residual(progress, TOLERANCE), TOLERANCE, x0)
            if detach:
                return solution
            return solution._replace(state=placed(last.state, stage.problem))

        return full_precision(finish, x0, "x0")

    def steps(self, problem: Problems, x0: Tensor) -> list[Steps]:
        """The steps of each iteration on this problem.

        With no scheme, the ηₖ of the composites that the layer adds follow those of yours. Steps
        that differ by row are given as their geometric mean.
        """
        scheme = self.scheme
        if self.balance or scheme is None or not isinstance(problem, Problem):
            _, records = full_precision(unroll, x0, "x0", self, problem, None, None, True)
            return [summarised(record.steps, x0) for record in records]
        distinct = full_precision(lambda x: self.schedule(problem, x, scheme), x0, "x0")
        return [distinct[min(t, len(distinct) - 1)] for t in range(self.iterations)]

    def compile_iteration(self, **options: Any) -> "UnrolledPDS":
        """Compile one iteration with `torch.compile(**options)`, and reuse it for all of them.

        Unlike compiling the whole layer, this takes no longer as K grows. Returns the layer.
        """
        self.compiled = CompiledIteration(options)
        return self

    def extra_repr(self) -> str:
        return (
            f"{self.scheme}, iterations={self.iterations}, per_iteration={self.per_iteration}, "
            f"gradient={self.gradient!r}"
            + ", balance=True" * self.balance
            + ", precondition=False" * (self.scheme is None and not self.precondition)
        )


def iterations_to_run(usual: int, asked: int | None) -> int:
    return count(usual if asked is None else asked, "iterations")


def unroll(
    x0: Tensor,
    layer: UnrolledPDS,
    problem: Problems,
    iterations: int | None,
    state: State | None = None,
    keep: bool = False,
    scheme: Scheme | None = None,
) -> tuple[Progress, list[Record]]:
    """Run a layer with its kind of gradient. Another `scheme` can borrow its fractions."""
    iterations = iterations_to_run(layer.iterations, iterations)
    source = Source(problem, _length(layer, problem, iterations), filled_start(problem, x0), state)
    with one_call():
        plan = _plan(layer, source, layer.scheme if scheme is None else scheme)
        return run_plan(layer, plan, source, iterations, keep)


def _output(x0: Tensor, layer: UnrolledPDS, problem: Problems, iterations: int | None) -> Tensor:
    """Only the last node's value, which a kernel may give."""
    iterations = iterations_to_run(layer.iterations, iterations)
    source = Source(problem, _length(layer, problem, iterations), filled_start(problem, x0))
    with one_call():
        plan = _plan(layer, source, layer.scheme)
        observer = observer_for(layer, iterations, source.length > 1)
        fusible = isinstance(plan, Preconditioned) and not _is_implicit(layer)
        if not fusible or (x := fused_output(cast(Preconditioned, plan), iterations)) is None:
            return _run(layer, plan, source, iterations, False, observer)[0].last.nodes[-1]
    if observer is not None:
        observer.finish_kernel(
            x, (), lambda part: excerpted(source.problem(0, x0), source.x0, part)
        )
    return x


def observed_again(
    x0: Tensor, layer: UnrolledPDS, problem: Problem, iterations: int, observer: Observer
) -> Tensor:
    """What a kernel has computed, iteration by iteration."""
    source = Source(problem, 1, x0)
    with one_call():
        plan = _plan(layer, source, layer.scheme)
        return _run(layer, plan, source, iterations, False, observer)[0].last.nodes[-1]


def run_plan(
    layer: UnrolledPDS, plan: Plan, source: Source, iterations: int, keep: bool = False
) -> tuple[Progress, list[Record]]:
    observer = observer_for(layer, iterations, source.length > 1)
    return _run(layer, plan, source, iterations, keep, observer)


def _run(
    layer: UnrolledPDS,
    plan: Plan,
    source: Source,
    iterations: int,
    keep: bool,
    observer: Observer | None,
) -> tuple[Progress, list[Record]]:
    if implicit := _is_implicit(layer):
        refuse_tracing('gradient="implicit"')
    compiled = None if torch.compiler.is_compiling() else layer.compiled
    fuse = _fuses(layer) and not isinstance(plan, Preconditioned)  # whose steps differ by row
    attentive = observer if observer is not None and observer.attentive else None
    unroller = Unroller(plan, keep, compiled, fuse, callable(source.problems), attentive)
    with torch.set_grad_enabled(torch.is_grad_enabled() and not implicit):
        progress, records = unroller.run(iterations, layer.gradient == "checkpoint")
    check_result(progress.last.nodes[-1], source.x0)
    result = _at_fixed_point(progress) if implicit else progress
    if observer is not None:
        observer.finish(result.last.nodes[-1], unroller.further(progress, iterations))
    return result, records


def _fuses(layer: UnrolledPDS) -> bool:
    return layer.compiled is None and not tracing()


def _at_fixed_point(progress: Progress) -> Progress:
    """The last iteration again, with implicit gradients."""
    with torch.no_grad():
        before = state_of(progress.last.before)
    last = differentiate_at(progress.stage, before, Accuracy())
    if last.nodes[-1].requires_grad:
        warn_if_far(_residual(progress, FAR))
    return progress._replace(last=last)


def _is_implicit(layer: UnrolledPDS) -> bool:
    return layer.gradient == "implicit" and torch.is_grad_enabled() and not torch.jit.is_tracing()


def _length(layer: UnrolledPDS, problem: Problems, iterations: int) -> int:
    """How many problems there are, after a check that the layer can take them."""
    if isinstance(problem, Problem):
        return 1
    if layer.gradient == "implicit":
        raise ValueError(
            'gradient="implicit" needs one Problem, whose fixed point it differentiates; '
            'use "unrolled" or "checkpoint".'
        )
    if not isinstance(problem, list | tuple) and not callable(problem):
        raise TypeError(
            "problem must be a torchpds.Problem, a list of them, or a function of (t, x) "
            f"that returns one, not {type(problem).__name__}."
        )
    length = layer.depth if callable(problem) else len(problem)
    if length not in (layer.depth, iterations):
        raise ValueError(
            f"problem lists {length} problems, but the layer has {layer.depth} iterations; "
            "give one for each."
        )
    return length


def _plan(layer: UnrolledPDS, source: Source, scheme: Scheme | None) -> Plan:
    problems, x0 = source.problems, source.x0
    if layer.balance or scheme is None:
        first = source.problem(0, x0)
        if not layer.precondition or scheme is not None:
            return Balanced(source, scheme, layer, first)
        on_two = isinstance(source.state, State) and len(source.state.z) == 1
        form, nodes = form_for(first, x0), NODES if on_two else nodes_for(first, x0)
        if form is None or (nodes > NODES and is_mostly_nodes(first, x0)):
            return Balanced(source, None, layer, first, nodes)
        if _needs_float64(problems, form, x0):
            source = source._replace(x0=in_float64(x0, x0))
        return preconditioned(source, form, layer, first, _fuses(layer))
    if isinstance(problems, Problem):
        return Scheduled(source, scheme, layer.schedule(problems, x0, scheme))
    if callable(problems):
        return Scheduled(source, scheme, layer)
    return Scheduled(source, scheme, layer.schedule_for_each(problems, x0, scheme))


def _needs_float64(problems: Problems, form: Form, x0: Tensor) -> bool:
    """Whether it solves in float64 anyway, and can stay there, so that steps may grow further."""
    if form.kind == "diagonal" or callable(problems) or float64_device(x0) != x0.device:
        return False
    listed = [problems] if isinstance(problems, Problem) else problems
    return all(keeps_precision(term) for each in listed for term in terms_of(check_type(each)))


@torch.no_grad()
def _residual(progress: Progress, tol: float) -> Tensor:
    before, after = state_of(progress.last.before), state_of(progress.last.after)

    def advance(state: State) -> State:
        return advanced(progress.stage, state, False).state

    return residual_ahead(before, after, advance, tol, Metric(before, progress.stage).parts)
