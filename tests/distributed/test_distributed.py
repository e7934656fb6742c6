import os
import time
from pathlib import Path
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from modules import LAYERS
from problems import SCHEMES, close, lasso_problem, randn, scrambled
from ranks import outcomes, results
from sharing import NAMES, learnable_problem, leaves, share_of

import torchpds as pds
from torchpds import distributed, prox, schemes


def unroll_every_scheme(rank):
    """Compares with one process. Returns, for each scheme, the pairs that exchanged vectors."""
    traffic = {}
    for name in NAMES:
        network, whole = distributed.Network(SCHEMES[name]), learnable_problem(SCHEMES[name])
        own, x0 = share_of(whole, network), randn(2, 13)
        layer = scrambled(distributed.DistributedPDS(network, 6)).double()
        single = pds.UnrolledPDS(SCHEMES[name], 6).double()
        single.load_state_dict(layer.state_dict())
        with mock.patch.object(dist, "isend", wraps=dist.isend) as sent:
            solution = layer.run(own, x0)
            gradients = torch.autograd.grad(
                solution.x.sin().sum() / network.size, [layer.raw, *leaves(own)]
            )
        expected = single.run(whole, x0)
        close(
            gradients,
            torch.autograd.grad(expected.x.sin().sum(), [single.raw, *leaves(own)]),
            1e-12,
        )
        close((solution.x, solution.residual), (expected.x, expected.residual), 1e-12)
        for i in network.nodes:
            close(solution.nodes[i], expected.nodes[i], 1e-12)
        for k in network.composites:
            close(solution.duals[k], expected.duals[k], 1e-12)
        with torch.no_grad():
            close(
                layer.run(own, x0, solution.state).x, single.run(whole, x0, expected.state).x, 1e-12
            )
        messages = [call.args for call in sent.call_args_list]
        for field in whole.fields:
            assert not any(torch.equal(message, field.target) for message, _ in messages)
        traffic[name] = [(rank, peer, tuple(message.shape)) for message, peer in messages]
    return traffic


