"""The preconditioned layer, untrained, beside tuned ADMM and Chambolle–Pock, qpth and Moreau.

The rule's constants were chosen on the seeds from 100 on. This reports the seeds from 0.
"""

import argparse
import os
import statistics
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from measure import milliseconds, race
from programs import KINDS, admm_errors, control_problem, settled_after
from torch import Tensor, nn
from torch.nn.functional import pad

import torchpds as pds
from torchpds import fields, linear, prox

SEEDS, TOLERANCES, MOST = range(5), (1e-3, 1e-6), 5000


def errors(iterates: Tensor, exact: Tensor) -> Tensor:
    """Of the worst sample, for each iteration."""
    return ((iterates - exact).norm(dim=-1) / exact.norm(dim=-1)).amax(-1)


@torch.no_grad()
def programs() -> None:
    """Iterations to 1e-3 and to 1e-6: the median over the seeds."""
    torch.set_default_dtype(torch.float64)
    print(
        "| program | the layer | ADMM, best of 25 steps | `precondition=False` |\n|---|---|---|---|"
    )
    ratios = []
    for name, build in KINDS.items():
        counts = []
        for seed in SEEDS:
            torch.manual_seed(seed)
            program = build()
            exact, arguments = program.minimiser(), (program.problem, program.x0)
            runs = [
                errors(pds.UnrolledPDS(iterations=500).iterates(*arguments), exact),
                admm_errors(program, exact, MOST),
                errors(pds.UnrolledPDS(None, 1000, precondition=False).iterates(*arguments), exact),
            ]
            counts.append([[settled_after(run, tol).min() for tol in TOLERANCES] for run in runs])
        table = torch.tensor(counts)
        assert table[:, 0].max() <= 500
        ratios.append(table[:, 0] / table[:, 1])
        cells = (
            ", ".join(str(count) if count <= most else f"over {most}" for count in pair)
            for pair, most in zip(table.median(0).values.tolist(), (500, MOST, 1000))
        )
        print(f"| {name} | {' | '.join(cells)} |")
    every = torch.cat(ratios)
    print(f"Over ADMM's: {every.log().mean(0).exp()} in geometric mean, at most {every.amax(0)}.")
    torch.set_default_dtype(torch.float32)


def chambolle_pock(b: Tensor, mu: Tensor, nu: Tensor, tau: Tensor, count: int) -> list[Tensor]:
    x, ahead, dual, sigma, iterates = b, b, b.new_zeros(()), 0.25 / tau, []
    for _ in range(count):
        dual = torch.clamp(dual + sigma * ahead.diff(), -nu, nu)
        v = x + tau * (pad(dual, (1, 1)).diff() + b)
        iterates.append((v - v.clamp(-tau * mu, tau * mu)) / (1 + tau))
        x, ahead = iterates[-1], 2 * iterates[-1] - x
    return iterates


def fused_lasso() -> None:
    """The paper's problem, through the general layer, in float32."""
    values = np.loadtxt(Path(os.environ["TORCHPDS_DATA"], "gbm.csv"), skiprows=1)
    profile = torch.tensor(values, dtype=torch.float32)[None]
    mu, nu, taus = torch.tensor(0.01), torch.tensor(5.0), torch.logspace(-3, 0, 25)

    def problem(b: Tensor) -> pds.Problem:
        return pds.Problem(
            [prox.L1(mu)], [(prox.L1(nu), linear.Difference())], [fields.LeastSquares(b)]
        )

    torch.manual_seed(0)
    b, exactly = profile + 0.03 * torch.randn(64, 990), prox.FusedLasso(0.01, 5.0)
    with torch.no_grad():
        alone = pds.UnrolledPDS(iterations=50).iterates(problem(profile), profile)
        print(f"Error at K = 50: {errors(alone, exactly(profile))[-1]:.0e}")
        runs = [pds.UnrolledPDS(iterations=200).iterates(problem(b), b)]
        own = int(settled_after(errors(runs[0], exactly(b)), 1e-3))
        counts = [
            int(settled_after(errors(torch.stack(run), exactly(b)), 1e-3))
            for run in (chambolle_pock(b, mu, nu, tau, 1500) for tau in taus)
        ]
    tau, layer = taus[np.argmin(counts)].requires_grad_(), pds.UnrolledPDS(iterations=own)
    b, mu, nu = (v.requires_grad_() for v in (b, mu, nu))
    jobs = {
        "layer": lambda: layer(problem(b), b).square().sum().backward(),
        "loop": lambda: chambolle_pock(b, mu, nu, tau, min(counts))[-1].square().sum().backward(),
    }
    ours, theirs = race(jobs).values()
    print(
        f"A training step to 1e-3 at batch 64: {own} iterations in {milliseconds(ours)}, and for "
        f"Chambolle–Pock {min(counts)} in {milliseconds(theirs)}: {theirs / ours:.1f} times."
    )


