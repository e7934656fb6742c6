import json
import os
import types
import warnings
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
import torch
from backends import TRITON_CASES, compare, compare_exact, compare_images
from catalogue import RESOLVENTS, SHAPE
from problems import GRAPHS, close, randn
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode

import torchpds as pds
from torchpds._support import checks
from torchpds.kernels import backends

SUPPORT = Path(__file__).parents[1] / "support"
needs_triton = pytest.mark.skipif(find_spec("triton") is None, reason="needs Triton")
needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")


@pytest.mark.recent
@needs_triton
@pytest.mark.parametrize("job", TRITON_CASES)
@pytest.mark.slow
def test_values_and_gradients_in_the_interpreter(python, job):
    assert "agree" in python(SUPPORT / "backends.py", job, TRITON_INTERPRET="1")


@pytest.mark.slow
@needs_triton
@pytest.mark.parametrize("architecture", [80, 90])
@pytest.mark.parametrize(
    "job, kernels", [("signals", 8), ("images", 16), ("exact", 3), ("parameters", 8)]
)
def test_every_kernel_compiles_within_the_hardwares_limits(python, job, kernels, architecture):
    reports = python(SUPPORT / "compile_for_gpu.py", job, architecture).splitlines()
    assert len(reports) == kernels
    for needs in map(json.loads, reports):
        assert needs["registers"] <= 255 and needs["registers"] * needs["threads"] <= 65536, needs
        assert needs["shared"] <= 48 * 1024 and needs["spilled"] == 0, needs


@pytest.mark.slow
@pytest.mark.skipif("OLDEST_TRITON" not in os.environ, reason="OLDEST_TRITON names no folder")
@pytest.mark.parametrize("job", ["signals", "images", "exact", "parameters"])
def test_every_kernel_compiles_on_the_oldest_triton(python, job):
    older = {"PYTHONPATH": os.environ["OLDEST_TRITON"]}
    assert python("-c", "import triton; print(triton.__version__)", **older) == "3.4.0\n"
    reports = python(SUPPORT / "compile_for_gpu.py", job, 80, **older).splitlines()
    assert reports
    for needs in map(json.loads, reports):
        assert needs["registers"] * needs["threads"] <= 65536 and needs["shared"] <= 48 * 1024


PARAMETERS = ["parameters.steps_kernel", "parameters.weight_kernel"]
KERNELS = {
    "signals": [*PARAMETERS, "signals.kernel"],
    "images": ["images.kernel", *PARAMETERS],
    "exact": ["exact.kernel", "exact.streaming_kernel"],
}


@pytest.mark.slow
@needs_triton
@pytest.mark.parametrize("job", TRITON_CASES)
def test_the_compiled_code_is_right_in_both_orders_and_races_without_its_barriers(python, job):
    def simulated(*options):
        return json.loads(python(SUPPORT / "simulate.py", job, *options))

    for order in ([], ["backwards"]):
        assert simulated(*order) == {"faults": [], "wrong": 0, "kernels": KERNELS[job]}
    control = simulated("without_barriers")
    assert control["wrong"] and any("after" in fault for fault in control["faults"])


@pytest.mark.slow
@pytest.mark.skipif("NEWEST_TRITON" not in os.environ, reason="NEWEST_TRITON names no folder")
@pytest.mark.parametrize("job", TRITON_CASES)
def test_the_newest_tritons_code_is_right_and_has_no_race(python, job):
    report = python(SUPPORT / "simulate.py", job, PYTHONPATH=os.environ["NEWEST_TRITON"])
    assert json.loads(report) == {"faults": [], "wrong": 0, "kernels": KERNELS[job]}


@pytest.mark.slow
@needs_triton
def test_an_image_takes_at_most_a_hundred_launches(python):
    assert int(python(SUPPORT.parents[1] / "benchmarks" / "launches.py").split()[0]) <= 100


@needs_gpu
@pytest.mark.parametrize("job", TRITON_CASES)
def test_values_and_gradients_on_a_gpu(job):
    for function, case in TRITON_CASES[job]:
        function("triton", device="cuda", **case)


@needs_gpu
@pytest.mark.parametrize("points", [990, 5000])
@pytest.mark.parametrize("agents", [1, 10])
@pytest.mark.parametrize("graph", GRAPHS)
def test_many_warps_do_not_race_on_a_gpu(graph, agents, points):
    compare("triton", points, device="cuda", graph=graph, agents=agents, iterations=20)


@needs_gpu
def test_many_programs_do_not_race_on_a_gpu():
    compare_images("triton", (3, 2, 200, 301), holes=True, iterations=20, device="cuda")
    compare_images("triton", (2, 1, 20, 30, 41), isotropic=False, iterations=9, device="cuda")
    for points in (2048, 5000):
        compare_exact("triton", points, device="cuda")


@needs_gpu
@pytest.mark.parametrize("build", [pds.FusedLassoDenoiser, pds.TotalVariationDenoiser])
def test_a_cuda_graph_replays_on_new_data(build):
    model, b = build().cuda(), torch.rand(2, 1, 30, 40, device="cuda")
    model(b)
    with torch.cuda.graph(graph := torch.cuda.CUDAGraph()), torch.no_grad():
        x = model(b)
    expected = model(b.uniform_())
    graph.replay()
    close(x, expected, 1e-6)


