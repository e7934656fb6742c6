"""Mistakes that would give a wrong answer, or no training, in silence."""

import warnings

import pytest
import torch
from problems import close, rand, randn

import torchpds as pds
from torchpds import fields, linear, prox, schemes


class Keeper(torch.nn.Module):
    def __init__(self, run, registers=False):
        super().__init__()
        penalty, self.layer, self.run = prox.L1(learn=True), pds.UnrolledPDS(iterations=2), run
        self.problem = pds.Problem([penalty], [], [fields.LeastSquares(1.0)])
        self.problems, self.terms = [self.problem] * 2, torch.nn.ModuleList([penalty] * registers)

    def forward(self, x):
        return self.run(self, x)


@pytest.mark.parametrize(
    "run",
    [
        lambda model, x: model.layer(model.problem, x),
        lambda model, x: model.layer(model.problems, x),
        lambda model, x: pds.solve(model.problem, x),
    ],
)
def test_a_kept_problem_whose_terms_would_not_train_gets_a_warning(run):
    with pytest.warns(UserWarning, match="Keeper keeps a Problem.* L1 is missing"):
        Keeper(run)(randn(2, 3))
    with warnings.catch_warnings(action="error"):
        Keeper(run, registers=True)(randn(2, 3))


def test_a_scheme_refuses_weights_that_need_a_gradient():
    weights = torch.nn.Parameter(1 - torch.eye(3))
    with pytest.raises(ValueError, match="never get its gradient"):
        schemes.graph(weights)
    assert schemes.graph(weights.detach()).nodes == 3


@pytest.mark.parametrize("run", [pds.solve, pds.UnrolledPDS(), pds.UnrolledPDS(schemes.single())])
@pytest.mark.parametrize("term", [prox.Simplex(), prox.L2Norm(), prox.Shift(prox.L1Ball(), 1.0)])
def test_a_term_that_spans_a_sample_needs_a_batch_axis(run, term):
    y = randn(32)
    with pytest.raises(ValueError, match="batch axis"):
        run(pds.Problem([term], [], [fields.LeastSquares(y)]), y)


@pytest.mark.parametrize("precondition", [None, False])
def test_a_graph_with_no_edges_leaves_its_nodes(precondition):
    x, nothing = randn(2, 3).requires_grad_(), linear.Incidence(torch.zeros(0, 2).long(), 3)
    for L in (nothing, nothing @ linear.Diagonal(rand(3))):
        problem = pds.Problem([], [(prox.L1(), L)], [fields.LeastSquares(x)])
        for result in (
            pds.UnrolledPDS(precondition=precondition)(problem, x),
            pds.solve(problem, x).x,
        ):
            close(result, x, 1e-6)
            close(torch.autograd.grad(result.sum(), x)[0], torch.ones_like(x), 1e-4)


def test_a_constraint_with_no_rows_changes_nothing():
    y, nothing = randn(2, 5), (prox.Box(upper=randn(0)), linear.Matrix(randn(0, 5)))
    problem = pds.Problem([prox.L1(0.3)], [nothing], [fields.LeastSquares(y)])
    close(pds.UnrolledPDS(iterations=100)(problem, y), prox.L1(0.3)(y), 1e-6)
    close(pds.solve(problem, y).x, prox.L1(0.3)(y), 1e-6)
