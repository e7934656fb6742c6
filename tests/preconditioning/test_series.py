"""Uneven series in padded batches, with missing values."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from problems import close, minimise, rand, randn
from torch.autograd import gradcheck
from torch.nn.functional import pad

import torchpds as pds
from torchpds import fields, linear, prox

pytestmark = pytest.mark.filterwarnings("error", "ignore::ResourceWarning")


def times(*shape):
    return (0.01 + rand(*shape) ** 2).cumsum(-1)


def test_differences_divide_by_the_gaps_and_vanish_on_polynomials():
    t, x = times(2, 9), randn(2, 3, 9)
    slopes = x.diff() / t.diff()[:, None]
    close(linear.Difference(times=t)(x), slopes)
    close(linear.Difference(2, times=t)(x), slopes.diff())
    close(linear.Difference(2, 1, t)(x.mT), slopes.diff().mT)
    for order in (3, 4):
        assert linear.Difference(order, times=t)(t ** (order - 1) + t).abs().max() < 1e-6
    assert gradcheck(lambda t: linear.Difference(3, times=t)(x), t.requires_grad_())


def test_timestamps_keep_their_digits():
    stamps = 1_700_000_000 + torch.tensor([0, 1, 3, 7])
    close(
        linear.Difference(times=stamps).float()(torch.tensor([[0.0, 2, 6, 14]])),
        2 * torch.ones(1, 3),
    )


@pytest.mark.parametrize(
    "bad", [[0, 2, 1, 3], [0, 1, 1, 2], [4, 3, 2, 1], [0, 1, torch.nan, 3, 4], [1, 2, 4, 3]]
)
def test_times_that_do_not_increase_are_refused(bad):
    with pytest.raises(ValueError, match=r"must increase.*series 1"):
        linear.Difference(times=torch.stack([torch.arange(len(bad)), torch.tensor(bad)]).float())


def filtered(layer, b, t, order, weight, grouped, masks_rows=False):
    seen = b.isfinite().double()
    if masks_rows:
        weight = weight * (torch.arange(b.shape[-1] - order) < 30 - order).double()
    penalty = prox.L21(weight, dim=1) if grouped else prox.L1(weight)
    rows = linear.Difference(order, times=t)
    return layer(pds.Problem([], [(penalty, rows)], [fields.LeastSquares(b, weight=seen)]), b)


@pytest.mark.parametrize("order, grouped", [(2, False), (1, True), (3, False)])
@pytest.mark.parametrize("weight", [0.3, 3e3])
@pytest.mark.parametrize("padding", ["nan", "zeros", "last", "weights"])
def test_a_series_does_not_depend_on_its_padding(order, grouped, weight, padding):
    t, b, layer = times(30), randn(1, 2, 30).cumsum(2), pds.UnrolledPDS(iterations=12)
    b[..., [4, 5, 17, 29]] = torch.nan
    fill = {"nan": torch.nan, "zeros": 0.0, "last": float(t[-1])}.get(padding)
    longer = torch.cat([t, t[-1] + times(25)]) if fill is None else pad(t, [0, 25], value=fill)
    batch = torch.cat([pad(b, [0, 25], value=torch.nan), 50 * randn(1, 2, 55)])
    both = torch.stack([longer, times(55)])
    found = filtered(layer, batch, both, order, weight, grouped, fill is None)
    close(found[:1, :, :30], filtered(layer, b, t, order, weight, grouped), 1e-6)


@pytest.mark.parametrize("order, grouped", [(2, False), (1, True)])
@pytest.mark.parametrize("solver", [pds.UnrolledPDS(iterations=200), lambda *a: pds.solve(*a).x])
def test_they_reach_the_minimiser(order, grouped, solver):
    t, b = times(40), randn(1, 2, 40).cumsum(2)
    b[..., [4, 5, 17]] = torch.nan
    x, seen = cp.Variable((2, 40)), b[0].isfinite().numpy()
    bends = cp.diff(x, axis=1) @ np.diag(1 / t.diff().numpy())
    bends = cp.diff(bends, axis=1) if order == 2 else bends
    penalty = cp.sum(cp.norm(bends, axis=0) if grouped else cp.abs(bends))
    misfit = cp.sum_squares(cp.multiply(seen, x - b[0].nan_to_num().numpy())) / 2
    exact = minimise(misfit + 0.5 * penalty, x, [])
    padded = pad(b, [0, 9], value=torch.nan), pad(t, [0, 9])
    found = filtered(solver, *padded, order, 0.5, grouped)[0, :, :40]
    close(found[seen], exact[seen], 2e-3)


def test_a_row_of_no_weight_has_a_gradient_and_works_again_in_the_next_run():
    b, weight = randn(1, 12), torch.tensor([0.3] * 5 + [0.0] + [0.3] * 5).double().requires_grad_()
    layer = pds.UnrolledPDS(iterations=60)

    def problem(weight):
        return pds.Problem([], [(prox.L1(weight), linear.Difference())], [fields.LeastSquares(b)])

    exact = prox.TotalVariation(weight + 1e-9)(b)
    found = torch.autograd.grad(layer(problem(weight), b).sin().sum(), weight)
    close(found, torch.autograd.grad(exact.sin().sum(), weight), 1e-4)
    state = layer.run(problem(weight), b).state
    close(layer.run(problem(0.3), b, state).x, prox.TotalVariation(0.3)(b), 1e-5)
