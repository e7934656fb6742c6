import os
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from backends import compare
from problems import GRAPHS, close, lasso_problem, randn, scrambled
from torch.utils._python_dispatch import TorchDispatchMode

import torchpds as pds


@pytest.mark.parametrize("given", [None, "samples", "positions"])
@pytest.mark.parametrize("agents", [1, 2, 5])
@pytest.mark.parametrize("graph", GRAPHS)
def test_it_equals_the_pytorch_path(graph, agents, given):
    compare("numba", 45, given=given, graph=graph, agents=agents, kappa=0.7 * (agents != 2))


@pytest.mark.parametrize("agents", [1, 3])
@pytest.mark.parametrize("points", [1, 2, 3, 15, 16, 17, 64, 2500])
def test_it_is_right_at_every_length(points, agents):
    compare("numba", points, agents=agents)


@pytest.mark.parametrize("agents", [1, 3])
@pytest.mark.parametrize("iterations", [1, 2, 50])
def test_it_is_right_for_any_number_of_shared_steps(iterations, agents):
    compare("numba", 40, agents=agents, iterations=iterations, per_iteration=False)


@pytest.mark.parametrize("agents", [1, 3])
@pytest.mark.slow
def test_it_is_right_in_float32(agents):
    compare("numba", 40, torch.float32, agents=agents)


@pytest.mark.parametrize("graph", GRAPHS)
def test_the_denoiser_is_the_general_layer_on_the_papers_splitting(graph):
    model = scrambled(pds.FusedLassoDenoiser(0.1, 0.5, 9, 3, graph, True, False)).double()
    b = randn(2, 30)
    close(model(b), model.layer(lasso_problem(b, 0.1, 0.5, agents=3), b))


def test_auto_runs_the_kernel():
    with torch.profiler.profile() as profile:
        pds.FusedLassoDenoiser()(randn(2, 30)).sum().backward()
    assert {"torchpds::denoise", "torchpds::denoise_backward"} <= {e.name for e in profile.events()}


def test_threads_do_not_change_the_result(two_threads):
    model, signals = pds.FusedLassoDenoiser().double(), randn(6, 16, 500)

    def result(b):
        x = model(b)
        return x, torch.autograd.grad(x.square().sum(), model.layer.raw)[0]

    with ThreadPoolExecutor(2) as pool:
        together = list(pool.map(result, signals))
    torch.set_num_threads(1)
    close(together, [result(b) for b in signals], 1e-13)


def test_it_leaves_denormals_on_for_other_code():
    pds.FusedLassoDenoiser()(randn(2, 30))
    assert torch.tensor(1e-40) * 2 > 0


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_it_runs_in_a_forked_data_loader_worker(two_threads):
    model, signals = pds.FusedLassoDenoiser().requires_grad_(False), randn(16, 500)
    expected = model(signals)

    def denoise(_):
        torch.set_num_threads(2)
        return model(signals)

    loader = torch.utils.data.DataLoader(
        [0], collate_fn=denoise, num_workers=1, multiprocessing_context="fork", timeout=60
    )
    close(next(iter(loader)), expected)


@pytest.mark.parametrize("agents", [1, 3])
@pytest.mark.parametrize("run", [2, 11])
def test_it_stops_early_and_runs_on(agents, run):
    compare("numba", 40, given=None, agents=agents, run=run)


@pytest.mark.recent  # the count includes autograd's own operations, and torch 2.8 has more
@pytest.mark.parametrize("mu", [0.0, 0.05])
def test_a_call_takes_few_operations_and_reads_no_value(mu):
    model, b, names = pds.FusedLassoDenoiser(mu, per_iteration=True), torch.randn(4, 99), []

    class Counting(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, arguments=(), named=None):
            names.append(function.__name__)
            return function(*arguments, **named or {})

    with Counting():
        model(b.requires_grad_()).backward(b.data)
    assert len(names) <= 20
    assert not {"_local_scalar_dense.default", "lift_fresh.default"} & set(names)
    compare("numba", 40, given=None, mu=mu)
