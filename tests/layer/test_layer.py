"""Problems that differ by iteration, loops of one's own, and counts of iterations."""

import pytest
import torch
from modules import LAYERS, with_gradients
from problems import SCHEMES, close, full_problem, lasso_problem, randn, scrambled

import torchpds as pds
from torchpds import fields, linear, prox, schemes

K = 4


@pytest.fixture(params=["complete", "reflecting ring", "subgraph", "single"])
def scheme(request):
    return SCHEMES[request.param]


@pytest.fixture
def layer(scheme):
    return scrambled(pds.UnrolledPDS(scheme, K, per_iteration=True)).double()


def test_equal_problems_give_the_result_of_one(scheme, layer):
    def problem(*_):
        torch.manual_seed(1)
        return full_problem(scheme)

    x0 = randn(2, 5)
    close(layer([problem() for _ in range(K)], x0), layer(problem(), x0))
    close(layer(problem, x0), layer(problem(), x0))


def test_a_function_sees_each_iterate_and_the_last_problem_stays(scheme, layer):
    problems, x0, seen = [full_problem(scheme) for _ in range(K)], randn(2, 5), []
    xs = layer.iterates(lambda t, x: seen.append(x) or problems[t], x0, iterations=K + 2)
    close(torch.stack(seen), torch.cat([x0[None], xs[: K - 1]]))
    close(xs, torch.stack([layer(problems, x0, iterations=k + 1) for k in range(K + 2)]))
    with pytest.raises(ValueError, match="one for each"):
        layer(problems[:2], x0)


def test_a_loop_of_ones_own_equals_the_layer(scheme, layer):
    problems, x0 = [full_problem(scheme) for _ in range(K)], randn(2, 5)
    schedule = layer.steps(problems, x0)
    state = pds.start(problems[0], scheme, schedule[0], x0)
    for problem, steps in zip(problems, schedule):
        pds.UnrolledPDS(scheme, 1, steps=steps)(
            problem, x0
        )  # which checks that they are admissible
        last = pds.step(problem, scheme, steps, pds.relocate(problem, scheme, steps, state))
        state = last.state
    close(last.nodes[-1], layer(problems, x0))


def test_the_dual_carries_across_a_changed_operator():
    b, scheme = randn(1, 9), schemes.single()
    first, second = (
        pds.Problem([], [(prox.L1(0.3), linear.Matrix(randn(4, 9)))], [fields.LeastSquares(b)])
        for _ in range(2)
    )
    old, new = pds.Steps(0.1, 0.05, 0.5, 0.3), pds.Steps(0.2, 0.01, 0.5, 0.3)
    state = pds.step(first, scheme, old, pds.start(first, scheme, old, b)).state
    state = pds.step(first, scheme, old, state).state
    expected = pds.step(first, scheme, old, state).duals
    assert expected[0].any()
    close(pds.step(second, scheme, new, pds.relocate(second, scheme, new, state)).duals, expected)


def test_chained_layers_train_as_one(scheme, layer):
    problems, x0 = [full_problem(scheme) for _ in range(K)], randn(2, 5)
    halves, state = [pds.UnrolledPDS(scheme, K // 2, True).double() for _ in range(2)], None
    for half, raw, own in zip(halves, layer.raw.chunk(2), (problems[:2], problems[2:])):
        half.raw.data = raw.detach()
        solution = half.run(own, x0, state, detach=False)
        state = solution.state
    chained = torch.autograd.grad(solution.x.sin().sum(), [half.raw for half in halves])
    close(torch.cat(chained), torch.autograd.grad(layer(problems, x0).sin().sum(), layer.raw)[0])


def test_running_on_converges_to_the_last_problems_solution():
    b, layer = randn(1, 12), scrambled(pds.UnrolledPDS(schemes.complete(2), 2, True), 0.3)
    x = layer([lasso_problem(b, nu=9.0), lasso_problem(b, nu=0.4)], b, iterations=600)
    close(x, prox.FusedLasso(0.01, 0.4)(b), 1e-6)


@pytest.mark.parametrize("count", [1, 5])
@pytest.mark.parametrize("name", ["numba", "numba, agents", "images"])
def test_the_count_of_iterations_is_obeyed_on_every_path(name, count):
    module, b, results = scrambled(LAYERS[name](), 0.3).double(), randn(2, 2, 6), []
    usual, module.iterations = module(b), count
    for module.backend in ("numba", "torch"):
        results.append(with_gradients(module, b))
    close(*results)
    assert not torch.allclose(results[0][0], usual)


def test_run_reports_the_count_that_it_ran():
    b, layer = randn(1, 9), pds.UnrolledPDS(schemes.complete(2), 3, True)
    expected, layer.iterations = layer(lasso_problem(b), b, iterations=7), 7
    solution = layer.run(lasso_problem(b), b)
    assert solution.iterations == 7 and torch.equal(solution.x, expected)
