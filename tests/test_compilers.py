import pytest
import torch
from catalogue import SHAPE
from modules import LAYERS, MODULES, OPERATORS, denoiser, with_gradients
from problems import close, rand, randn, scrambled

pytestmark = pytest.mark.recent


@pytest.fixture(autouse=True)
def _fresh():
    torch.compiler.reset()


@pytest.mark.parametrize("name", MODULES)
def test_it_compiles_to_one_graph(name):
    module, b = scrambled(MODULES[name](), 0.05).double(), randn(3, *SHAPE)
    compiled = torch.compile(
        module, fullgraph=True, backend="eager" if name in OPERATORS else "aot_eager"
    )
    close(with_gradients(module, b, compiled), with_gradients(module, b))


def test_inductor_compiles_round_the_kernel():
    module, b = denoiser().double(), randn(3, 20)
    quick = {"cpp.vec_isa_ok": False, "cpp_cache_precompile_headers": False}  # less C++ to build
    compiled = torch.compile(module, fullgraph=True, options=quick)
    close(with_gradients(module, b, compiled), with_gradients(module, b))


@pytest.mark.parametrize("name", LAYERS)
def test_it_exports(name):
    module, b = LAYERS[name]().double(), randn(3, *SHAPE)
    exported = torch.export.export(module, (randn(3, *SHAPE),)).module()
    close(with_gradients(exported, b), with_gradients(module, b))


@pytest.mark.parametrize("name", ["exact", "denoise", "denoise_backward"])
def test_the_operators_pass_opcheck(name):
    inputs = [randn(2, 9), rand(2, 9), rand(1, 1) / 10, rand(2, 8)]
    if name != "exact":
        inputs += [rand(1, 2, 3) / 4, None, None, "complete", 0.0, "numba"]
    if name == "denoise":
        inputs[:5] = [value.requires_grad_() for value in inputs[:5]]
    if name == "denoise_backward":
        inputs.insert(0, randn(2, 9))
    results = torch.library.opcheck(getattr(torch.ops.torchpds, name).default, inputs)
    assert set(results.values()) == {"SUCCESS"}
