"""A controller whose plans keep a speed limit, and so obey constraints that depend on its input.

A network plans 20 accelerations that bring a cart to rest at the origin, and a layer moves the plan
to the nearest one that is allowed. The loss punishes any speeding that is left, or the network
would learn to exploit it. The peers are that penalty alone, and qpth if it is installed.
"""

import argparse
import importlib.util
import time
from collections.abc import Callable
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from torch import Tensor, nn

import torchpds as pds
from torchpds import fields, linear, prox

HORIZON, DT, FASTEST, HARDEST, K = 20, 0.1, 1.0, 2.0, 30
TO_SPEEDS = DT * torch.ones(HORIZON, HORIZON).tril()
Projection = Callable[[Tensor, Tensor], Tensor]


def states(count: int) -> Tensor:
    """Positions and speeds."""
    return (2 * torch.rand(count, 2) - 1) * torch.tensor([3.0, FASTEST])


def speeds(state: Tensor, plan: Tensor) -> Tensor:
    return state[:, 1:] + plan @ TO_SPEEDS.T


def cost(state: Tensor, plan: Tensor) -> Tensor:
    positions = state[:, :1] + DT * speeds(state, plan).cumsum(1)
    return (positions.square() + 0.1 * speeds(state, plan).square() + 0.01 * plan.square()).mean()


def speeding(state: Tensor, plan: Tensor) -> Tensor:
    return (speeds(state, plan).abs() - FASTEST).relu()


def projection(iterations: int) -> Projection:
    layer = pds.UnrolledPDS(iterations=iterations)

    def project(state: Tensor, plan: Tensor) -> Tensor:
        limit = prox.Box(-FASTEST - state[:, 1:], FASTEST - state[:, 1:]), linear.Matrix(TO_SPEEDS)
        return layer(
            pds.Problem([prox.Box(-HARDEST, HARDEST)], [limit], [fields.LeastSquares(plan)]), plan
        )

    return project


def by_qpth(state: Tensor, plan: Tensor) -> Tensor:
    from qpth.qp import QPFunction

    eye, speed = torch.eye(HORIZON), state[:, 1:].expand_as(plan)
    G = torch.cat([eye, -eye, TO_SPEEDS, -TO_SPEEDS])
    h = torch.cat([HARDEST + 0 * speed, HARDEST + 0 * speed, FASTEST - speed, FASTEST + speed], 1)
    data = (v.double() for v in (eye, -plan, G, h, torch.empty(0), torch.empty(0)))
    return QPFunction(verbose=-1)(*data).float()


def trained(project: Projection, steps: int) -> nn.Module:
    torch.manual_seed(0)
    network = nn.Sequential(
        nn.Linear(2, 64), nn.ReLU(), nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, HORIZON)
    )
    optimiser = torch.optim.Adam(network.parameters(), 0.01)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    for _ in range(steps):
        plan = project(state := states(64), wish := network(state))
        optimiser.zero_grad()
        stray = 1e-3 * (wish - plan).square().mean()  # which keeps gradients alive at the bounds
        (cost(state, plan) + 10 * speeding(state, plan).mean() + stray).backward()
        optimiser.step()
        schedule.step()
    return network.requires_grad_(False)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=500)
    parser.add_argument("--out", type=Path, default=Path("runs/controller.png"))
    options = parser.parse_args()
    torch.manual_seed(1)
    test, networks = states(1000), {}
    methods: dict[str, Projection] = {
        "layer": projection(K),
        "penalty": lambda _, plan: plan.clamp(-HARDEST, HARDEST),
    }
    if importlib.util.find_spec("qpth"):
        methods["qpth"] = by_qpth
    for name, project in methods.items():
        start = time.perf_counter()
        networks[name] = trained(project, options.steps)
        each = 1e3 * (time.perf_counter() - start) / options.steps
        plan = project(test, networks[name](test)).detach()
        print(f"{name}, cost: {cost(test, plan):.4f}\n{name}, ms a step: {each:.1f}")
        print(f"{name}, worst violation: {speeding(test, plan).max():.1e}")

    with torch.no_grad():
        counts, wish = range(1, 41), networks["layer"](test)
        excess = torch.stack([speeding(test, projection(k)(test, wish)).amax(1) for k in counts])
    for k in (1, 5, 10, 15, 20, 30, 40):
        print(f"K = {k}, worst violation: {excess[k - 1].max():.1e}")
    figure, plot = plt.subplots(figsize=(5, 3.2), layout="constrained")
    plot.semilogy(counts, excess.amax(1), label="worst of 1,000 states")
    plot.semilogy(counts, excess.mean(1), label="mean")
    plot.set(xlabel="K", ylabel="speed over the limit")
    plot.legend()
    options.out.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.out, dpi=90)
    print("Wrote", options.out)


if __name__ == "__main__":
    main()
