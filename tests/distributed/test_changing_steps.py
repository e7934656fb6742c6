"""Steps that are balanced, or learned for each iteration, across ranks on loopback."""

from unittest import mock

import pytest
import torch
import torch.distributed as dist
from problems import SCHEMES, close, lasso_problem, randn, scrambled
from ranks import results
from recorder import Recorder
from sharing import NAMES, learnable_problem, leaves, share_of

import torchpds as pds
from torchpds import distributed, fields, linear, prox, schemes


def equals_one_process(rank, options, names):
    for name in names:
        scheme = SCHEMES.get(name) or schemes.single()
        network, whole = distributed.Network(scheme), learnable_problem(scheme)
        own, x0 = share_of(whole, network), randn(2, 13).requires_grad_()
        if name == "single":  # whose first node is empty
            whole.resolvents, own.resolvents = whole.resolvents[1:], own.resolvents[:rank]
        layer = scrambled(distributed.DistributedPDS(network, 9, **options)).double()
        single = pds.UnrolledPDS(scheme, 9, **options).double()
        single.load_state_dict(layer.state_dict())
        found, expected = layer.run(own, x0, iterations=11), single.run(whole, x0, iterations=11)
        close((found.x, found.residual), (expected.x, expected.residual), 1e-9)
        *ours, part = torch.autograd.grad(
            found.x.sin().sum() / network.size,
            [layer.raw, *leaves(own), x0],
            materialize_grads=True,
        )
        dist.all_reduce(part)
        theirs = torch.autograd.grad(expected.x.sin().sum(), [single.raw, *leaves(own), x0])
        close([*ours, part], list(theirs), 1e-7)
        with torch.no_grad():
            close(layer.run(own, x0, found.state).x, single.run(whole, x0, expected.state).x, 1e-9)
            gammas = [
                m.steps(p, x0)[-1].gamma.flatten() for m, p in [(layer, own), (single, whole)]
            ]
            close(*torch.broadcast_tensors(*gammas), 1e-9)
    return True


BOTH = {"balance": True, "per_iteration": True}


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"per_iteration": True}, {"balance": True}, BOTH], ids=str)
def test_two_ranks_equal_one_process(options):
    assert all(results(2, equals_one_process, options, [*NAMES, "single"]))


@pytest.mark.slow
def test_four_ranks_do_too():
    assert all(results(4, equals_one_process, BOTH, NAMES))


def vectors_sent(rank):
    counts = []
    for graph in (schemes.complete, schemes.star):
        network, x0 = distributed.Network(graph(3)), randn(2, 13)
        own = share_of(learnable_problem(network.scheme), network)
        for balance in (False, True):
            with mock.patch.object(dist, "isend", wraps=dist.isend) as sent, torch.no_grad():
                distributed.DistributedPDS(network, 9, balance=balance)(own, x0)
            counts.append(sum(call.args[0].shape == x0.shape for call in sent.call_args_list))
    return counts


def test_a_review_adds_at_most_a_vector_for_each_other_rank():
    plain, balanced = torch.tensor(results(3, vectors_sent)).sum(0).reshape(2, 2).T
    assert (balanced <= plain + 3 * 2).all()  # nine iterations have three reviews


def solve_lasso(rank, folder, limit, scale):
    network, b = distributed.Network(schemes.star(3)), scale * randn(2, 20)
    whole = lasso_problem(b, 0.01 * scale, 3.0 * scale, agents=2)
    whole = pds.Problem([prox.L1(0.0), *whole.resolvents], whole.composites, whole.fields)
    own = share_of(whole, network)
    found = distributed.solve(own, b, network, None, 1e-7, limit, checkpoint=folder, balance=True)
    return found.x / scale, bool(found.converged.all())


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1.0, 1e5])
def test_a_balanced_solve_converges_and_carries_on(tmp_path, scale):
    assert not results(2, solve_lasso, tmp_path, 30, scale)[0][1]
    x, converged = results(2, solve_lasso, tmp_path, 3000, scale)[0]
    close(x, prox.FusedLasso(0.01, 3.0)(randn(2, 20)), 1e-5)
    assert converged


def watched(rank):
    network, b = distributed.Network(schemes.sequential(3), [0, 0, 1]), randn(2, 30)
    own = pds.Problem([], [(prox.L1(0.2), linear.Difference())], [fields.LeastSquares(b)])
    layers = distributed.DistributedPDS(network, 12, balance=True), pds.FusedLassoDenoiser(0.0, 0.3)
    wrapped, writers = (
        torch.nn.parallel.DistributedDataParallel(layers[1]),
        [Recorder(), Recorder()],
    )
    with pds.watch(layers[0], writers[0]), pds.watch(wrapped, None if rank else writers[1]):
        layers[0](own, b).square().sum().backward()
        wrapped(b).square().sum().backward()
    return [sorted(writer.scalars) for writer in writers], writers[0].alarms()


@pytest.mark.slow
def test_only_rank_0_is_watched():
    (tags, alarms), (others, _) = results(2, watched)
    assert not any(others) and not alarms
    for name, own in zip(["DistributedPDS", "FusedLassoDenoiser"], tags):
        words = "residual", "gradient/first iteration", "duals at their bound/L1 of Difference"
        assert {f"{name}/{word}" for word in words} <= set(own)
