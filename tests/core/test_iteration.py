"""`step` against the paper's written-out algorithms, and against the classic methods."""

import math
from collections import Counter

import numpy as np
import pytest
import torch
from problems import GRAPHS, SCHEMES, close, full_problem, lasso_problem, randn

import torchpds as pds
from torchpds import fields, linear, prox, schemes


def soft(v, threshold):
    return v.sign() * (v.abs() - threshold).clamp_min(0)


def written_out(graph, A, B, L, C, κ, γ, η, λ, z, w):
    """Example 4.4, with nodes counted from 0."""
    n = len(A)

    def force(j, x):
        return γ * (C[j](x) + (η[j] * x @ L[j].T - w[j]) @ L[j])

    if graph == "complete":
        a = [math.sqrt((n - i) * n / (n - i + 1)) for i in range(1, n)]
        t = [-math.sqrt(n / ((n - i) * (n - i + 1))) for i in range(1, n)]
        scale, x = 2 / ((κ + 1) * (n - 1)), []
        for i in range(n):
            v = a[i] * z[i] if i < n - 1 else 0
            for j in range(i):
                v = v + t[j] * z[j] + (κ + 1) * x[j] - force(j, x[j]) / (n - 1 - j)
            x.append(A[i](scale * v, scale * γ))
        tails, heads = x, [sum(x[k + 1 :]) / (n - 1 - k) for k in range(n - 1)]
        z = [z[i] - λ * (a[i] * x[i] + t[i] * sum(x[i + 1 :])) for i in range(n - 1)]
    elif graph == "sequential":
        x = [A[0](2 / (κ + 1) * z[0], 2 * γ / (κ + 1))]
        for i in range(1, n):
            scale, own = (1 / (κ + 1), z[i]) if i < n - 1 else (2 / (κ + 1), 0)
            v = own - z[i - 1] + (κ + 1) * x[i - 1] - force(i - 1, x[i - 1])
            x.append(A[i](scale * v, scale * γ))
        tails, heads = x, x[1:]
        z = [z[i] - λ * (x[i] - x[i + 1]) for i in range(n - 1)]
    else:
        scale = 2 / (κ + 1)
        x = [A[0](scale / (n - 1) * sum(z), scale * γ / (n - 1))]
        for i in range(1, n):
            x.append(A[i](scale * ((κ + 1) * x[0] - z[i - 1] - force(i - 1, x[0])), scale * γ))
        tails, heads = [x[0]] * n, x[1:]
        z = [z[i] - λ * (x[0] - x[i + 1]) for i in range(n - 1)]
    y = [B[k]((tails[k] + heads[k]) @ L[k].T - w[k] / η[k], 1 / η[k]) for k in range(n - 1)]
    return x, y, z, [w[k] - λ * η[k] * (heads[k] @ L[k].T - y[k]) for k in range(n - 1)]


@pytest.mark.parametrize("graph", GRAPHS)
@pytest.mark.parametrize(("n", "kappa"), [(2, 0), (3, 1), (6, 0.3)])
def test_step_is_the_papers_written_out_algorithm(graph, n, kappa):
    L, b = [randn(4, 5) / 3 for _ in range(n - 1)], randn(n, 2, 5)
    A = [lambda v, step, i=i: soft(v, 0.1 * (i + 1) * step) for i in range(n)]
    C = [lambda x, j=j: (x - b[j]) / (j + 1) for j in range(n - 1)]
    problem = pds.Problem(
        [prox.L1(0.1 * (i + 1)) for i in range(n)],
        [(prox.L1(0.1 * (k + 1)), linear.Matrix(L[k])) for k in range(n - 1)],
        [fields.LeastSquares(b[j], weight=1 / (j + 1)) for j in range(n - 1)],
    )
    steps = pds.Steps(0.1, [0.3 + 0.1 * k for k in range(n - 1)], 0.6, 0.2)
    z, w = randn(n - 1, 2, 5).unbind(), randn(n - 1, 2, 4).unbind()
    state = pds.State(z, w)
    for _ in range(5):
        result = pds.step(problem, GRAPHS[graph](n, kappa), steps, state)
        x, y, z, w = written_out(graph, A, A, L, C, kappa, *steps[:3], z, w)
        state = result.state
        close([result.nodes, result.y, state.z, state.w], [x, y, z, w], 1e-12)


@pytest.mark.parametrize("name", SCHEMES)
def test_step_satisfies_algorithm_1_in_matrix_form(name):
    s = SCHEMES[name]
    problem, γ, η, λ = full_problem(s), 0.05, 0.4, 0.6
    z, w = randn(s.M.shape[1], 2, 5).unbind(), [randn(2, 3 + k % 2) for k in range(s.composites)]
    x, _, state, _ = pds.step(problem, s, pds.Steps(γ, η, λ, 0.1), pds.State(z, tuple(w)))

    def times(matrix, vectors):
        return [sum(float(c) * v for c, v in zip(row, vectors)) for row in matrix]

    CR, CP = ([C(v) for C, v in zip(problem.fields, times(m, x))] for m in (s.R, s.P.T))
    duals = [L.adjoint(η * L(v) - u) for (_, L), v, u in zip(problem.composites, times(s.K, x), w)]
    matrix = np.hstack([s.M, s.N, -γ * (s.P - s.Q), -γ * s.Q, -γ * s.H])
    arguments = times(matrix, [*z, *x, *CR, *CP, *duals])
    close(x, [A(v / δ, γ / δ) for A, v, δ in zip(problem.resolvents, arguments, s.D.diagonal())])
    close(state.z, [z_j - λ * move for z_j, move in zip(z, times(s.M.T, x))])


