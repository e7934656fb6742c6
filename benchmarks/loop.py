"""A training step of the general layer, beside the Chambolle–Pock loop that a user would write.

Both run K = 20 iterations in float32 and eager mode, and learn their steps and the weight.
The loop's steps are free parameters: it does nothing to keep them admissible or to balance them.
"""

import argparse
from collections.abc import Callable
from typing import NamedTuple

import torch
from measure import Job, milliseconds, race
from torch import Tensor, nn
from torch.nn import functional

import torchpds as pds
from torchpds import fields, linear, prox

K = 20
Map = Callable[[Tensor], Tensor]


class Case(NamedTuple):
    """An operator for us, and as two functions for the loop. `codes` is x's shape, if not b's."""

    b: Tensor
    operator: Callable[[], linear.Linear]
    forward: Map
    adjoint: Map
    codes: tuple[int, ...] | None = None

    def start(self, b: Tensor) -> Tensor:
        return b if self.codes is None else b.new_zeros(self.codes)


class Plain(nn.Module):
    """For ½‖x − b‖² + weight·‖L x‖₁, or with codes for ½‖L x − b‖² + weight·‖x‖₁."""

    def __init__(self, case: Case) -> None:
        super().__init__()
        step = 0.9 / float(case.operator().norm(case.start(case.b)).detach())
        self.case, self.logs = case, nn.Parameter(torch.tensor([step, step, 0.1]).log())

    def forward(self, b: Tensor) -> Tensor:
        (tau, sigma, weight), case = self.logs.exp(), self.case
        x = ahead = case.start(b)
        dual = b.new_zeros(())
        for _ in range(K):
            last = x
            if case.codes is None:
                dual = torch.clamp(dual + sigma * case.forward(ahead), -weight, weight)
                x = (x - tau * case.adjoint(dual) + tau * b) / (1 + tau)
            else:
                dual = (dual + sigma * (case.forward(ahead) - b)) / (1 + sigma)
                x = x - tau * case.adjoint(dual)
                x = x.sign() * (x.abs() - tau * weight).relu()
            ahead = 2 * x - last
        return x


class Ours(nn.Module):
    def __init__(self, case: Case, **options: bool) -> None:
        super().__init__()
        self.case, self.penalty = case, prox.L1(0.1, learn=True)
        self.layer = pds.UnrolledPDS(iterations=K, **options)  # type: ignore[arg-type]

    def forward(self, b: Tensor) -> Tensor:
        L = self.case.operator()
        if self.case.codes is None:
            problem = pds.Problem([], [(self.penalty, L)], [fields.LeastSquares(b)])
        else:
            problem = pds.Problem([self.penalty], [], [fields.LeastSquares(b, L)])
        return self.layer(problem, self.case.start(b))


def cases() -> dict[str, Case]:
    A, words = torch.randn(768, 512) / 512**0.5, nn.Parameter(torch.randn(256, 512) / 16)
    atoms = nn.Parameter(torch.randn(1, 32, 7, 7) / 40)
    return {
        "differences, 8 × 64": Case(
            torch.randn(8, 64),
            linear.Difference,
            torch.diff,
            lambda y: -functional.pad(y, (1, 1)).diff(),
        ),
        "a matrix of 768 × 512, batch 64": Case(
            torch.randn(64, 512), lambda: linear.Matrix(A), lambda x: x @ A.T, lambda y: y @ A
        ),
        "LISTA, a learned 256 × 512, batch 128": Case(
            torch.randn(128, 256),
            lambda: linear.Matrix(words),
            lambda x: x @ words.T,
            lambda y: y @ words,
            (128, 512),
        ),
        "convolutional coding, 32 learned atoms, 8 × 32²": Case(
            torch.randn(8, 1, 32, 32),
            lambda: linear.Convolution(atoms),
            lambda x: functional.conv2d(x, atoms, padding=3),
            lambda y: functional.conv_transpose2d(y, atoms, padding=3),
            (8, 32, 32, 32),
        ),
    }


def training(model: nn.Module, b: Tensor) -> Job:
    b = b.detach().requires_grad_()
    return lambda: model(b).square().sum().backward()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--threads", type=int, default=1)
    torch.set_num_threads(parser.parse_args().threads)
    torch.manual_seed(0)
    print("| problem | the loop | the layer | ratio |\n|---|---|---|---|")
    for name, case in cases().items():
        models = {"loop": Plain(case), "layer": Ours(case)}
        loop, own = race({key: training(model, case.b) for key, model in models.items()}).values()
        print(f"| {name} | {milliseconds(loop)} | {milliseconds(own)} | {own / loop:.2f} |")


if __name__ == "__main__":
    main()
