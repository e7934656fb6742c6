"""The loop of `solve`: it iterates, accelerates and tunes, until each sample has a verdict."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._support.tensors import real_rows, rows
from ..core.states import Iterate, State, advanced, restepped
from ..core.unrolling import Stage
from .anderson import Anderson
from .convergence import SLACK, ConvergenceTest, View, residual_ahead, scale_of, window_after
from .drift import Drift
from .metric import Metric, length
from .tuning import REVIEWS, RowTuner, Tuner

RUNAWAY = 1e13  # times the size of the first state
Report = Callable[[int, Tensor], object]


class Outcome(NamedTuple):
    """`state` is the one from which the last iteration started.

    The tail of a long run is tuned for its last few slow directions. The backward pass starts
    from nothing, so the `early` stage, of a fifth of the way through, suits it better.
    """

    stage: Stage
    early: Stage
    state: State
    iterations: int
    residual: Tensor
    verdicts: dict[int, str]


class Snapshot(NamedTuple):
    """An iteration, as rows: where it started, where that took the state, and its nodes."""

    point: Tensor
    image: Tensor
    nodes: Tensor

    def replace_where(self, samples: Tensor, other: "Snapshot") -> "Snapshot":
        return Snapshot(*(torch.where(samples, theirs, own) for own, theirs in zip(self, other)))


class Search:
    """With no tuner it runs Algorithm 1 as written. A finished sample stays where it is."""

    def __init__(
        self,
        stage: Stage,
        state: State,
        tuner: Tuner | None,
        tol: float,
        eps: float = torch.finfo(torch.float64).eps,
    ) -> None:
        self.stage, self.tuner, self.metric = stage, tuner, Metric(state, stage)
        self.start = self.point = point = self.metric.flatten(state)
        self.anderson, self.drift = Anderson(point), Drift(point)
        self.test, self.tol = ConvergenceTest(tol, max(eps, self.metric.rounding()), point), tol
        self.running = torch.ones_like(point[:, :1], dtype=torch.bool)
        self.leapt = ~self.running
        self.residual = torch.full_like(point[:, :1], torch.inf)
        self.reach = torch.zeros_like(self.residual)  # the longest x so far
        if isinstance(tuner, RowTuner):
            self.reach = length(self._scaled(tuner.furthest.to(state.z[0].dtype)))
        self.floor = length(point) * 1e-9  # for problems whose solution and duals are 0
        self.began_solved = ~self.running
        self.verdicts: dict[int, str] = {}
        self.history = {0: stage}  # by the iteration after which they held

    def run(
        self, most: int, report: Report | None = None, spent: int = 0, vanishing: float = 0
    ) -> Outcome:
        """Some of the `most` iterations may have been `spent` already.

        A sample also stops once its nodes have shrunk to `vanishing` times their longest.
        """
        next_check, best, limit = 1, None, most - spent
        accelerating = not spent  # iterations that were spent may have left nothing to gain
        if spent and report is not None:
            report(spent, self.residual[:, 0])
        for iteration in range(1, limit + 1):
            state = self.metric.unflatten(self.point)
            checks = iteration in (next_check, limit)
            accelerating = accelerating or (iteration > 1 and self._unsettled())
            last = advanced(self.stage, state, accelerating or checks)
            latest = self._snapshot(self.point, last)
            if self.tuner is None or not accelerating:
                best, following = latest, latest.image
            else:  # a proposal may have been a step back
                following = self.anderson.propose(self.point, latest.image)
                best = latest.replace_where(self.anderson.plain & self.running, best or latest)
            self.point = torch.where(self.running, following, self.point)
            if checks:
                next_check = iteration + (window_after(iteration) if accelerating else 2)
                self._follow_drift(best)
                self._check(iteration, best, spent)
                self._stop(length(best.nodes) < vanishing * self.reach, best)
                if report is not None:
                    report(spent + iteration, self.residual[:, 0])
                if iteration == limit or not self.running.any():
                    break
            if self.tuner is not None and accelerating and iteration in REVIEWS:
                self._review(self.tuner, iteration, state)
                self.history[iteration] = self.stage
        assert best is not None
        outcome = self._outcome(iteration, best)
        return outcome._replace(iterations=spent + iteration) if spent else outcome

    def rule_out(self, samples: Tensor, verdict: str) -> None:
        """Stop the samples of a column, which have no solution."""
        self.verdicts |= dict.fromkeys(map(int, samples[:, 0].nonzero()), verdict)
        self.residual = torch.where(samples, torch.inf, self.residual)
        self.running = self.running & ~samples

    def _unsettled(self) -> bool:
        return bool((self.running & (self.residual > self.tol)).any())

    def _snapshot(self, point: Tensor, last: Iterate) -> Snapshot:
        nodes = torch.cat([self._scaled(node) for node in last.nodes], 1)
        return Snapshot(point, self.metric.flatten(last.state), nodes)

    def _scaled(self, x: Tensor) -> Tensor:
        scale = self.metric.scales[0]
        return real_rows(x) if scale is None else scale * real_rows(x)

    def _advance(self, state: State) -> State:
        return advanced(self.stage, state, False).state

    def _move_at(self, point: Tensor) -> Tensor:
        return self.metric.flatten(self._advance(self.metric.unflatten(point))) - point

    def _views(self, seen: Snapshot) -> list[View]:
        """The state, and x in the user's units, in which other entries may matter most."""
        x = u = seen.nodes.chunk(self.stage.scheme.nodes, 1)[-1]
        spread, size = self.metric.spread(seen.image), length(seen.image) + self.floor
        smallest = torch.ones_like(size)
        if (scale := self.metric.scales[0]) is not None:
            x, smallest = u / scale, 1 / scale.amax(1, keepdim=True)
        user_size = torch.maximum(length(x), smallest * size)
        return [
            View(seen.image, scale_of(u, spread, size)),
            View(x, scale_of(x, smallest * spread, user_size)),
        ]

    def _check(self, iteration: int, seen: Snapshot, spent: int) -> None:
        move, size = length(seen.image - seen.point), length(seen.image)
        residual, converged = self.test.update(iteration, move, size, self._views(seen), spent)
        # However large the duals have grown, the nodes must agree on the scale of x.
        nodes = seen.nodes.unflatten(1, (self.stage.scheme.nodes, -1))
        self.reach = torch.maximum(self.reach, length(seen.nodes))
        disagreement = (length(rows(nodes - nodes[:, -1:])) / self.reach).nan_to_num(0)
        apart = disagreement > max(self.tol, 1e-4)
        residual = torch.where(apart, torch.maximum(residual, disagreement), residual)
        residual = torch.where(size.isfinite(), residual, torch.nan)
        if iteration == 1:
            self.began_solved, self.first_size = residual <= self.tol, size
        # Far enough out, every force is lost in the rounding, and the iterates only seem to rest.
        lost = (size > RUNAWAY * self.first_size) & (self.first_size > 0)
        residual = torch.where(lost, residual.clamp_min(1), residual)
        self.residual = torch.where(self.running, residual, self.residual)
        self._stop((converged & ~apart & ~lost) | residual.isnan(), seen)
        self.test.forget(self.leapt, self.test.held_residual)  # it has just seen the old point

    def _stop(self, samples: Tensor, seen: Snapshot) -> None:
        self.point = torch.where(samples & self.running, seen.point, self.point)
        self.running = self.running & ~samples

    def _follow_drift(self, seen: Snapshot) -> None:
        if seen.point.dtype != torch.float64:  # one move would soon be lost in the rounding
            return
        move = seen.image - seen.point
        furthest, self.leapt, endless = self.drift.leap(
            seen.point, move, self._move_at, self.running
        )
        if not self.leapt.any():
            return
        if endless.any():
            # Either x runs away, or it stays and the duals do.
            far = self._snapshot(furthest, advanced(self.stage, self.metric.unflatten(furthest)))
            escapes = length(far.nodes) > 1e-4 * length(furthest)
            self._stop(endless, seen)
            self.rule_out(endless & escapes, "unbounded")
            self.rule_out(endless & ~escapes, "infeasible")
        if self.tuner is not None:
            self._restart(self.leapt & self.running, furthest)
        distance = length(furthest - seen.point) / self._views(seen)[0].scale
        self.test.forget(self.leapt, distance.clamp_min(2 * self.tol))

    def _review(self, tuner: Tuner, t: int, state: State) -> None:
        changed = tuner.adapt(t, state, self.running & ~self.leapt & (self.residual > self.tol))
        if changed.any():
            accepted = torch.where(changed, self.anderson.image, self.point)
            self.stage, state = tuner.stage, restepped(tuner.stage, self.metric.unflatten(accepted))
            self.metric = Metric(state, self.stage)
            self.test.eps = max(self.test.eps, self.metric.rounding())
            self._restart(changed, self.metric.flatten(state))
            self.test.forget(changed, self.residual)
            self.began_solved = self.began_solved & ~changed

    def _restart(self, samples: Tensor, point: Tensor) -> None:
        self.point = torch.where(samples, point, self.point)
        self.anderson.forget(samples)

    def _outcome(self, iterations: int, seen: Snapshot) -> Outcome:
        point, residual = torch.where(self.running, seen.point, self.point), self.residual[:, 0]
        state = self.metric.unflatten(point)
        if self.running.any():  # out of iterations, perhaps before the evidence was in
            after = self._advance(state)
            ahead = residual_ahead(state, after, self._advance, self.tol, self.metric.parts)
            residual = torch.where(self.running[:, 0], torch.maximum(residual, ahead), residual)
        stayed = length(point - self.start) <= SLACK * self.tol * self._views(seen)[0].scale
        if (self.began_solved & stayed).all() and (residual <= self.tol).all():
            iterations = 1  # the rest only confirmed the start
        early = self.history[max(t for t in self.history if t <= max(iterations / 5, 200))]
        return Outcome(self.stage, early, state, iterations, residual, self.verdicts)