def quadratic_programs() -> None:
    """64 programs with matrices of their own, forward and backward to all their data."""
    import moreau.torch
    from qpth.qp import QPFunction

    torch.manual_seed(0)
    F, A, C = (torch.randn(64, m, 50, dtype=torch.float64) for m in (60, 20, 30))
    inside, target = (torch.randn(64, m, 1, dtype=torch.float64) for m in (50, 60))
    b, d = (A @ inside)[..., 0], (C @ inside)[..., 0] + torch.rand(64, 30)
    F, A, C, b, d, target = (v.requires_grad_() for v in (F, A, C, b, d, 5 * target[..., 0]))
    starts, columns = 50 * torch.arange(51), torch.arange(50).repeat(50)
    cones = moreau.Cones(num_zero_cones=20, num_nonneg_cones=30)
    settings = moreau.Settings(device="cpu", batch_size=64)
    conic = moreau.torch.Solver(50, 50, starts, columns, starts, columns, cones, settings)

    def ours() -> Tensor:
        limits = prox.Box(upper=d), linear.Matrix(C)
        problem = pds.Problem([prox.Affine(A, b)], [limits], [fields.LeastSquares(target, F)])
        return pds.solve(problem, torch.zeros_like(inside[..., 0])).x

    def by_qpth() -> Tensor:
        return QPFunction(verbose=-1)(F.mT @ F, -(target[:, None] @ F)[:, 0], C, d, A, b)

    def by_moreau() -> Tensor:
        P, rows = (F.mT @ F).flatten(1), torch.cat([A, C], 1).flatten(1)
        return conic.solve(P, rows, -(target[:, None] @ F)[:, 0], torch.cat([b, d], 1)).x

    def step(solver: Callable[[], Tensor]) -> tuple[Tensor, ...]:
        with torch.no_grad():
            F.mul_(1 + 1e-12)  # as in training, so that no solver can reuse a factorisation
        x = solver()
        return x.detach(), *torch.autograd.grad(x.sin().sum(), (F, A, C, b, d, target))

    solvers = {"solve": ours, "qpth": by_qpth, "Moreau": by_moreau}
    seconds = race({name: lambda f=f: step(f) for name, f in solvers.items()})
    for name, solver in solvers.items():
        x, *slopes = (float((u - v).norm() / v.norm()) for u, v in zip(step(solver), step(by_qpth)))
        ratio = seconds["solve"] / seconds[name]
        print(
            f"{name}: {milliseconds(seconds[name])}; ours takes {ratio:.2f}"
            f" times that. From qpth, x differs by {x:.0e} and the gradients by {max(slopes):.0e}."
        )


def trained() -> None:
    """Steps for each of 10 iterations, learned on one family of control problems."""
    torch.set_default_dtype(torch.float64)

    def batch(size: int) -> tuple[pds.Problem, Tensor]:
        return control_problem(size)[0], torch.zeros(size, 20)

    def misses(layer: nn.Module, case: tuple[pds.Problem, Tensor]) -> Tensor:
        exact = pds.solve(*case).x
        return (layer(*case) - exact).norm(dim=1) / exact.norm(dim=1)

    torch.manual_seed(0)
    layer, test = pds.UnrolledPDS(iterations=10, per_iteration=True), batch(256)
    optimiser = torch.optim.Adam(layer.parameters(), 0.1)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, 300)
    before = misses(layer, test).tolist()
    for _ in range(300):
        optimiser.zero_grad()
        misses(layer, batch(64)).mean().backward()
        nn.utils.clip_grad_norm_(layer.parameters(), 0.1)
        optimiser.step()
        schedule.step()
    for name, values in [("Untrained", before), ("Trained", misses(layer, test).tolist())]:
        print(f"{name}: mean error {statistics.mean(values):.1e}, worst {max(values):.1e}")
    torch.set_default_dtype(torch.float32)


def main() -> None:
    parts = {f.__name__: f for f in (programs, fused_lasso, quadratic_programs, trained)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; by default all")
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", UserWarning)  # of the peers
    for name in parser.parse_args().parts or parts:
        parts[name]()


if __name__ == "__main__":
    main()