@pytest.mark.parametrize(("name", "per_field"), [("complete", 1), ("reflecting ring", 2)])
def test_no_operator_is_evaluated_more_than_needed(name, per_field):
    scheme, calls = SCHEMES[name], Counter()
    problem = full_problem(scheme)
    Bs, Ls = zip(*problem.composites)
    for term in (*problem.resolvents, *Bs, *Ls, *problem.fields):
        term.register_forward_hook(lambda module, *_: calls.update([module]))
    state = pds.State(randn(3, 2, 5).unbind(), tuple(randn(2, L.shape[0]) for L in Ls))
    pds.step(problem, scheme, pds.Steps(0.1, 0.1, 0.5, 0.1), state)
    assert {calls[term] for term in (*problem.resolvents, *Bs)} == {1}
    assert {calls[L] for L in Ls} == {2}
    assert {calls[C] for C in problem.fields} == {per_field}


def iterates(problem, scheme, gamma, relaxation, z):
    state = pds.State(tuple(z), ())
    for _ in range(8):
        nodes, _, state, _ = pds.step(problem, scheme, pds.Steps(gamma, (), relaxation, 0), state)
        yield nodes


@pytest.mark.parametrize("method", ["Douglas–Rachford", "Davis–Yin", "forward–backward"])
def test_two_nodes_give_the_classic_methods(method):
    b, u, step = randn(2, 5), randn(2, 5), 0.7
    boxed, smooth = method != "forward–backward", method != "Douglas–Rachford"
    resolvents = [prox.Box(0.2, 1)] * boxed + [prox.L1(0.3)]
    problem = pds.Problem(resolvents, [], [fields.LeastSquares(b)] * smooth)
    for nodes in iterates(problem, schemes.sequential(2), step / 2, 0.5, [u / 2]):
        if method == "forward–backward":
            u = second = soft(u - step * (u - b), 0.3 * step)
        else:
            first = u.clamp(0.2, 1)
            second = soft(2 * first - u - smooth * step * (first - b), 0.3 * step)
            u = u + second - first
        close(nodes[1], second)


def test_the_ring_gives_malitsky_tam():
    centres, z = randn(5, 2, 3), list(randn(4, 2, 3))
    problem = pds.Problem([prox.Shift(prox.L1(), centre) for centre in centres])

    def J(i, v):
        return centres[i] + soft(v - centres[i], 0.4)

    for nodes in iterates(problem, schemes.ring(5, 0, 0), 0.4, 0.9, z):
        x = [J(0, z[0])]
        for i in range(1, 4):
            x.append(J(i, z[i] - z[i - 1] + x[i - 1]))
        x.append(J(4, x[0] + x[3] - z[3]))
        z = [z[i] + 0.9 * (x[i + 1] - x[i]) for i in range(4)]
        close(nodes, x)


def test_own_matrices_give_forward_reflected_backward():
    path, node, skew = schemes.sequential(3), np.eye(3), randn(4, 4)
    scheme = pds.Scheme(path.M, path.N, path.D, P=node[:, [1]], Q=node[:, [2]], R=node[[0]])
    skew, step = skew - skew.T, 0.05
    problem = pds.Problem([prox.L1(0.3), prox.L1(0)], [], [fields.Field(lambda x: x @ skew, 9.0)])
    before = x = randn(2, 4)
    for nodes in iterates(problem, scheme, step, 0.5, [x / 2, x / 2]):
        before, x = x, soft(x - step * (2 * x - before) @ skew, 0.3 * step)
        close(nodes[1], x)


@pytest.mark.parametrize(
    ("graph", "expected"),
    [
        ("complete", [824, 1791, 2938]),
        ("sequential", [1258, 2985, 4507]),
        ("star", [1256, 2981, 4504]),
    ],
)
@torch.inference_mode()
@pytest.mark.slow
def test_iteration_counts_on_gbm_match_an_independent_run(gbm, graph, expected):
    b, owner, exact = gbm
    problem, scheme = lasso_problem(b, agents=10, owner=owner), GRAPHS[graph](11)
    steps, errors = pds.paper_steps(problem, scheme, b), []
    state = pds.State((0 * b,) * 10, (0 * b[:, 1:],) * 10)
    while len(errors) < 5000 and (not errors or errors[-1] > 1e-6):
        nodes, _, state, _ = pds.step(problem, scheme, steps, state)
        errors.append(float((torch.cat(nodes) - exact).norm(dim=1).max() / exact.norm()))
    counts = [1 + np.argmax(np.array(errors) <= level) for level in (1e-2, 1e-4, 1e-6)]
    assert counts == pytest.approx(expected, rel=0.01)
