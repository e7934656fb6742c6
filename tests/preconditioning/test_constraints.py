"""Quadratic and conic programs, as their users write them."""

import cvxpy as cp
import pytest
import torch
from problems import close, minimise, rand, randn
from torch.autograd import gradcheck

import torchpds as pds
from torchpds import linear, prox

pytestmark = pytest.mark.filterwarnings("error", "ignore::ResourceWarning")
SOLVERS = {
    "layer": pds.UnrolledPDS(iterations=100),
    "solve": lambda problem, x0: pds.solve(problem, x0, tol=1e-9).x,
}


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("rank", [3, 9])
def test_a_quadratic_program_with_a_cone_in_mixed_units(solver, rank):
    units = torch.logspace(-2, 2, 6).double()
    F, q, G, h = randn(4, rank, 6) * units, randn(4, 6) * units, randn(4, 5, 6) * units, randn(5)
    h[0] = 1 + h[1:].norm()
    cone = prox.Shift(prox.SecondOrderCone(), -h), linear.Matrix(G)
    problem = pds.Problem([prox.Quadratic(F.mT @ F, q), prox.Box(-1 / units, 1 / units)], [cone])
    found, u = SOLVERS[solver](problem, 0 * q)[2] * units, cp.Variable(6)
    F, q, G = ((v[2] / units).numpy() for v in (F, q, G))
    v = G @ u + h.numpy()
    exact = minimise(cp.sum_squares(F @ u) / 2 + q @ u, u, [cp.abs(u) <= 1, cp.SOC(v[0], v[1:])])
    close(found, exact, 1e-3)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("shape", [(2, 5), (2, 3, 5), (1, 260)])
def test_a_quadratic_alone(solver, shape):
    F, q = randn(3 * shape[-1], shape[-1]), randn(*shape)
    found = SOLVERS[solver](pds.Problem([prox.Quadratic(F.T @ F, q)]), 0 * q)
    exact = -q @ (F.T @ F).inverse()
    assert (found - exact).norm() < (1e-2 if shape[-1] > 200 else 1e-6) * exact.norm()


@pytest.mark.parametrize("solver", [pds.UnrolledPDS(iterations=5), SOLVERS["solve"]])
def test_p_and_q_get_true_gradients(solver):
    def run(F, q):
        return solver(pds.Problem([prox.Quadratic(F.mT @ F, q), prox.Simplex()]), 0 * q.detach())

    inputs = randn(2, 5, 4).requires_grad_(), randn(2, 4).requires_grad_()
    assert gradcheck(run, inputs, atol=1e-4, fast_mode=True)


def test_an_inconsistent_sample_is_named():
    lower, target = torch.zeros(4, 2), torch.ones(4, 2)
    lower[2, 1] = target[2, 1] = 2
    for build in [
        lambda: prox.Box(lower, 1.0),
        lambda: prox.Affine(torch.ones(2, 3), target),
        lambda: prox.Quadratic(torch.diag_embed(torch.tensor([1, 1e-6]) * (1.5 - target))),
    ]:
        with pytest.raises(ValueError, match=r"sample 2\."):
            build()
    rows = prox.Box(lower.double()), linear.Matrix(torch.eye(2).double())
    with pytest.warns(pds.ConvergenceWarning, match=r"infeasible.*sample 2\."):
        pds.solve(pds.Problem([prox.Box(upper=1.0)], [rows]), randn(4, 2))


def test_sets_along_several_axes_take_a_radius_for_each_group():
    v, radius = randn(2, 3, 4, 5), 0.5 + rand(2, 1, 4, 1)
    for kind in (prox.Simplex, prox.L1Ball, prox.L2Ball):
        each = [kind(radius[:, :, k])(v[:, :, k]) for k in range(4)]
        close(kind(radius, dim=(3, 1))(v), torch.stack(each, 2))
    with pytest.raises(ValueError, match="other than the batch's"):
        prox.Simplex(dim=0)(v)


@pytest.mark.parametrize("sparse", [False, True])
def test_a_learned_matrix_trains_a_copy_and_can_be_reset(sparse):
    A, x = torch.randn(3, 4).relu(), torch.randn(2, 4)
    L = linear.Matrix(A.to_sparse() if sparse else A, learn=True)
    L(x).square().sum().backward()
    torch.optim.SGD(L.parameters(), 0.1).step()
    assert not torch.allclose(L(x), x @ A.T)
    L.reset_parameters()
    close(L(x), x @ A.T, 1e-6)


def test_two_edges_in_a_tensor_get_a_warning():
    with pytest.warns(UserWarning, match="edge_index.T"):
        linear.Incidence(torch.tensor([[0, 1], [2, 3]]), 4)