def test_amd_gets_no_limit_on_registers(monkeypatch):
    cuda = pytest.importorskip("torchpds.kernels.signals.cuda")
    assert "maxnreg" in cuda.configure(1000, 3, 4)[1]
    monkeypatch.setattr(torch.version, "hip", "6.4")
    assert "maxnreg" not in cuda.configure(1000, 3, 4)[1]


class WithoutDriver(torch.overrides.TorchFunctionMode):
    """A few methods ask for CUDA's driver even on fake tensors, so they take another way."""

    def __torch_function__(self, function, types, arguments=(), named=None):
        if function.__name__ == "__invert__":
            return torch.bitwise_not(*arguments)
        copies = function.__name__ in ("new_tensor", "tensor")
        assert not copies or (named or {}).get("device") in ("cpu", torch.device("cpu")), (
            "it copies from the host"
        )
        if function.__name__ == "__getitem__":
            whole, index = arguments
            if isinstance(index, torch.Tensor):
                return torch.ops.aten.index(whole, [index])
            return whole.new_empty(np.empty(whole.shape)[index].shape)
        return function(*arguments, **named or {})


def on_fake_gpu(module, device="cuda"):
    """Module.to would swap real tensors for fake ones, which torch forbids."""
    named = [*module.named_parameters(), *module.named_buffers()]
    moved = {name: torch.empty(v.shape, dtype=v.dtype, device=device) for name, v in named}
    return lambda *inputs, **named: torch.func.functional_call(module, moved, inputs, named)


@pytest.mark.parametrize("resolvent", ["split", "exact"])
@pytest.mark.parametrize("agents", [1, 3])
def test_the_pytorch_path_leaves_no_tensor_on_the_cpu(agents, resolvent):
    model = pds.FusedLassoDenoiser(
        iterations=2, agents=agents, per_iteration=True, resolvent=resolvent
    )
    with FakeTensorMode(), WithoutDriver():
        b, lengths = torch.empty(2, 9, device="cuda"), torch.empty(2, dtype=int, device="cuda")
        for given in ({}, {"weight": b, "lengths": lengths}):
            assert on_fake_gpu(model)(b, **given).device.type == "cuda"


@pytest.mark.parametrize("name", RESOLVENTS)
def test_a_resolvent_leaves_no_tensor_on_the_cpu(name):
    resolvent = RESOLVENTS[name][0](0.5)
    with FakeTensorMode(), WithoutDriver():
        assert on_fake_gpu(resolvent)(torch.empty(2, *SHAPE, device="cuda"), 0.5).is_cuda


@pytest.mark.parametrize("failure", ["disagrees", "raises"])
def test_a_failed_check_warns_once_and_falls_back(monkeypatch, failure):
    monkeypatch.setattr(backends, "_triton_obstacle", lambda device: "")
    monkeypatch.setattr(
        backends, "_compare", lambda *_: failure if failure == "disagrees" else 1 / 0
    )
    backends._verdict.cache_clear()
    with warnings.catch_warnings(record=True, action="always") as caught:
        assert not any(backends.triton_works(torch.device("cuda", 7), "images") for _ in range(2))
    assert len(caught) == 1 and "PyTorch path" in str(caught[0].message)


def test_a_backend_that_is_asked_for_by_name_never_falls_back(monkeypatch):
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    with pytest.raises(ValueError, match='backend="triton" needs'):
        pds.FusedLassoDenoiser(backend="triton")(randn(1, 5))
    with FakeTensorMode(), pytest.raises(ValueError, match="needs CPU tensors"):
        backends.choose("numba", torch.empty(1, 5, device="cuda"), "images")


def test_nothing_waits_for_the_device_while_a_graph_is_captured(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_initialized", lambda: True)
    monkeypatch.setattr(torch.cuda, "is_current_stream_capturing", lambda: True)
    assert checks.capturing(types.SimpleNamespace(is_cuda=True))


class Recording(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.operations, self.results = [], []

    def __torch_dispatch__(self, function, types, arguments=(), named=None):
        self.operations.append(str(function))
        self.results.append(function(*arguments, **named or {}))
        return self.results[-1]


@pytest.mark.parametrize("build", [pds.FusedLassoDenoiser, pds.TotalVariationDenoiser])
@pytest.mark.slow
def test_a_call_spends_few_operations_round_the_kernel_and_reads_no_value(build):
    model, b = build(per_iteration=True), torch.randn(2, 1, 3, 9)
    b = (b[:, 0, 0] if build is pds.FusedLassoDenoiser else b).clone().requires_grad_()
    with Recording() as seen:
        torch.autograd.grad(model(b), [b, *model.parameters()], b)
    assert len(seen.operations) <= (20 if b.ndim == 2 else 30), seen.operations
    assert not any("scalar_dense" in name or "nonzero" in name for name in seen.operations)


@pytest.mark.parametrize("build", [pds.FusedLassoDenoiser, pds.TotalVariationDenoiser])
def test_no_float64_reaches_a_fake_apple_gpu(build):
    model = build(iterations=2, per_iteration=True)
    with FakeTensorMode(), WithoutDriver(), Recording() as seen, torch.no_grad():
        assert on_fake_gpu(model, "mps")(torch.empty(2, 1, 3, 9, device="mps")).is_mps
    tensors = [result for result in seen.results if isinstance(result, torch.Tensor)]
    assert {v.device.type for v in tensors if v.dtype == torch.float64} == {"cpu"}
