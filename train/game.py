"""A matrix game, whose field is not cocoercive: solve it, then learn its payoffs from play."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import torch
from scipy.optimize import linprog
from torch import Tensor

import torchpds as pds
from torchpds import fields, prox, schemes

ROWS, COLUMNS = 4, 5
STRATEGIES = prox.Blocks([prox.Simplex(), prox.Simplex()], [ROWS, COLUMNS])


def value_by_program(payoffs: Tensor) -> float:
    """The least t for which some mixed strategy u has Aᵀu ≤ t."""
    t, below = np.eye(ROWS + 1)[-1], np.c_[payoffs.T, -np.ones(COLUMNS)]
    bounds = [(0, None)] * ROWS + [(None, None)]
    return linprog(t, below, np.zeros(COLUMNS), [1 - t], [1], bounds).fun


def game(payoffs: Tensor, habits: Tensor) -> pds.Problem:
    """Each player also pays ½‖strategy − habit‖², which makes play respond smoothly."""
    pull = prox.Shift(prox.SquaredL2(), habits)
    return pds.Problem([pull, STRATEGIES], [], [fields.Bilinear(payoffs)])


def centred(payoffs: Tensor) -> Tensor:
    """Adding a constant to every payoff changes nobody's play."""
    return (payoffs - payoffs.mean()).detach()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=200, help="of the optimiser")
    parser.add_argument("--out", type=Path, default=Path("runs/game.png"))
    options = parser.parse_args()
    torch.set_default_dtype(torch.float64)
    torch.manual_seed(0)
    payoffs = torch.randn(ROWS, COLUMNS) / 2

    problem = pds.Problem([STRATEGIES], [], [fields.Bilinear(payoffs)])
    u, v = pds.solve(problem, torch.zeros(1, ROWS + COLUMNS), tol=1e-9).x[0].split([ROWS, COLUMNS])
    print(f"value: {u @ payoffs @ v:.7f}\nlinear program: {value_by_program(payoffs):.7f}")

    habits = torch.randn(128, ROWS + COLUMNS) / 2
    observed = pds.solve(game(payoffs, habits), habits).x
    guess, losses = torch.nn.Parameter(torch.randn(ROWS, COLUMNS) / 10), []
    layer = pds.UnrolledPDS(schemes.ring(3, 0, 1, cocoercive=False), iterations=60)
    layer.reset_parameters(alpha=0.5, gamma=0.9)
    optimiser = torch.optim.Adam([guess, *layer.parameters()], 0.05)
    for _ in range(options.steps):
        optimiser.zero_grad()
        loss = (layer(game(guess, habits), habits) - observed).square().mean()
        loss.backward()
        optimiser.step()
        losses.append(loss.item())
    print(f"payoff error: {centred(guess - payoffs).norm() / centred(payoffs).norm():.4f}")

    figure, (curve, match) = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
    curve.semilogy(losses)
    curve.set(xlabel="step", ylabel="mean squared error of play")
    match.axline((0, 0), slope=1, color="0.8")
    match.plot(centred(payoffs).flatten(), centred(guess).flatten(), "o")
    match.set(xlabel="true payoff", ylabel="learned payoff")
    options.out.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.out)
    print("Wrote", options.out)


if __name__ == "__main__":
    main()
