"""GraphDenoiser, against CVXPY and against its own PyTorch path."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from problems import close, minimise, rand, randn
from torch.autograd import gradcheck, gradgradcheck

import torchpds as pds

pytestmark = pytest.mark.filterwarnings("error", "ignore::ResourceWarning")


def with_hubs(nodes, edges):
    chances = torch.arange(1.0, nodes + 1) ** -0.8
    ends = torch.stack([torch.multinomial(chances, edges, True), torch.randint(nodes, (edges,))])
    return ends[:, ends[0] != ends[1]].sort(0).values.unique(dim=1)


@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize("weight, quadratic, normalise", [(0.3, 0, False), (1.0, 2.0, True)])
def test_it_reaches_the_minimiser_in_100_iterations(channels, weight, quadratic, normalise):
    ends, x = with_hubs(80, 240), 1 + randn(80, channels)
    strengths, u, (i, j) = 0.5 + rand(ends.shape[1]), cp.Variable((80, channels)), ends.numpy()
    degrees = 1 + np.bincount(ends.flatten(), strengths.repeat(2), 80)
    v = np.diag(degrees**-0.5) @ u if normalise else u
    lengths = cp.norm(v[i] - v[j], axis=1)
    penalty = strengths.numpy() @ (weight * lengths + quadratic * cp.square(lengths) / 2)
    exact = minimise(cp.sum_squares(u - x.numpy()) / 2 + penalty, u, [])
    found = pds.GraphDenoiser(weight, 100, quadratic, normalise)(x, ends, strengths)
    assert (found - exact).norm() < 1e-3 * exact.norm()


@pytest.mark.parametrize("channels", [1, 8, 21])
@pytest.mark.parametrize(
    "options", [{}, {"quadratic": 0.7, "normalise": True, "per_iteration": True}]
)
def test_the_kernel_equals_the_pytorch_path(channels, options):
    ends, x = with_hubs(40, 120), randn(40, channels).round().requires_grad_()
    strengths = (rand(ends.shape[1]) - 0.1).relu().requires_grad_()
    results = []
    for backend in ("auto", "torch"):
        model = pds.GraphDenoiser(0.4, 26, backend=backend, **options).double()
        u = model(x, ends, strengths)
        results.append([u, *torch.autograd.grad(u.sin().sum(), [x, *model.parameters()])])
    close(*results, 1e-7)


def test_threads_change_nothing():
    ends, x = with_hubs(2000, 9000), randn(2000, 32).requires_grad_()
    model, results, usual = pds.GraphDenoiser(1.0, 3).double(), [], torch.get_num_threads()
    for threads in (2, 1, usual):
        torch.set_num_threads(threads)
        u = model(x, ends)
        results.append([u, *torch.autograd.grad(u.sin().sum(), [x, *model.parameters()])])
    close(*results[:2], 1e-9)


@pytest.mark.parametrize("iterations", [3, 22])
def test_its_gradients_are_true(iterations):
    ends, model = with_hubs(7, 14), pds.GraphDenoiser(0.3, iterations, 0.5, True).double()
    inputs = [v.requires_grad_() for v in (randn(7, 2), 0.5 + rand(ends.shape[1]), 0.2 + rand(1))]

    def run(x, strengths, weight):
        return model(x, ends, strengths, weight=weight)

    assert gradcheck(run, inputs, fast_mode=True)
    assert iterations > 3 or gradgradcheck(run, inputs, fast_mode=True)


def test_a_weight_of_zero_can_grow():
    model, x = pds.GraphDenoiser(0.0), torch.randn(9, 2)
    u = model(x, with_hubs(9, 20))
    u.var().backward()
    assert torch.equal(u, x) and model.fusion.raw.grad < 0


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize("iterations", [10, 30])
@pytest.mark.parametrize("scale", [1.0, 1e25, torch.nan])
def test_a_graph_does_not_depend_on_its_batch(backend, iterations, scale):
    model = pds.GraphDenoiser(0.5, iterations, backend=backend)
    x, ends = torch.randn(20, 3), with_hubs(20, 40)
    star = torch.stack([torch.zeros(50).long(), torch.arange(1, 51)]) + 20
    joined = torch.cat([x, scale * torch.randn(51, 3)]), torch.cat([ends, star], 1)
    batch, weights = (torch.arange(71) >= 20).long(), torch.tensor([0.5, 9.0])
    close(model(*joined, batch=batch, weight=weights)[:20], model(x, ends), 1e-5)


def test_both_directions_loops_and_edges_of_no_weight_change_nothing():
    model, x, ends = pds.GraphDenoiser(0.5, 8).double(), randn(20, 3), with_hubs(20, 40)
    strengths, nodes = rand(ends.shape[1]), torch.arange(20)
    expected = model(x, ends, strengths)
    listed = torch.cat([ends, ends.flip(0), nodes.expand(2, -1)], 1)
    close(model(x, listed.int(), torch.cat([1.5 * strengths, 0.5 * strengths, rand(20)])), expected)
    listed = torch.cat([ends, torch.stack([nodes, nodes.flip(0)]).sort(0).values], 1)
    close(model(x, listed, torch.cat([strengths, torch.zeros(20)])), expected)


@pytest.mark.parametrize("scale", [1e-22, 1e22])
def test_any_units_will_do(scale):
    x, ends = torch.randn(20, 3), with_hubs(20, 40)
    found = pds.GraphDenoiser(0.5 * scale, 30)(scale * x, ends) / scale
    close(found, pds.GraphDenoiser(0.5, 30)(x, ends), 1e-3)


@pytest.mark.parametrize("shape", [(0, 3), (4,), (4, 0), (4, 2)])
def test_no_edges_leave_the_features_alone(shape):
    x = torch.randn(shape, requires_grad=True)
    u = pds.GraphDenoiser()(x, torch.empty(2, 0, dtype=torch.long))
    u.sum().backward()
    assert torch.equal(u, x)


@pytest.mark.parametrize(
    "arguments, words",
    [
        ([torch.tensor([[0, 1], [1, 2], [2, 3]])], "transpose"),
        ([torch.tensor([[0], [4]])], "rows of x"),
        ([torch.tensor([[0], [-1]])], "rows of x"),
        ([torch.tensor([[0], [1]]), torch.ones(2)], "one number for each"),
        ([torch.tensor([[0], [1]]), -torch.ones(1)], "nonnegative"),
        ([torch.tensor([[0], [3]]), None, torch.tensor([0, 0, 1, 1])], "joins two graphs"),
    ],
)
def test_mistakes_are_named(arguments, words):
    with pytest.raises(ValueError, match=words):
        pds.GraphDenoiser()(torch.randn(4, 2), *arguments)


@pytest.mark.parametrize("gradient", ["checkpoint", "implicit"])
def test_the_other_kinds_of_gradient_agree(gradient):
    x, ends, found = randn(12, 2).requires_grad_(), with_hubs(12, 25), []
    for way in ("unrolled", gradient):
        model = pds.GraphDenoiser(0.2, 150).double()
        model.layer.gradient = way
        found.append(torch.autograd.grad(model(x, ends).sin().sum(), [x, model.fusion.raw]))
    close(*found, 1e-4)


def test_it_is_saved_and_loaded(tmp_path):
    model, given = (
        pds.GraphDenoiser(0.3, 25, 1.0, True, True),
        (torch.randn(9, 2), with_hubs(9, 20)),
    )
    model.layer.raw.data += torch.randn_like(model.layer.raw)
    pds.save(model, tmp_path / "model.pt")
    assert torch.equal(pds.load(tmp_path / "model.pt")(*given), model(*given))
