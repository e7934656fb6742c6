import copy

import pytest
import torch
from catalogue import SHAPE
from modules import (
    LAYERS,
    MODULES,
    OPERATORS,
    STOPS_ON_THE_DATA,
    TRACEABLE,
    Changing,
    Unrolled,
    denoiser,
    with_gradients,
)
from problems import close, rand, randn, scrambled
from torch.utils.tensorboard import SummaryWriter

import torchpds as pds

pytestmark = pytest.mark.recent
QUICK = ("numba", "images", "unrolled", "changing")
FROM_AUTOGRAD = {"fields.Gradient"}
NO_ONNX = {
    "prox.Quadratic",
    "exact",
    "exact, agents",
    "lines",
    "reconstructor",
    "linear.Fourier",
    "fields.Gradient",
}
NO_ONNX |= {
    f"prox.{name}" for name in ("TotalVariation", "FusedLasso", "Nuclear", "MonotoneLinear")
}
NO_ONNX |= {"prox.Affine", "prox.LeastSquares", STOPS_ON_THE_DATA, "linear.Radon"}
NO_ONNX |= {"linear.Fourier centred", "linear.Radon centred"}


@pytest.fixture(autouse=True)
def _fresh():
    torch.compiler.reset()


@pytest.mark.parametrize(
    "name",
    [
        n if n in OPERATORS or n in QUICK else pytest.param(n, marks=pytest.mark.slow)
        for n in TRACEABLE
    ],
)
@pytest.mark.slow
def test_it_compiles_to_one_graph(name):
    module, b = scrambled(MODULES[name](), 0.05).double(), randn(3, *SHAPE)
    compiled = torch.compile(
        module, fullgraph=True, backend="eager" if name in OPERATORS else "aot_eager"
    )
    close(with_gradients(module, b, compiled), with_gradients(module, b))


@pytest.mark.slow
def test_inductor_compiles_round_the_kernel():
    module, b = denoiser().double(), randn(3, 20)
    quick = {"cpp.vec_isa_ok": False, "cpp_cache_precompile_headers": False}  # less C++ to build
    compiled = torch.compile(module, fullgraph=True, options=quick)
    close(with_gradients(module, b, compiled), with_gradients(module, b))


@pytest.mark.parametrize("name", LAYERS)
@pytest.mark.slow
def test_it_exports(name):
    module, b = LAYERS[name]().double(), randn(3, *SHAPE)
    exported = torch.export.export(module, (randn(3, *SHAPE),)).module()
    close(with_gradients(exported, b), with_gradients(module, b))


@pytest.mark.parametrize("name", ["numba", "torch", "exact", "images", "unrolled"])
@pytest.mark.slow
def test_it_exports_with_a_dynamic_length(name):
    module, sizes = LAYERS[name]().double(), {2: torch.export.Dim.DYNAMIC}
    exported = torch.export.export(module, (randn(3, *SHAPE),), dynamic_shapes=(sizes,)).module()
    for b in (randn(3, 2, 4), randn(3, 2, 2500)):
        close(exported(b), module(b))


@pytest.mark.slow
def test_steps_for_each_of_several_iterations_compile():
    module, b = Unrolled(), randn(3, *SHAPE)
    module.layer = scrambled(pds.UnrolledPDS(module.layer.scheme, 4, per_iteration=True))
    compiled = torch.compile(module.double(), fullgraph=True, backend="aot_eager")
    close(with_gradients(module, b, compiled), with_gradients(module, b))


@pytest.mark.parametrize("gradient", ["unrolled", "checkpoint"])
@pytest.mark.parametrize("kind", [Unrolled, Changing])
@pytest.mark.slow
def test_one_compiled_iteration_serves_any_number(kind, gradient):
    module, b, graphs = kind().double(), randn(3, *SHAPE), []
    module.layer = scrambled(pds.UnrolledPDS(module.layer.scheme, 12, True, gradient)).double()
    expected = with_gradients(module, b)
    module.layer.compile_iteration(
        backend=lambda graph, _: graphs.append(graph) or graph, fullgraph=True
    )
    close(with_gradients(module, b), expected)
    assert 0 < len(graphs) <= 5
    close(copy.deepcopy(module)(b), module(b))


