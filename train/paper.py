"""Section 5 of the paper: step sizes, graphs and the fit, for ten agents."""

import argparse
import time
from pathlib import Path
from typing import Any

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import torch
from torch import Tensor

import torchpds as pds
from torchpds import cgh, fields, linear, prox, schemes
from torchpds.training import simulate

MU, NU, AGENTS, LEARNED = 0.01, 5.0, 10, 100
BASE = {"gamma": 0.1, "eta": 0.9, "relaxation": 0.9, "alpha": 0.1}
SWEEP = [{**BASE, name: value} for name in BASE for value in (0.1, 0.5, 0.9)]
GRAPHS = {"complete": schemes.complete, "sequential": schemes.sequential, "star": schemes.star}


def reference(b: Tensor) -> Tensor:
    x = cp.Variable(len(b))
    objective = cp.sum_squares(x - b.numpy()) / 2 + MU * cp.norm1(x) + NU * cp.norm1(cp.diff(x))
    tight = dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], 1e-11)
    cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL, **tight)
    return torch.tensor(x.value)


def learn(steps: int) -> pds.UnrolledPDS:
    """Steps for the first iterations, learned on simulated signals."""
    model = pds.FusedLassoDenoiser(
        MU, NU, LEARNED, AGENTS, per_iteration=True, learn_penalties=False
    )
    optimiser = torch.optim.Adam(model.parameters(), 0.1)
    for step in range(steps):
        noisy = simulate(8, seed=step + 1)[0]
        exact = prox.FusedLasso(MU, NU)(noisy)
        optimiser.zero_grad()
        ((model(noisy) - exact).norm() / exact.norm()).backward()
        optimiser.step()
    assert model.layer is not None
    return model.layer


@torch.inference_mode()
def trace(
    problem: pds.Problem, scheme: pds.Scheme, schedule: list[pds.Steps], x0: Tensor, exact: Tensor
) -> Any:
    """The worst node's relative error at each iteration, the seconds so far, and the last x."""
    state = pds.start(problem, scheme, schedule[0], x0)
    errors, times, began = [], [], time.perf_counter()
    for steps, previous in zip(schedule, [schedule[0], *schedule]):
        if steps is not previous:
            state = pds.relocate(problem, scheme, steps, state)
        result = pds.step(problem, scheme, steps, state)
        state = result.state
        errors.append((torch.stack(result.nodes) - exact).norm(dim=2).amax(0) / exact.norm())
        times.append(time.perf_counter() - began)
    return torch.stack(errors).numpy(), times, result.nodes[-1][0]


def arrival(errors: np.ndarray) -> str:
    late = int(np.flatnonzero(errors > 1e-6).max(initial=-1)) + 2
    return f"within 1e-6 from iteration {late}" if late <= len(errors) else "never within 1e-6"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", help="a profile; by default, a simulated one")
    parser.add_argument("--iterations", type=int, default=3000)
    parser.add_argument("--steps", type=int, default=150, help="of the optimiser")
    parser.add_argument("--out", type=Path, default=Path("runs/paper.png"))
    options = parser.parse_args()
    torch.manual_seed(0)
    b = torch.tensor(cgh.read(options.data).chains.value) if options.data else simulate(1)[0][0]
    b = b.double() + 1e-3**0.5 * torch.randn(len(b))
    owner, exact, x0 = torch.randperm(len(b)) % AGENTS, reference(b), torch.zeros_like(b)[None]
    problem = pds.Problem(
        [prox.L1(MU / AGENTS)] * AGENTS,
        [(prox.L1(NU / AGENTS), linear.Difference())] * AGENTS,
        [fields.LeastSquares(b, weight=(owner == k).double()) for k in range(AGENTS)],
    )
    figure, axes = plt.subplot_mosaic(
        [[*BASE], ["iterations", "seconds", "fit", "fit"]], figsize=(14, 7), layout="constrained"
    )

    # The whole sweep is one batch, with steps for each sample.
    scheme, count = schemes.complete(AGENTS + 1), options.iterations
    each = [pds.paper_steps(problem, scheme, x0, **fractions) for fractions in SWEEP]
    gamma, eta, relaxation, alpha = (torch.tensor(column, dtype=b.dtype) for column in zip(*each))
    steps = pds.Steps(gamma, eta.T, relaxation, alpha)
    errors = trace(problem, scheme, [steps] * count, x0.expand(len(SWEEP), -1), exact)[0]
    for name, fractions, curve in zip(np.repeat([*BASE], 3), SWEEP, errors.T):
        axes[name].semilogy(curve, label=fractions[name])
        axes[name].set(title=f"{name}, complete graph", xlabel="iterations")
        print(f"{name} = {fractions[name]}: error {curve[-1]:.1e}")

    runs: dict[str, Any] = {name: (graph(AGENTS + 1), []) for name, graph in GRAPHS.items()}
    runs[f"complete, first {LEARNED} learned"] = scheme, learn(options.steps).steps(problem, x0)
    for name, (scheme, learned) in runs.items():
        schedule = (learned + [pds.paper_steps(problem, scheme, x0)] * count)[:count]
        errors, seconds, x = trace(problem, scheme, schedule, x0, exact)
        axes["iterations"].semilogy(errors, label=name)
        axes["seconds"].semilogy(seconds, errors, label=name)
        early, last = errors[:LEARNED][-1, 0], errors[-1, 0]
        print(f"{name}: error {early:.1e} at {LEARNED}, {last:.1e} at {count}, {seconds[-1]:.1f} s")
        print(f"  {arrival(errors)}")
        if name == "complete":
            axes["fit"].plot(b, ".", color="0.7", ms=3, label="data")
            axes["fit"].plot(exact, lw=3, label="CVXPY")
            axes["fit"].plot(x, lw=1, label="complete graph")
    for name, graph in GRAPHS.items():
        with torch.no_grad():
            layer = pds.UnrolledPDS(graph(AGENTS + 1), count, balance=True)
            errors = trace(problem, graph(AGENTS + 1), layer.steps(problem, x0), x0, exact)[0]
        axes["iterations"].semilogy(errors, "--", label=f"{name}, balanced")
        print(f"{name}, balanced: error {errors[-1, 0]:.1e}, {arrival(errors)}")
    for name, plot in axes.items():
        plot.legend()
        plot.set(
            xlabel=plot.get_xlabel() or name.replace("fit", "probe"),
            ylabel="log ratio" if name == "fit" else "relative error",
        )
    options.out.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.out, dpi=80)
    print("Wrote", options.out)


if __name__ == "__main__":
    main()
