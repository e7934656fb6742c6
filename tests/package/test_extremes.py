"""Every term and layer, on numbers of any size and on flat input. float64 judges float32."""

import math

import pytest
import torch
from catalogue import FIELDS, RESOLVENTS, SHAPE
from modules import LAYERS, with_gradients
from problems import close, rand, randn
from torch.autograd import gradcheck, gradgradcheck

import torchpds as pds
from torchpds import fields, linear, prox, schemes

TERMS = {name: build for name, (build, _) in RESOLVENTS.items()}
TERMS |= {f"fields.{name}": build for name, (build, _) in FIELDS.items()}
del TERMS["LeastSquares counted"]  # which has a kink wherever its iteration ends early
# The weight of these has the units of x, and with it the result scales as x does.
HOMOGENEOUS = [
    "L1",
    "L2Norm",
    "L21",
    "Nuclear",
    "TotalVariation",
    "L1Ball",
    "L2Ball",
    "LinfBall",
    "Simplex",
    "HalfSpace",
]
SETS = ["Box", "Nonnegative", "L1Ball", "L2Ball", "LinfBall", "Simplex", "HalfSpace", "Affine"]
SIZES = [1e-44, 1e-37, 1e-30, 1e-20, 1e-10, 1e10, 1e20, 1e30, 1e35]


def derivatives(build, v, weight):
    """The value, the gradients of v and the weight, and their derivatives along one direction."""
    torch.manual_seed(1)
    inputs = [v.requires_grad_(), torch.tensor(weight, dtype=v.real.dtype, requires_grad=True)]
    x, (probe, direction) = build(inputs[1])(v), randn(2, *v.shape).to(v.dtype)
    first = torch.autograd.grad(x, inputs, probe, create_graph=True, materialize_grads=True)
    total = (first[0] * direction).real.sum() + first[1] + 0 * inputs[1]
    return x, *first, *torch.autograd.grad(total, inputs, materialize_grads=True)


def inputs_for(name):
    v = torch.randn(2, *SHAPE)
    v[1, 0, : 5 if name == "Nuclear" else 6] = 0  # whose rank, if short, is lost in rounding
    term = TERMS[name](0.5)
    takes_complex = getattr(term, "inner", term).supports_complex and name != "fields.Gradient"
    return [v, v + 1j * v.flip(2)][: 1 + takes_complex]


@pytest.mark.parametrize("name", TERMS)
def test_derivatives_are_right_at_any_size(name):
    for v in inputs_for(name):
        for size in SIZES:
            single = derivatives(TERMS[name], size * v, 0.5)
            wide = (size * v).to(torch.promote_types(v.dtype, torch.float64))
            double = derivatives(TERMS[name], wide, 0.5)
            for order, (got, exact) in enumerate(zip(single, double)):
                error, largest = (got - exact).abs().max(), exact.abs().max()
                if largest > torch.finfo(torch.float32).max:  # as a cone's curvature at its tip
                    assert name == "SecondOrderCone"
                    continue
                rounding = 1e-5 * max(size, 1) if order in (0, 2) or "Least" in name else 1e-5
                assert error <= 1e-3 * largest + rounding, (v.dtype, size, order, error, largest)


