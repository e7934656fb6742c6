"""Each form of inner product, against dense matrices that are built entry by entry."""

import pytest
import torch
from problems import close, rand, randn
from programs_by_form import TERMS, D, Program, ring

import torchpds as pds
from torchpds import linear
from torchpds.layer import unroll
from torchpds.linear.base import band_of
from torchpds.preconditioning.banded import banded_inverse
from torchpds.preconditioning.forms import Form

N = 9
OPERATORS = {
    "third differences": lambda: D(3),
    "a product": lambda: D() @ linear.Diagonal(randn(N - 1)) @ D(),
    "an adjoint": lambda: 2 * D(2).H,
    "a sum": lambda: D().H @ D() + linear.Diagonal(randn(N)),
    "parts": lambda: linear.Select(slice(4, 8), N) - linear.Select(slice(1, 5), N),
}


def matrix_of(function, n):
    return torch.stack([function(column[None]).flatten() for column in torch.eye(n).double()], 1)


@pytest.mark.parametrize("name", OPERATORS)
def test_algebra_keeps_the_band(name):
    L = OPERATORS[name]()
    rows, columns = matrix_of(L, N).nonzero().T
    assert band_of(L, randn(1, N)) == (-1, (columns - rows).min(), (columns - rows).max())


@pytest.mark.parametrize("name", [*OPERATORS, "a graph"])
def test_magnitudes_bound_the_entries(name):
    L = OPERATORS[name]() if name in OPERATORS else linear.Stack([ring(N), -2 * ring(N)])
    own, magnitudes = matrix_of(L, N), L.magnitudes(randn(1, N))
    bound, y = matrix_of(magnitudes, N), torch.randn_like(L(randn(1, N)))
    assert (own.abs() <= bound + 1e-12).all() and (bound[own == 0] == 0).all()
    close(magnitudes.adjoint(y), y.flatten(1) @ bound)


@pytest.mark.parametrize("fuse", [True, False])
@pytest.mark.parametrize(("n", "width"), [(1, 1), (2, 3), (5, 0), (16, 1), (17, 2), (37, 4)])
def test_a_banded_solve_and_its_gradients(n, width, fuse):
    table, force = randn(2, width + 1, n).requires_grad_(), randn(2, n).requires_grad_()
    diagonal = 20 + rand(2, n)

    def solve(table, force):
        inside = torch.arange(n) + torch.arange(width + 1)[:, None] < n
        return banded_inverse(Form("banded", -1, width), table * inside, diagonal, fuse)(force)

    upper = sum(torch.diag_embed(table[:, o, : n - o], o) for o in range(min(width + 1, n)))
    matrix = upper + upper.triu(1).mT + torch.diag_embed(diagonal)
    close(solve(table, force), torch.linalg.solve(matrix, force), 1e-11)
    assert torch.autograd.gradcheck(solve, (table, force), fast_mode=True)
    assert torch.autograd.gradgradcheck(solve, (table, force), fast_mode=True)


@pytest.mark.parametrize("name", TERMS)
def test_every_step_meets_the_papers_condition_in_its_inner_product(name):
    model = Program(name, 7, per_iteration=True)
    b, n = model.input(1), model.size
    with torch.no_grad():
        model.layer.raw.normal_(0, 4)
        for count in range(1, 8):
            stage = unroll(b, model.layer, model.problem(b), count)[0].stage
            gamma, etas, relaxation, alpha = stage.steps
            G = matrix_of(stage.inverse or gamma.mul, n).inverse()
            demand = torch.zeros(n, n).double()
            for (_, L), eta in zip(stage.problem.composites, etas):
                rows = matrix_of(L, n)
                demand += rows.T @ (eta.expand_as(L(b)).reshape(-1, 1) * rows) / (1 + alpha)
            for C in stage.problem.fields:
                if isinstance(C, pds.fields.LeastSquares):  # which the solve holds
                    G -= matrix_of(lambda x, C=C: C(x) - C(0 * x), n)
                else:
                    demand += torch.eye(n) * C.lipschitz(b) / 2
            margin = torch.linalg.eigvalsh((1 + alpha) * G - demand)
            assert margin[0] > -1e-9 * margin[-1] and 0 < relaxation < 1 - alpha