@pytest.mark.parametrize("stance", ["default", "force_eager"])
@pytest.mark.slow
def test_an_iteration_with_a_term_that_cannot_be_compiled_still_runs(stance):
    opaque = pds.prox.Resolvent(torch.compiler.disable(lambda v, step: v / (1 + step)))
    layer, b = pds.UnrolledPDS(pds.schemes.complete(2), 4, True).double(), randn(2, 9)
    composite = (pds.prox.L1(0.3), pds.linear.Difference())

    def call(b):
        return layer(pds.Problem([opaque], [composite], [pds.fields.LeastSquares(b)]), b)

    expected = with_gradients(layer, b, call)
    layer.compile_iteration(backend="aot_eager")
    with torch.compiler.set_stance(stance):
        close(with_gradients(layer, b, call), expected)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", [n for n in TRACEABLE if n not in FROM_AUTOGRAD])
def test_it_traces(name):
    module, b = scrambled(MODULES[name](), 0.05).double(), randn(3, *SHAPE)
    traced = torch.jit.trace(module, randn(3, *SHAPE), check_trace=False)
    close(traced(b), module(b))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["numba", "images", "lines", "unrolled"])
def test_tensorboard_draws_its_graph(name, tmp_path):
    with SummaryWriter(tmp_path) as writer:
        writer.add_graph(LAYERS[name](), torch.randn(3, *SHAPE))
    assert b"aten::" in next(tmp_path.iterdir()).read_bytes()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "name", [n if n == "numba" else pytest.param(n, marks=pytest.mark.slow) for n in MODULES]
)
@pytest.mark.slow
def test_onnx_gives_the_same_or_says_why_not(name):
    module, b = scrambled(MODULES[name](), 0.05).eval(), torch.randn(3, *SHAPE)
    if name == "numba":
        module.backend = "auto"
    if name in NO_ONNX:
        with pytest.raises(Exception, match="cannot be exported to ONNX|cannot be traced"):
            torch.onnx.export(module, (b,), verbose=False)
        return
    onnxruntime = pytest.importorskip("onnxruntime")
    model = torch.onnx.export(module, (torch.randn_like(b),), verbose=False).model_proto
    session = onnxruntime.InferenceSession(model.SerializeToString())
    (x,) = session.run(None, {session.get_inputs()[0].name: b.numpy()})
    close(torch.from_numpy(x), module(b).detach(), 1e-4)


def operator_inputs(name):
    signals = [randn(2, 9), rand(2, 9), rand(1, 1) / 10, rand(2, 8)]
    images = [rand(2, 4, 5), rand(1, 1, 1), rand(2, 4, 5) / 10, rand(1, 2, 3) / 4]
    return {
        "exact": signals,
        "denoise": [*signals, rand(1, 2, 3) / 4, None, None, "complete", 0.0, "numba"],
        "smooth": [*images, None, True, "numba"],
    }[name]


@pytest.mark.parametrize("name", ["exact", "denoise", "smooth"])
def test_the_operators_pass_opcheck(name):
    inputs = operator_inputs(name)
    results = torch.library.opcheck(getattr(torch.ops.torchpds, name).default, inputs)
    assert set(results.values()) == {"SUCCESS"}
    if name != "exact":
        backward = getattr(torch.ops.torchpds, f"{name}_backward").default
        results = torch.library.opcheck(backward, [torch.randn_like(inputs[0]), *inputs])
        assert set(results.values()) == {"SUCCESS"}


@pytest.mark.slow
@pytest.mark.parametrize("boundary", ["circular", "reflect"])
def test_deblurring_with_no_scheme_compiles(boundary):
    layer, kernel, b = pds.UnrolledPDS(iterations=3).double(), rand(4, 4), rand(2, 1, 6, 6)

    def call(b):
        data = pds.fields.LeastSquares(b, pds.linear.Blur(kernel, boundary))
        return layer(pds.Problem([], [(pds.prox.L21(0.1, 2), pds.linear.Gradient())], [data]), b)

    compiled = torch.compile(call, fullgraph=True, backend="aot_eager")
    close(with_gradients(layer, b, compiled), with_gradients(layer, b, call))
