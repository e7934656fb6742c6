import pytest
import torch
from problems import SCHEMES, close, full_problem, lasso_problem, randn, scrambled

import torchpds as pds
from torchpds import prox, schemes


def lasso_inputs():
    values = randn(2, 24), torch.tensor(0.1).double(), torch.tensor(0.6).double()
    return [value.requires_grad_() for value in values]


def kept_for_backward(function):
    sizes = []
    with torch.autograd.graph.saved_tensors_hooks(
        lambda v: sizes.append(v.numel()) or v, lambda v: v
    ):
        function()
    return sum(sizes)


@pytest.mark.parametrize("name", ["complete", "reflecting ring", "subgraph"])
def test_step_gradients_match_finite_differences(name):
    problem, x0 = full_problem(SCHEMES[name], batch=1), randn(1, 5)
    layer = scrambled(pds.UnrolledPDS(SCHEMES[name], 3, per_iteration=True)).double()

    def run(raw):
        return torch.func.functional_call(layer, {"raw": raw}, (problem, x0))

    assert torch.autograd.gradcheck(run, layer.raw, fast_mode=True)


@pytest.mark.parametrize("per_iteration", [False, True])
def test_checkpoints_give_the_same_gradients(per_iteration):
    inputs, results = lasso_inputs(), []
    layer = scrambled(pds.UnrolledPDS(schemes.star(3), 11, per_iteration)).double()
    for layer.gradient in ("unrolled", "checkpoint"):
        x = layer(lasso_problem(*inputs, agents=2), inputs[0])
        results.append(torch.autograd.grad(x.square().sum(), [*inputs, layer.raw]))
    close(*results)


@pytest.mark.filterwarnings("ignore::torchpds.ConvergenceWarning")
@pytest.mark.parametrize("gradient, growth", [("checkpoint", 4), ("implicit", 1)])
def test_memory_grows_as_promised_when_k_grows_sixteenfold(gradient, growth):
    b = randn(2, 500).requires_grad_()

    def kept(gradient, iterations):
        layer = pds.UnrolledPDS(schemes.complete(2), iterations, gradient=gradient)
        return kept_for_backward(lambda: layer(lasso_problem(b), b))

    assert kept(gradient, 256) <= growth * kept(gradient, 16) < kept("unrolled", 256) / 2


@pytest.mark.parametrize("through", ["solve", "layer"])
@pytest.mark.parametrize("agents", [1, 3])
def test_implicit_gradients_match_the_exact_prox(agents, through):
    inputs, probe = lasso_inputs(), randn(2, 24)
    problem, x0 = lasso_problem(*inputs, agents=agents), torch.zeros_like(probe)
    if through == "solve":
        x = pds.solve(problem, x0).x
    else:
        x = pds.UnrolledPDS(schemes.complete(agents + 1), 600, gradient="implicit")(problem, x0)
    exact = prox.FusedLasso(*inputs[1:])(inputs[0])
    close(torch.autograd.grad(x, inputs, probe), torch.autograd.grad(exact, inputs, probe), 1e-5)


def test_implicit_gradients_say_what_they_cannot_do():
    b = randn(1, 24).requires_grad_()
    with pytest.warns(pds.ConvergenceWarning, match="assumes a fixed point"):
        pds.UnrolledPDS(schemes.complete(2), 2, gradient="implicit")(lasso_problem(b), b)
    (first,) = torch.autograd.grad(
        pds.solve(lasso_problem(b), b).x.square().sum(), b, create_graph=True
    )
    with pytest.raises(NotImplementedError, match="no second derivative"):
        first.sum().backward()
    with pytest.raises(NotImplementedError, match="vmap"):
        torch.vmap(lambda b: pds.solve(lasso_problem(b), b).x)(b[None])
