"""Exact lines, volumes and inpainting against CVXPY, and the learned filters."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from image_speed import minimiser, photograph
from problems import close, minimise, rand, randn, relative_error, scrambled
from scipy import sparse

import torchpds as pds


@pytest.mark.parametrize("weight", [0.07, 0.3, 1.0])
def test_untrained_lines_reach_the_minimiser(weight):
    image = photograph()[..., 20:84, 30:94]
    exact = minimiser(image, weight)
    for iterations, limit in [(20, 1e-3), (50, 1e-4)]:
        model = pds.TotalVariationDenoiser(weight, iterations, False, resolvent="exact")
        assert relative_error(model(image.float()), exact) < limit


@pytest.mark.parametrize("resolvent", ["split", "exact"])
@pytest.mark.parametrize("size", [(6, 7), (3, 4, 5)], ids=str)
def test_weighted_images_and_volumes_converge_to_cvxpys(size, resolvent):
    image, weight, data_weight = rand(1, 1, *size), 0.02 + rand(size) / 10, 0.2 + rand(size)
    x, penalty, index = cp.Variable(image.numel()), 0, np.arange(image.numel()).reshape(size)
    picks = sparse.eye(image.numel()).tocsr()
    for axis in range(len(size)):
        before, after = (np.delete(index, end, axis).ravel() for end in (-1, 0))
        penalty += weight.flatten().numpy()[before] @ cp.abs((picks[after] - picks[before]) @ x)
    fit = data_weight.flatten().numpy() @ cp.square(x - image.flatten().numpy()) / 2
    model = pds.TotalVariationDenoiser(0.0, 20, False, resolvent=resolvent).double()
    with torch.no_grad():
        found = model(image, weight, data_weight, iterations=600 if resolvent == "exact" else 3000)
    close(found.flatten(), minimise(fit + penalty, x), 1e-5)


@pytest.mark.parametrize("resolvent", ["split", "exact"])
def test_a_hole_is_filled_from_its_surroundings(resolvent):
    image, seen = (torch.arange(24) >= 12).float().expand(1, 1, 24, 24), torch.ones(24, 24)
    seen[8:14, 2:8] = seen[3, :] = 0
    model = pds.TotalVariationDenoiser(0.02, 200, False, resolvent=resolvent)
    close(model(torch.where(seen > 0, image, torch.nan), data_weight=seen), image, 0.05)


def test_exact_lines_refuse_the_isotropic_penalty():
    with pytest.raises(ValueError, match="isotropic=False"):
        pds.TotalVariationDenoiser(resolvent="exact")


def test_every_iteration_of_the_filters_is_admissible():
    model, b = scrambled(pds.FilterDenoiser(iterations=3), 1.0).double(), randn(1, 1, 9, 10)
    problems, basis = model.problems(b), torch.eye(90).double().reshape(90, 1, 9, 10)
    for t, (gamma, (eta,), _, alpha) in enumerate(model.layer.steps(problems, b)):
        norm = torch.linalg.matrix_norm(model.composite(t, b)[1](basis).flatten(1), 2)
        assert gamma * (eta * norm**2 / (1 + alpha) + 1 / 2) <= 1 + alpha
    assert model(rand(1, 2, 9, 10), iterations=200).abs().max() < 10


def test_the_default_filters_are_few():
    assert sum(parameter.numel() for parameter in pds.FilterDenoiser().parameters()) < 20_000
