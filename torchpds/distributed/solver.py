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
) -> Solution:
    """Run Algorithm 1 as written, until each sample's residual is within `tol`.

    Every rank calls it with its own terms. The result has no gradient; for one, use
    `DistributedPDS`. Its `.x` is the same on all ranks, and what other ranks hold is None.

    Args:
        check_every: how many iterations pass between two exchanges of the residual.
        checkpoint: a folder where each rank saves its state at each check. If it holds states
            already, the solve carries on from them.
    """
    tol, limit = float(nonnegative(tol, "tol")), count(max_iterations, "max_iterations")
    every, layer = count(check_every, "check_every"), DistributedPDS(network, 1, steps)

    @torch.no_grad()
    def run(x0: Tensor) -> tuple[Iterate, int, Tensor]:
        options = {"tol, max_iterations and check_every": (tol, limit, every)}
        joint = Joint(problem, network, x0, options | {"use of a checkpoint": bool(checkpoint)})
        if steps is None:  # a small γ leaves room for the ηₖ
            layer.reset_parameters(gamma=0.05 if joint.composites and joint.fields else 0.6)
        shared = joint.share(layer.schedule(joint, x0, network.scheme)[0])
        saved = Checkpoints(checkpoint, joint)
        done, kept = saved.latest()
        after = joint.begin(shared, state if kept is None else kept)
        running = torch.ones(len(x0), dtype=torch.bool, device=x0.device)
        while True:
            before, (after, last), done = after, joint.advance(shared, after), done + 1
            if done % every == 0 or done >= limit:
                gap = joint.gap(shared, before, after, tol)
                running = (gap > tol) & gap.isfinite()
                saved.save(done - 1, before)
                if done >= limit or not running.any():
                    return joint.finish(last, after), done, gap
            if not running.all():  # a finished sample stays where it is
                after = _choose(running, after, before)

    last, iterations, gap = full_precision(run, x0, "x0")
    return warn_if_unsolved(make_solution(last, iterations, gap, tol, x0))


def _choose(samples: Tensor, chosen: State, other: State) -> State:
    def choose(a: Tensor, b: Tensor) -> Tensor:
        return a if a is None else torch.where(per_sample(samples, a), a, b)

    return chosen._replace(
        z=tuple(map(choose, chosen.z, other.z)), w=tuple(map(choose, chosen.w, other.w))
    )
