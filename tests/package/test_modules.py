"""What a user expects of any nn.Module, for every public one."""

import copy
import pickle

import pytest
import torch
from catalogue import SHAPE
from modules import LAYERS, MODULES, OPERATORS, TRACEABLE, Unrolled, with_gradients
from problems import close, randn, scrambled

import torchpds as pds


@pytest.fixture(params=MODULES)
def build(request):
    return MODULES[request.param]


@pytest.fixture
def module(build):
    return scrambled(build(), 0.05).double()


@pytest.fixture
def b():
    return randn(3, *SHAPE)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.bfloat16])
def test_outputs_and_gradients_keep_the_inputs_dtype(module, b, dtype):
    b = b.to(dtype)
    x, gradient, *_ = with_gradients(module, b)
    assert gradient.dtype == dtype and (x.is_complex() or x.dtype == dtype)
    assert torch.equal(x, module(b.float()).to(x.dtype))  # it works in float32
    close(module(b.float()), module(b.double()).to(module(b.float())), 1e-4)


def test_autocast_changes_nothing(module, b):
    with torch.autocast("cpu", torch.bfloat16):
        x = module.float()(b.float())
    assert torch.equal(x, module(b.float()))


def test_it_moves_to_the_meta_device(module, b):
    expected = module(b)
    x = module.to("meta")(b.to("meta"))
    assert x.is_meta and x.shape == expected.shape
    assert all(value.is_meta for value in module.state_dict().values()) and repr(module)


@pytest.mark.parametrize("used", [False, True])
def test_copies_behave_alike(build, module, b, used):
    if used:
        module(b)
    loaded = build().double()
    loaded.load_state_dict(module.state_dict())
    for twin in (copy.deepcopy(module), pickle.loads(pickle.dumps(module)), loaded):
        assert torch.equal(twin(b), module(b))


def test_strides_do_not_matter_and_inputs_stay_as_they_are(module, b):
    for view in (b.mT.contiguous().mT, b[:1].expand_as(b)):
        before = view.clone()
        close(with_gradients(module, view), with_gradients(module, view.contiguous()))
        assert torch.equal(view, before)


def test_an_empty_batch_passes(module, b):
    x, *gradients = with_gradients(module, b[:0])
    assert x.shape == module(b)[:0].shape and not any(g.any() for g in gradients)


def test_a_nan_stays_visible_in_its_own_sample(module, b):
    expected = module(b)
    b[1, 0, 2] = torch.nan
    x = module(b)
    assert x[1].isnan().any()
    close(x[::2], expected[::2])


def test_inference_mode_leaves_it_trainable(module, b):
    with torch.inference_mode():
        x = module(b.clone())
    close(with_gradients(module, b)[0], x)


def test_integers_are_refused_by_name(module, b):
    with pytest.raises(TypeError, match=r"^(b|image|v|x|y|x0|target|weight) must be real"):
        module(b.long())


@pytest.mark.parametrize("name", [name for name in OPERATORS if name != "fields.Gradient"])
def test_complex_input_keeps_its_phase_or_is_refused_by_name(name, b):
    module = OPERATORS[name]()
    if getattr(module, "inner", module).supports_complex:
        close(module(b + 0j), module(b) + 0j)
        assert module(b + 1j * b.flip(0)).imag.any()
    else:
        with pytest.raises(
            TypeError, match=f"{name.split('.')[1].split()[0]} is not defined.*view_as_real"
        ):
            module(b + 0j)


@pytest.mark.parametrize("name", TRACEABLE)
def test_func_grad_and_vmap_agree_with_autograd(name, b):
    module = scrambled(MODULES[name](), 0.05).double()

    def loss(b):
        return module(b).real.sin().sum()

    expected = with_gradients(module, b)[1]
    close(torch.func.grad(loss)(b), expected)
    close(torch.vmap(torch.func.grad(loss))(b[:, None])[:, 0], expected)


@pytest.mark.parametrize("name", LAYERS)
@pytest.mark.slow
def test_second_derivatives_are_right(name):
    module = scrambled(LAYERS[name](), 0.05).double()
    names, values = zip(*module.named_parameters())

    def run(b, *values):
        return torch.func.functional_call(module, dict(zip(names, values)), b).sin()

    inputs = (randn(1, *SHAPE).requires_grad_(), *values)
    assert torch.autograd.gradgradcheck(run, inputs, fast_mode=True)


@pytest.mark.parametrize("name", LAYERS)
def test_it_remembers_no_dtype_from_construction(name, b):
    late = LAYERS[name]().double()
    torch.set_default_dtype(torch.float64)
    try:
        early = LAYERS[name]().double()
    finally:
        torch.set_default_dtype(torch.float32)
    with torch.no_grad():
        for target, source in zip(early.parameters(), late.parameters()):
            target.copy_(source)
    close(early(b), late(b), 1e-7 if name == "fixed steps" else 1e-15)


@pytest.mark.parametrize("copies", [3, 5])
def test_averaged_state_dicts_load(build, module, b, copies):
    average = {name: sum([value] * copies) / copies for name, value in module.state_dict().items()}
    twin = build().double()
    twin.load_state_dict(average)
    close(twin(b), module(b))


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_casts_only_round(build, module, b, dtype):
    expected, twin = module(b), build().double()
    twin.load_state_dict({name: value.to(dtype) for name, value in module.state_dict().items()})
    close(twin(b), expected, 0.1)
    close(module.type(dtype).type(torch.float64)(b), twin(b))


@pytest.mark.parametrize("name", LAYERS)
def test_it_is_built_on_the_meta_device_and_then_reset(name, b):
    with torch.device("meta"):
        late = (
            LAYERS[name]()
            if name != "fixed steps"
            else Unrolled(steps=pds.Steps(0.1, 0.2, 0.5, 0.3))
        )
    late.to_empty(device="cpu")
    early = LAYERS[name]()
    for model in (late, early)[
        : 1 + (name in ("filters", "reconstructor"))
    ]:  # whose start is random
        torch.manual_seed(0)
        for part in model.modules():
            getattr(part, "reset_parameters", lambda: None)()
    close(late(b), early(b), 1e-7)


@pytest.mark.parametrize("name", OPERATORS)
def test_an_operator_returns_from_to_empty(name, b):
    module = OPERATORS[name]()
    expected = module(b)
    for part in module.to("meta").to_empty(device="cpu").modules():
        getattr(part, "reset_parameters", lambda: None)()
    close(module(b), expected)