@pytest.mark.parametrize("size", [2, *(pytest.param(n, marks=pytest.mark.slow) for n in (3, 4))])
def test_iterates_and_gradients_equal_one_processs_and_only_neighbours_talk(size):
    traffic = results(size, unroll_every_scheme)
    for name in NAMES:
        links = zip(*(SCHEMES[name].N + SCHEMES[name].N.T).nonzero())
        neighbours = {(i * size // 4, j * size // 4) for i, j in links}
        messages = [message for rank in traffic for message in rank[name]]
        assert set() < {(i, j) for i, j, shape in messages if shape == (2, 13)} <= neighbours


def count_messages(rank):
    network, counts = distributed.Network(schemes.sequential(4)), []
    own, x0 = share_of(learnable_problem(network.scheme), network), randn(2, 13)
    for iterations in (3, 9):
        with mock.patch.object(dist, "isend", wraps=dist.isend) as sent:
            distributed.DistributedPDS(network, iterations)(own, x0)
        counts.append(sum(call.args[0].shape != x0.shape for call in sent.call_args_list))
    return counts


def test_all_but_vectors_are_shared_once_a_call():
    assert all(few == many for few, many in results(4, count_messages))


def solve_lasso(rank, folder, limit, agents=2, timeout=60):
    network, b = distributed.Network(schemes.star(agents + 1), timeout=timeout), randn(2, 20)
    whole = lasso_problem(b, nu=1.0, agents=agents)
    whole = pds.Problem([prox.L1(0.0), *whole.resolvents], whole.composites, whole.fields)
    steps = pds.Steps(0.1, 0.8, 0.65, 0.3)
    solution = distributed.solve(
        share_of(whole, network), b, network, steps, 1e-9, limit, checkpoint=folder
    )
    return solution.x, solution.iterations, bool(solution.converged.all())


@pytest.mark.slow
def test_a_solve_carries_on_from_its_saved_state(tmp_path):
    unbroken = results(2, solve_lasso, None, 10_000)
    close(unbroken[0][0], prox.FusedLasso(0.01, 1.0)(randn(2, 20)), 1e-7)
    assert not results(2, solve_lasso, tmp_path, 70)[0][2]
    close(results(2, solve_lasso, tmp_path, 10_000), unbroken, 1e-12)
    assert results(2, solve_lasso, tmp_path, 1)[0][2]  # nothing is left to do
    assert all("another scheme" in str(error) for error in outcomes(2, solve_lasso, tmp_path, 9, 3))


def test_saved_states_of_format_1_carry_on(tmp_path):
    for path in Path(__file__).parents[1].glob("saved/v1/rank*.pt"):
        (tmp_path / path.name).write_bytes(path.read_bytes())
    close(results(2, solve_lasso, tmp_path, 70), results(2, solve_lasso, None, 70), 1e-12)
    assert results(2, solve_lasso, tmp_path, 1)[0][1] == 70


def misbehave(rank, fault):
    odd = rank == 1
    scheme = schemes.star(3) if odd and fault == "scheme" else schemes.sequential(3)
    network, calls = distributed.Network(scheme, timeout=2 if fault == "hangs" else 60), []

    def resolvent(v, step):
        calls.append(step)
        if odd and len(calls) == 3 and fault in ("dies", "hangs"):
            os._exit(1) if fault == "dies" else time.sleep(600)
        return v

    layer = distributed.DistributedPDS(network, 9 + (odd and fault == "iterations"))
    layer.reset_parameters(gamma=0.3 if odd and fault == "steps" else 0.2)
    x0 = randn(1, 4 + (odd and fault == "shape"))
    return layer(pds.Problem([prox.Resolvent(resolvent)]), x0).detach()


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["dies", "hangs"])
def test_a_lost_rank_stops_the_others(fault):
    first, lost, last = outcomes(3, misbehave, fault, abandon=[1])
    assert lost is None
    for error in (first, last):
        assert isinstance(error, distributed.CommunicationError) and "lost rank" in str(error)


@pytest.mark.parametrize("fault", ["scheme", "shape", "iterations", "steps"])
def test_ranks_that_disagree_all_say_on_what(fault):
    for error in outcomes(3, misbehave, fault):
        assert isinstance(error, ValueError) and "disagree" in str(error) and fault in str(error)


def test_a_network_needs_a_process_group():
    with pytest.raises(ValueError, match="torchrun"):
        distributed.Network(schemes.star(3))


def data_parallel(rank):
    for name, build in LAYERS.items():
        model, b = build().double(), randn(4, 2, 6)
        expected = torch.autograd.grad(model(b).square().mean(), list(model.parameters()))
        wrapped = torch.nn.parallel.DistributedDataParallel(model)
        for _ in range(2):  # an unused parameter shows in the second step
            model.zero_grad()
            wrapped(b[rank::2]).square().mean().backward()
        close({name: [p.grad for p in model.parameters()]}, {name: list(expected)})
    return len(LAYERS)


@pytest.mark.slow
def test_data_parallel_gives_one_processs_gradients():
    assert results(2, data_parallel) == [len(LAYERS)] * 2


@pytest.mark.parametrize("nccl", [False, True])
def test_on_a_cuda_build_it_joins_with_what_there_is(monkeypatch, nccl):
    monkeypatch.setenv("WORLD_SIZE", "4")
    monkeypatch.setenv("LOCAL_RANK", "3")
    cuda = {"is_available": lambda: True, "device_count": lambda: 2, "set_device": mock.Mock()}
    group = {"is_nccl_available": lambda: nccl, "init_process_group": mock.Mock()}
    place = {"get_rank": lambda: 3, "get_world_size": lambda: 4}
    with mock.patch.multiple(torch.cuda, **cuda), mock.patch.multiple(dist, **group, **place):
        distributed.Network(schemes.star(4), timeout=5)
    (backend,), options = group["init_process_group"].call_args
    assert ("nccl" in backend) == nccl == (options["timeout"].total_seconds() > 60)
    assert cuda["set_device"].call_args_list == [mock.call(1)] * nccl
