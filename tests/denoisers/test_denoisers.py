import gc
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
import torch
from modules import LAYERS, with_gradients
from problems import close, lasso_problem, minimise, rand, randn, scrambled
from torch.utils.tensorboard import SummaryWriter

import torchpds as pds
from torchpds.training import log_denoiser

SIGNAL_LAYERS = ["numba", "numba, agents", "torch", "exact", "exact, agents"]


@pytest.fixture(params=SIGNAL_LAYERS)
def model(request):
    return scrambled(LAYERS[request.param](), 0.3).double()


@pytest.mark.parametrize("shape", [(7,), (2, 3, 2, 7), (2, 1), (2, 2), (2, 0, 7)])
def test_signals_run_along_the_last_axis(model, shape):
    b = randn(*shape)
    x, *gradients = with_gradients(model, b)
    assert x.shape == shape and all(gradient.isfinite().all() for gradient in gradients)
    for fitted, signal in zip(x.reshape(-1, shape[-1]), b.reshape(-1, shape[-1])):
        close(fitted, model(signal))


def test_padding_changes_no_result(model):
    lengths, b = [9, 4, 2, 1], randn(4, 9)
    for row, length in zip(b, lengths):
        row[length:] = torch.nan
    x, gradient, *rest = with_gradients(model, b, lambda b: model(b, lengths=lengths))
    alone = [with_gradients(model, row[:length]) for row, length in zip(b, lengths)]
    for i, length in enumerate(lengths):
        close((x[i, :length], gradient[i, :length]), alone[i][:2])
        assert not x[i, length:].any() and not gradient[i, length:].any()
    close(rest, [sum(parts) for parts in zip(*(result[2:] for result in alone))])


def test_a_nan_under_weight_zero_is_missing(model):
    b, weight = randn(2, 9), rand(2, 9) * (torch.arange(9) % 4 != 0)
    results = [
        with_gradients(model, torch.where(weight > 0, b, hidden), lambda b: model(b, weight=weight))
        for hidden in (torch.nan, 100.0)
    ]
    close(*results)


@pytest.mark.parametrize(
    "given",
    [
        {"mu": -0.1},
        {"nu": torch.tensor([[1.0], [-1.0]])},
        {"nu": torch.ones(9)},
        {"mu": torch.ones(2)},
        {"weight": -torch.ones(9)},
        {"weight": torch.ones(3, 9)},
        {"lengths": [3, 10]},
        {"lengths": [3, 4, 5]},
        {"lengths": [3.0, 4.5]},
    ],
    ids=str,
)
def test_a_bad_argument_is_named(model, given):
    with pytest.raises((ValueError, TypeError), match=f"^{next(iter(given))} "):
        model(randn(2, 9), **given)


@pytest.mark.parametrize("given", [{"nu": -1}, {"graph": "ring"}, {"agents": 0}, {"backend": "c"}])
def test_a_bad_option_is_named(given):
    with pytest.raises(ValueError, match=f"^{next(iter(given))} "):
        pds.FusedLassoDenoiser(**given)


def test_steps_from_another_scheme_do_not_load():
    saved = pds.FusedLassoDenoiser(agents=3, graph="star").state_dict()
    with pytest.raises(RuntimeError, match="another scheme"):
        pds.FusedLassoDenoiser(agents=3, graph="sequential").load_state_dict(saved)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_parameters_give_admissible_steps(dtype):
    scheme, b = pds.schemes.complete(3), randn(2, 9).to(dtype)
    layer = scrambled(pds.UnrolledPDS(scheme, 9, per_iteration=True), 100).to(dtype)
    problem = lasso_problem(b, agents=2)
    for steps in layer.steps(problem, b):  # fixed steps are checked against the range
        assert pds.UnrolledPDS(scheme, 1, steps=steps)(problem, b).isfinite().all()


@pytest.mark.parametrize("warm", [False, True])
@pytest.mark.slow
def test_training_and_logging_keep_no_tensors(warm, tmp_path):
    denoiser, layer = LAYERS["numba"](), pds.UnrolledPDS(pds.schemes.complete(2), 3)
    optimiser = torch.optim.Adam([*denoiser.parameters(), *layer.parameters()])
    state, alive = None, []
    with SummaryWriter(tmp_path) as writer:
        for step in range(12):
            b = randn(2, 20)
            solution = layer.run(lasso_problem(denoiser(b)), b, state)
            state = solution.state if warm else None
            optimiser.zero_grad()
            solution.x.square().sum().backward()
            optimiser.step()
            if step in (2, 11):
                log_denoiser(writer, denoiser, b, step)
                gc.collect()
                alive.append(sum(issubclass(type(v), torch.Tensor) for v in gc.get_objects()))
    assert alive[0] == alive[1]
    assert not any(v.requires_grad for v in (*solution.state.z, *solution.state.w))


def test_printing_shows_what_matters():
    text = repr(pds.FusedLassoDenoiser(nu=2.5, iterations=7, agents=3, graph="star"))
    assert all(part in text for part in ["nu=2.5 (learned)", "iterations=7", "agents=3", "star"])


def test_importing_loads_nothing_heavy(python):
    loaded = python("-c", "import sys, torchpds; print(*sys.modules)").split()
    heavy = {
        "numba",
        "triton",
        "pandas",
        "matplotlib",
        "tensorboard",
        "torch._dynamo",
        "torchpds.cgh",
    }
    assert not heavy & set(loaded)
    assert Path(pds.__file__).with_name("py.typed").exists()


@pytest.mark.parametrize("by_pixel", [False, True])
@pytest.mark.parametrize("isotropic", [False, True])
def test_total_variation_converges_to_cvxpys_picture(isotropic, by_pixel):
    image, x = rand(1, 1, 6, 7), cp.Variable((6, 7))
    weight = 0.05 + 0.1 * rand(1, 1, 6, 7) if by_pixel else torch.tensor(0.1).double()
    down = cp.vstack([cp.diff(x, axis=0), np.zeros((1, 7))])
    across = cp.hstack([cp.diff(x, axis=1), np.zeros((6, 1))])
    pairs = cp.vstack([cp.vec(down, order="C"), cp.vec(across, order="C")])
    penalty = weight.expand_as(image).flatten().numpy() @ cp.norm(pairs, 1 + isotropic, axis=0)
    expected = minimise(cp.sum_squares(x - image[0, 0].numpy()) / 2 + penalty, x)
    with torch.no_grad():
        close(pds.TotalVariationDenoiser(0.0, 2000, isotropic)(image, weight)[0, 0], expected, 1e-5)
