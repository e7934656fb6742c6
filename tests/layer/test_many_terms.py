"""A layer with no scheme puts many resolvents on a complete graph."""

import cvxpy as cp
import pytest
import torch
from problems import close, minimise, randn
from torch.utils._python_dispatch import TorchDispatchMode

import torchpds as pds
from torchpds import fields, linear, prox, schemes

KINDS = {
    "ball": lambda c: prox.Shift(prox.L2Ball(c.norm(dim=1, keepdim=True) + 0.3), c),
    "distance": lambda c: prox.Shift(prox.L2Norm(), c),
    "deviation": lambda c: prox.Shift(prox.L1(0.3), c),
    "half": lambda c: prox.HalfSpace(c, 0.5),
}


def instance(kinds, n):
    terms, y = [KINDS[kinds[i % len(kinds)]](randn(8, 10)) for i in range(n)], 3 * randn(8, 10)
    return pds.Problem(terms, [], [fields.LeastSquares(y)]), y


@pytest.mark.slow
@pytest.mark.parametrize("kinds", [["ball"], ["deviation"], list(KINDS)], ids=str)
@pytest.mark.parametrize("n", [3, 12, pytest.param(50, marks=pytest.mark.slow)])
@torch.no_grad()
def test_it_keeps_up_with_the_complete_graph_and_the_star(kinds, n):
    given = instance(kinds, n)
    exact = pds.UnrolledPDS(schemes.complete(n, 1), 400, balance=True)(*given)
    own, *others = (
        (pds.UnrolledPDS(scheme, 20, balance=True)(*given) - exact).norm()
        for scheme in (None, schemes.complete(n), schemes.star(n))
    )
    assert own <= 1.5 * min(others)


@pytest.mark.slow
def test_it_solves_a_regression_with_more_composites_than_resolvents():
    A, b, c = randn(20, 6) * torch.logspace(-1, 1, 6), randn(1, 20), randn(1, 6)
    composites = [(prox.L1(0.1 * k), linear.Difference(k)) for k in range(1, 5)]
    resolvents = [prox.Shift(prox.L2Norm(), c), prox.L2Ball(0.7), prox.Box(-0.2, 0.4)]
    problem, x = pds.Problem(resolvents, composites, [fields.LeastSquares(b, A)]), cp.Variable(6)
    objective = cp.sum_squares(A.numpy() @ x - b[0].numpy()) / 2 + cp.norm(x - c[0].numpy())
    objective += sum(0.1 * k * cp.norm1(cp.diff(x, k)) for k in range(1, 5))
    exact = minimise(objective, x, [cp.norm(x) <= 0.7, x >= -0.2, x <= 0.4])
    found = pds.UnrolledPDS(iterations=600).run(problem, 0 * c)
    close(found.x[0], exact, 1e-3)
    assert len(found.nodes) == 5


def test_released_layers_and_their_states_keep_two_nodes():
    given = instance(["ball"], 5)
    old = pds.UnrolledPDS(precondition=False).run(*given)
    assert len(old.nodes) == len(pds.UnrolledPDS().run(*given, old.state).nodes) == 2


class Counting(TorchDispatchMode):
    operations = 0

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        self.operations += 1
        return function(*arguments, **options or {})


def test_the_complete_graph_takes_operations_linear_in_its_nodes():
    def operations(n):
        terms = [prox.L1()] * n, [(prox.L1(), linear.Identity())] * (n - 1)
        problem = pds.Problem(*terms, [fields.LeastSquares(0.0)] * (n - 1))
        with Counting() as counter, torch.no_grad():
            pds.UnrolledPDS(schemes.complete(n), 3)(problem, torch.ones(1, 2))
        return counter.operations

    assert operations(40) - operations(30) <= operations(20) - operations(10) + 10