@pytest.mark.parametrize("name", HOMOGENEOUS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_a_term_scales_with_its_input_and_weight(name, dtype):
    limit = 30 if dtype == torch.float32 else 290
    for v in inputs_for(name):
        v = v.to(torch.promote_types(v.dtype, dtype))
        usual = derivatives(TERMS[name], v.clone(), 0.5)
        for size in (10.0**-limit, 1e-20, 1e20, 10.0**limit):
            scaled = derivatives(TERMS[name], size * v, size * 0.5)
            close([a * b for a, b in zip(scaled, (1 / size, 1, 1, size, size))], usual, 1e-4)
            if name not in SETS:
                value = TERMS[name](0.5).value
                close(value(size * v) / size, value(v), 1e-5)


@pytest.mark.parametrize("name", ["L1", "L21", "L2Ball", "L1Ball", "LinfBall", "Huber", "Nuclear"])
def test_complex_derivatives_match_finite_differences(name):
    inputs = (randn(1, 3, 2) + 1j * randn(1, 3, 2)).requires_grad_(), rand(()).requires_grad_()
    for check in (gradcheck, gradgradcheck):
        assert check(lambda v, w: TERMS[name](w)(v), inputs, fast_mode=True)


@pytest.mark.slow
@pytest.mark.parametrize("values", [[2, 2, 2], [2, 2, 0.1], [3, 0.2, 0.2], [2, 0, 0], [0, 0, 0]])
@pytest.mark.parametrize("wide", [False, True])
def test_second_derivatives_are_right_at_repeated_singular_values(values, wide):
    v = torch.linalg.qr(randn(4, 3)).Q * torch.tensor(values) @ torch.linalg.qr(randn(3, 3)).Q
    v, weight = (v.T if wide else v)[None].requires_grad_(), torch.tensor(0.5).double()
    assert gradgradcheck(lambda v, w: prox.Nuclear(w)(v), (v, weight.requires_grad_()))
    if min(values) > 0:
        assert gradcheck(prox.Nuclear().value, v) and gradgradcheck(prox.Nuclear().value, v)
    if values[0] > values[1]:
        assert gradgradcheck(lambda A: linear.Matrix(A).norm(A[:, 0]), v)


@pytest.mark.parametrize(
    ("v", "expected"),
    [
        ([0.2, 0.9, -math.inf], [0.15, 0.85, 0]),
        ([3e7, 1e7], [1, 0]),
        ([3e38, -3e38], [1, 0]),
        ([-1e9] * 4, [0.25] * 4),
        ([1000.0] * 2000, [1 / 2000] * 2000),
    ],
)
def test_a_simplex_takes_masked_and_large_entries(v, expected):
    v = torch.tensor([v], requires_grad=True)
    x = prox.Simplex()(v)
    close(x[0], torch.tensor(expected).float(), 1e-6)
    assert torch.autograd.grad(x[0, 0], v)[0].isfinite().all()


def test_an_l1_ball_takes_large_entries():
    v = torch.tensor([[2e8, -1e8], [1.0, -math.inf]])
    assert prox.L1Ball()(v).tolist() == [[1, 0], [0, -1]]


@pytest.mark.parametrize("size", [1e-20, 1.0, 1e5])
def test_a_sets_value_sees_one_pixel_outside_at_any_size(size):
    image = torch.full((1, 1, 512, 512), size)
    sets = [prox.Nonnegative(), prox.Box(0.0, 2 * size), prox.Simplex(512**2 * size)]
    sets += [prox.Scale(prox.Nonnegative(), 0.0)]
    assert [term.value(image).item() for term in sets] == [0] * 4
    image[0, 0, 0, :2] += torch.tensor([-1.01, 1.01]) * size
    assert [term.value(image).item() for term in sets] == [math.inf] * 4


@pytest.mark.parametrize("name", SETS)
def test_a_projection_lies_in_its_set(name):
    term = TERMS[name](0.5)
    assert not term.value(term(30 * torch.randn(200, *SHAPE))).any()


@pytest.mark.parametrize(("link", "x"), [("identity", [0.0, 1.0]), ("log", [1e3, 0.0])])
def test_a_masked_bin_counts_for_nothing(link, x):
    x = torch.tensor([x], requires_grad=True)
    value = prox.Poisson(2.0, link, torch.tensor([0.0, 1.0])).value(x)
    assert value == 1 and torch.autograd.grad(value, x)[0].tolist() == [[0, -1]]


def square_on_black(dtype):
    image = torch.zeros(1, 1, 40, 40, dtype=dtype)
    image[..., 18:22, 18:22] = 1
    return image


@pytest.mark.parametrize(
    "penalty", [lambda w: prox.L21(w, -3), prox.L2Norm, prox.L2Ball, prox.L1, prox.Huber]
)
@pytest.mark.parametrize("phase", [1, 1j])
def test_a_flat_background_has_the_right_gradients(penalty, phase):
    results = []
    for dtype in (torch.float32, torch.float64):
        image, weight = phase * square_on_black(dtype), torch.tensor(0.1, requires_grad=True)
        terms = [(penalty(weight), linear.Gradient())], [fields.LeastSquares(image)]
        x = pds.UnrolledPDS(schemes.single(), 30)(pds.Problem([], *terms), image)
        results += torch.autograd.grad((x.conj() * x).real.sum(), weight)
    close(*results, 1e-3)


@pytest.mark.parametrize("name", LAYERS)
def test_a_layer_has_finite_gradients_on_flat_and_padded_input(name):
    b = torch.zeros(4, *SHAPE)
    b[1], b[2, 0, 0], b[3] = 1, 1, 1e-25 * torch.randn(SHAPE)
    assert all(value.isfinite().all() for value in with_gradients(LAYERS[name](), b))


DENOISERS = {
    "isotropic": {},
    "anisotropic": {"isotropic": False},
    "PyTorch": {"backend": "torch"},
    "lines": {"isotropic": False, "resolvent": "exact"},
    "signals": {"agents": 1},
    "signals, PyTorch": {"agents": 2, "backend": "torch"},
    "signals, exact": {"agents": 1, "resolvent": "exact"},
    "signals, exact agents": {"agents": 2, "resolvent": "exact"},
}


@pytest.mark.parametrize("name", DENOISERS)
def test_a_denoiser_does_not_depend_on_units(name):
    options, b, seen = DENOISERS[name], torch.rand(2, 1, 6, 7), torch.rand(2, 1, 6, 7)
    kind = pds.FusedLassoDenoiser if "agents" in options else pds.TotalVariationDenoiser
    model, results = kind(iterations=5, **options), []
    far = 1e15 if "PyTorch" in name else 1e20  # autograd squares the steps
    for data, objective in [(1, 1), (1e-25, 1), (1e25, 1), (1, 1 / far), (1, far), (1e-10, 1e10)]:
        x, weight = b.clone().requires_grad_(), torch.tensor(0.1, requires_grad=True)
        penalty = data * objective * weight
        if "agents" in options:
            y = model(data * x, None, objective * seen, penalty / 9, penalty)
        else:
            y = model(data * x, penalty, objective * seen)
        learned = [x, weight, *([] if model.layer is None else [model.layer.raw])]
        results.append([y / data, *torch.autograd.grad((y / data).sin().sum(), learned)])
        torch.testing.assert_close(results[-1], results[0], rtol=1e-3, atol=1e-4)
