"""A backward pass belongs to the terms as its forward pass saw them, or it raises."""

import pytest
import torch
from catalogue import FIELDS, LINEAR, RESOLVENTS, SHAPE
from problems import close, randn
from torch import nn
from torch.utils.checkpoint import checkpoint

import torchpds as pds
from torchpds import fields, linear, prox, schemes

WAYS = ["unrolled", "checkpoint", "implicit", "solve", "resolvent"]


def ridge(way, y, operator, penalty=None):
    """For the operator a, and no other penalty, this is a·y/(a² + 1)."""
    if way == "resolvent":
        return prox.LeastSquares(y, operator)(0 * y, 1.0)
    problem = pds.Problem([penalty or prox.SquaredL2()], [], [fields.LeastSquares(y, operator)])
    if way == "solve":
        return pds.solve(problem, 0 * y).x
    return pds.UnrolledPDS(schemes.single(), 200, gradient=way)(problem, 0 * y)


class Model(nn.Module):
    def __init__(self, way, hidden):
        super().__init__()
        self.way, self.hidden = way, hidden
        self.blur = linear.Convolution(torch.full((1, 1, 1), 0.5).double(), learn=True)

    def forward(self, y):
        function = linear.Function(lambda x: self.blur.kernel * x, (1, 1), 2.0)
        return ridge(self.way, y, function if self.hidden else self.blur)


@pytest.mark.parametrize("hidden", [False, True])
@pytest.mark.parametrize("way", WAYS)
def test_functional_call_is_right(way, hidden):
    a, model = torch.full((1, 1, 1), 2.0).double().requires_grad_(), Model(way, hidden)
    own = model.blur.kernel
    x = torch.func.functional_call(model, {"blur.kernel": a}, torch.ones_like(a))
    assert torch.autograd.grad(x, a)[0].item() == pytest.approx(-0.12, rel=1e-4)
    assert model.blur.kernel is own


@pytest.mark.parametrize("way", ["implicit", "solve", "resolvent"])
def test_func_grad_and_an_outer_checkpoint_are_right(way):
    a, model = torch.full((1, 1, 1), 2.0).double().requires_grad_(), Model(way, False)

    def loss(a):
        return torch.func.functional_call(model, {"blur.kernel": a}, torch.ones_like(a)).sum()

    assert torch.func.grad(loss)(a).item() == pytest.approx(-0.12, rel=1e-4)
    checkpoint(loss, a, use_reentrant=False).backward()
    assert a.grad.item() == pytest.approx(-0.12, rel=1e-4)


@pytest.mark.parametrize("way", WAYS[:4])
def test_a_weight_assigned_before_backward_changes_nothing(way):
    y, penalty = torch.ones(1, 1).double().requires_grad_(), prox.SquaredL2()
    x = ridge(way, y, None, penalty)
    penalty.weight = 4.0
    assert torch.autograd.grad(x, y)[0].item() == pytest.approx(0.5, rel=1e-4)
    assert penalty.weight == 4


@pytest.mark.parametrize("in_place", [False, True])
@pytest.mark.parametrize("way", WAYS)
def test_a_change_inside_a_function_is_right_or_raises(way, in_place):
    y, state = torch.ones(1, 1).double().requires_grad_(), {"a": torch.tensor(2.0)}
    x = ridge(
        way, y, linear.Function(lambda x: state["a"] * x, (1,), 2.0, lambda x: state["a"] * x)
    )
    state["a"] = state["a"].fill_(1) if in_place else torch.tensor(1.0)
    if in_place or way == "checkpoint":
        with pytest.raises(RuntimeError, match="inplace operation|A term changed"):
            x.backward()
    else:
        assert torch.autograd.grad(x, y)[0].item() == pytest.approx(0.4, rel=1e-4)


PLACES = {
    **{f"prox.{n}": lambda w, b=b: ([b(w)], [], []) for n, (b, _) in RESOLVENTS.items()},
    **{f"linear.{n}": lambda w, b=b: ([], [(prox.Huber(w), b(w))], []) for n, b in LINEAR.items()},
    **{f"fields.{n}": lambda w, b=b: ([], [], [b(w)]) for n, (b, f) in FIELDS.items() if f},
}


@pytest.mark.slow
@pytest.mark.filterwarnings("error::torchpds.ConvergenceWarning")
@pytest.mark.parametrize("name", PLACES)
def test_all_four_ways_give_one_gradient(name):
    inputs = randn(1, *SHAPE).requires_grad_(), torch.tensor(0.3).double().requires_grad_()
    results, probe = [], randn(1, *SHAPE)
    for way in WAYS[:4]:
        (b, weight), scheme = inputs, schemes.complete(3, kappa=1)
        resolvents, composites, more = PLACES[name](weight)
        problem = pds.Problem(resolvents, composites, [fields.LeastSquares(b), *more])
        if way == "solve":
            x = pds.solve(problem, 0 * b, tol=1e-9).x
        else:
            x = pds.UnrolledPDS(scheme, 300, gradient=way)(problem, 0 * b)
        results.append(torch.autograd.grad(x, inputs, probe, materialize_grads=True))
        close(results[-1], results[0], 1e-4)
