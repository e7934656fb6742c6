"""Gradients are those of what the layer computes, however they are taken."""

import copy

import pytest
import torch
from modules import with_gradients
from problems import close, rand, randn
from programs_by_form import TERMS, D, Program

import torchpds as pds
from torchpds import fields, linear, prox

forms = pytest.mark.parametrize("name", TERMS)


@pytest.mark.slow
@forms
def test_they_match_finite_differences(name):
    model = Program(name, 7, per_iteration=True)
    names, b = [name for name, _ in model.named_parameters()], model.input(2).requires_grad_()

    def call(b, *values):
        return torch.func.functional_call(model, dict(zip(names, values)), b)

    inputs = b, *model.parameters()
    assert torch.autograd.gradcheck(call, inputs, eps=1e-7, atol=1e-6, rtol=1e-4, fast_mode=True)
    assert torch.autograd.gradgradcheck(call, inputs, eps=1e-7, rtol=1e-3, fast_mode=True)
    assert torch.autograd.grad(model(b).square().sum(), model.layer.raw)[0][:, 1].any()


@forms
def test_checkpoints_and_lists_of_problems_change_nothing(name):
    model = Program(name, 7)
    other, b = copy.deepcopy(model), model.input()
    other.layer.gradient = "checkpoint"
    expected = with_gradients(model, b)
    close(
        with_gradients(other, b, lambda b: other.layer([other.problem(b)] * 7, b)), expected, 1e-8
    )


@forms
def test_vmap_and_forward_mode_agree(name):
    model = Program(name)
    stack, tangent = torch.stack([model.input(), model.input()]), model.input()
    close(torch.vmap(model)(stack), torch.stack([model(b) for b in stack]), 1e-9)
    expected = torch.autograd.functional.jvp(model, stack[0], tangent)[1]
    close(torch.func.jvp(model, (stack[0],), (tangent,))[1], expected, 1e-7)


@forms
@pytest.mark.slow
def test_the_fixed_points_gradient_is_that_of_the_minimiser(name):
    model = Program(name, 600, gradient="implicit")
    b, along = model.input(2).requires_grad_(), model.input(2)
    probe = torch.randn_like(b)
    ends = [
        pds.solve(model.problem(v), v, tol=1e-11).x for v in (b + 1e-6 * along, b - 1e-6 * along)
    ]
    slope = ((ends[0] - ends[1]) * probe).sum() / 2e-6
    for x in (pds.solve(model.problem(b), b).x, model(b)):
        close((torch.autograd.grad(x, b, probe)[0] * along).sum(), slope.detach(), 1e-3)


def piecewise_linear(b, w, c):
    scaled, parts = linear.Diagonal(w), linear.Select(slice(3, 9), 17, -1)
    data = [fields.LeastSquares(b, weight=w), fields.LeastSquares(0.0, D(), c)]
    many = [(prox.Pinball(c, b, w), scaled), (prox.Hinge(c), D().H), (prox.Nonnegative(), D(2))]
    return [
        pds.Problem([], [(prox.L1(c), D())], [fields.LeastSquares(b)]),
        pds.Problem([prox.Linear(w), prox.Box(-c, w)], [(prox.L1(w[:, 2:]), D(2) @ scaled)], data),
        pds.Problem([prox.L1(c / 5)], [*many, (prox.Shift(prox.L1(c), w[:, :6]), parts)]),
        pds.Problem([prox.L1(w / 9)], [(prox.L1(c), D(dim=1))], [fields.LeastSquares(b)]),
    ]


@pytest.mark.parametrize("per_iteration", [False, True])
@pytest.mark.parametrize("case", range(4))
def test_the_kernel_equals_pytorch_to_the_second_derivative(case, per_iteration):
    layer = pds.UnrolledPDS(iterations=9, per_iteration=per_iteration).double()
    layer.raw.data += 0.3 * torch.randn_like(layer.raw)
    inputs = [v.requires_grad_() for v in (randn(3, 2, 17), rand(2, 17) + 0.1, 0.4 + 0 * rand(1))]

    def derivatives(x):
        given, options = [*inputs, layer.raw], {"allow_unused": True, "materialize_grads": True}
        first = torch.autograd.grad(x.sin().sum(), given, retain_graph=True, **options)
        again = torch.autograd.grad(x.sin().sum(), given, create_graph=True, **options)
        return x, *first, *torch.autograd.grad(sum(v.square().sum() for v in again), inputs[0])

    fused = layer(piecewise_linear(*inputs)[case], 0.7 * inputs[0], 11)
    plain = layer.iterates(piecewise_linear(*inputs)[case], 0.7 * inputs[0], 11)[-1]
    assert "WholeRun" in str([fused.grad_fn, fused.grad_fn.next_functions])
    close(derivatives(fused), derivatives(plain), 1e-7)


@pytest.mark.parametrize("iterations", [10, 20])
def test_flat_stretches_give_no_vast_gradients(iterations):
    b = (randn(32, 400) - 1.5).relu().requires_grad_()
    problem, probe = (
        pds.Problem([], [(prox.L1(0.5), D())], [fields.LeastSquares(b)]),
        randn(32, 400),
    )
    (gradient,) = torch.autograd.grad(pds.UnrolledPDS(iterations=iterations)(problem, b), b, probe)
    assert (gradient.norm(dim=1) < 5 * probe.norm(dim=1)).all()


@forms
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_extreme_samples_spoil_no_other(name, dtype):
    model = Program(name, 9).to(dtype)
    b = model.input(6).to(dtype)
    b[0], b[1], b[2], b[3, 0] = 0, 1e-25 * b[1], 1e12 * b[2], 1e6
    assert all(v.isfinite().all() for v in with_gradients(model, b))
    b[4, 1] = torch.nan
    x = model(b)
    assert x[4].isnan().any()
    close(x[5:], model(b[5:]), 1e-4)
