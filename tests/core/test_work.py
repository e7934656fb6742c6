"""The layer does no work twice."""

from collections import Counter

import pytest
import torch
from problems import close, randn

import torchpds as pds
from torchpds import fields, linear, prox, schemes
from torchpds._support import weights

LAYERS = {
    "balanced": lambda K: pds.UnrolledPDS(iterations=K),
    "steps for each iteration": lambda K: pds.UnrolledPDS(schemes.single(), K, per_iteration=True),
}


def counted(monkeypatch, owner, name):
    calls, original = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *a, **k: calls.append(1) or original(*a, **k))
    return calls


class Counting(linear.Linear):
    def __init__(self):
        super().__init__()
        self.calls = Counter()

    def multiply(self, x):
        self.calls["L"] += 1
        return x.cumsum(-1)

    def transpose(self, y):
        self.calls["adjoint"] += 1
        return y.flip(-1).cumsum(-1).flip(-1)

    def bound(self, x):
        return x.shape[-1]


@pytest.mark.parametrize("name", LAYERS)
def test_an_operator_and_its_adjoint_are_applied_once_an_iteration(name):
    b, few, many = randn(2, 9), Counting(), Counting()
    for K, L in [(10, few), (40, many)]:
        LAYERS[name](K)(pds.Problem([], [(prox.L1(0.3), L)], [fields.LeastSquares(b)]), b)
    assert many.calls - few.calls == {"L": 30, "adjoint": 30}


@pytest.mark.parametrize("name", LAYERS)
def test_a_learned_weight_is_worked_out_once_a_call(name, monkeypatch):
    b, penalty, layer = randn(2, 9), prox.L1(0.3, learn=True), LAYERS[name](12)
    problem = pds.Problem([], [(penalty, Counting())], [fields.LeastSquares(b)])
    calls = counted(monkeypatch, weights, "learned_value")
    before = layer(problem, b)
    before.sum().backward()
    assert len(calls) == 1
    torch.optim.SGD(penalty.parameters(), 1.0).step()
    problem.composites = ((prox.L1(penalty.weight.detach()), Counting()),)
    expected = layer(problem, b)
    problem.composites = ((penalty, Counting()),)
    close(layer(problem, b), expected, 1e-6)


@pytest.mark.parametrize("learned", [False, True])
def test_a_projection_on_equations_factorises_once_a_call(learned, monkeypatch):
    A, y = randn(2, 3, 7).requires_grad_(learned), randn(2, 7).requires_grad_()
    problem = pds.Problem([prox.Affine(A, randn(2, 3))], [], [fields.LeastSquares(y)])
    calls = counted(monkeypatch, torch.linalg, "pinv")
    pds.UnrolledPDS(iterations=30)(problem, y).square().sum().backward()
    assert len(calls) <= 1 and (A.grad is not None) == learned


def test_a_matrix_keeps_its_norm_until_it_changes(monkeypatch):
    A, x, calls = randn(80, 70), randn(1, 70), counted(monkeypatch, torch.linalg, "eigvalsh")
    for _ in range(3):
        close(linear.Matrix(A).norm(x), torch.linalg.matrix_norm(A, 2))
    assert len(calls) == 1
    A.data[0, 0] = 100
    close(linear.Matrix(A).norm(x), torch.linalg.matrix_norm(A, 2))
