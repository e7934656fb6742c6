"""Solves a joint problem to a tolerance."""

import os

import torch
from torch import Tensor

from .._support.checks import count, nonnegative
from .._support.tensors import full_precision, per_sample
from ..core.problem import Problem
from ..core.states import Iterate, State
from ..core.steps import Steps
from ..solving.solution import Solution, make_solution
from ..solving.solver import warn_if_unsolved
from .checkpoints import Checkpoints
from .joint import Joint
from .layer import DistributedPDS
from .network import Network
from .running import Run

BALANCED_UNTIL = 30_000


def solve(
    problem: Problem,
    x0: Tensor,
    network: Network,
    steps: Steps | None = None,
    tol: float = 1e-6,
    max_iterations: int = 100_000,
    state: State | None = None,
    check_every: int = 50,
    checkpoint: str | os.PathLike[str] | None = None,
    balance: bool = False,
) -> Solution:
    """Run Algorithm 1 as written, until each sample's residual is within `tol`.

    Every rank calls it with its own terms. The result has no gradient; for one, use
    `DistributedPDS`. Its `.x` is the same on all ranks, and what other ranks hold is None.

    Args:
        check_every: how many iterations pass between two exchanges of the residual.
        checkpoint: a folder where each rank saves its state at each check. If it holds states
            already, the solve carries on from them.
        balance: balance the steps at ever rarer reviews, up to iteration 30,000.
    """
    tol, limit = float(nonnegative(tol, "tol")), count(max_iterations, "max_iterations")
    every = count(check_every, "check_every")
    layer = DistributedPDS(network, BALANCED_UNTIL, steps, balance=balance)

    @torch.no_grad()
    def solved(x0: Tensor) -> tuple[Iterate, int, Tensor]:
        options = {"tol, max_iterations, check_every and balance": (tol, limit, every, balance)}
        joint = Joint(problem, network, x0, options | {"use of a checkpoint": bool(checkpoint)})
        if steps is None and not balance:  # a small γ leaves room for the ηₖ
            layer.reset_parameters(gamma=0.05 if joint.composites and joint.fields else 0.6)
        saved = Checkpoints(checkpoint, joint)
        done, kept = saved.latest()
        run = Run(joint, layer, state if kept is None else kept, done)
        running = torch.ones(len(x0), dtype=torch.bool, device=x0.device)
        while True:
            run.advance()
            if run.done % every == 0 or run.done >= limit:
                gap = joint.gap(run.steps, run.before, run.state, tol)
                running = (gap > tol) & gap.isfinite()
                saved.save(run.done - 1, run.before)
                if run.done >= limit or not running.any():
                    return joint.finish(run.last, run.state), run.done, gap
            if not running.all():  # a finished sample stays where it is
                run.state = _choose(running, run.state, run.before)

    last, iterations, gap = full_precision(solved, x0, "x0")
    return warn_if_unsolved(make_solution(last, iterations, gap, tol, x0))


def _choose(samples: Tensor, chosen: State, other: State) -> State:
    def choose(a: Tensor, b: Tensor) -> Tensor:
        return a if a is None else torch.where(per_sample(samples, a), a, b)

    return chosen._replace(
        z=tuple(map(choose, chosen.z, other.z)), w=tuple(map(choose, chosen.w, other.w))
    )
