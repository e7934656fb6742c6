"""Products of operators."""

import pytest
import torch
from problems import close, rand, randn

from torchpds import linear, prox

S, B = linear.Subsample(2), linear.Blur(torch.tensor([[1.0, 2, 0], [0, 3, 1], [1, 0, 1]]) / 9)
D, M = linear.Diagonal(torch.linspace(0.1, 2, 8)), linear.Matrix(torch.eye(8).roll(1, 0) + 0.3)
BRACKETS = {
    "two blurs": (S @ B @ B, S @ (B @ B)),
    "a factor": (2 * S @ B, 2 * (S @ B)),
    "matrices": (D @ M @ M, D @ (M @ M)),
    "four": (((D @ D) @ B) @ B, D @ ((D @ B) @ B)),
}


@pytest.mark.parametrize("name", BRACKETS)
def test_brackets_change_neither_a_bound_nor_a_closed_form(name):
    (first, second), x = BRACKETS[name], rand(1, 1, 8, 8)
    close(first.norm(x), second.norm(x))
    dense = first(torch.eye(64, dtype=x.dtype).reshape(64, 1, 8, 8)).flatten(1).T
    assert first.norm(x) >= torch.linalg.matrix_norm(dense, 2)
    y = randn(*first(x).shape)
    exact = torch.linalg.solve(torch.eye(64) + dense.T @ dense, x.flatten() + dense.T @ y.flatten())
    terms = [prox.LeastSquares(y, A) for A in (first, second)]
    assert terms[0].is_direct(x) == terms[1].is_direct(x) == (name in ("two blurs", "a factor"))
    for term in terms:
        close(term(x, 1.0).flatten(), exact, 1e-6)
