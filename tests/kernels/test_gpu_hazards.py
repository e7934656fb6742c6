"""What would go wrong only on a GPU, emulated on the CPU or on fake CUDA tensors."""

import concurrent.futures
import sys
import warnings

import pytest
import torch
from catalogue import LINEAR, SHAPE
from modules import LAYERS, with_gradients
from problems import close, randn
from torch.utils._python_dispatch import TorchDispatchMode

import torchpds as pds
from torchpds import fields, linear, prox, schemes
from torchpds._support import checks, reuse, spectral
from torchpds.kernels import backends
from torchpds.linear.borders import fold

ATEN = torch.ops.aten


def in_tf32(x):
    return (x.view(torch.int32) + 0x1000 & ~0x1FFF).view(x.dtype) if x.dtype == torch.float32 else x


class CuDNN(TorchDispatchMode):
    """Rounds what a convolution multiplies to ten bits, unless the call itself forbids it."""

    def __torch_dispatch__(self, function, types, arguments=(), named=None):
        if function is ATEN.convolution.default or (
            function is ATEN._convolution.default and arguments[-1]
        ):
            arguments = (*map(in_tf32, arguments[:2]), *arguments[2:])
        if function is ATEN.convolution_backward.default:
            arguments = (*map(in_tf32, arguments[:3]), *arguments[3:])
        return function(*arguments, **named or {})


@pytest.mark.parametrize(
    "build",
    [lambda k: linear.Convolution(k.reshape(2, 1, 3, 3)), lambda k: linear.Blur(k[0], "reflect")],
)
def test_tf32_reaches_no_operator_and_no_gradient_of_its_input(build):
    kernel, b = torch.rand(2, 3, 3), torch.randn(2, 1, 9, 9)

    def solved(dtype):
        operator = build(kernel.to(dtype))
        return with_gradients(
            prox.LeastSquares(operator(b.to(dtype)).flip(0), operator), b.to(dtype)
        )

    expected = solved(torch.float64)
    with CuDNN(), warnings.catch_warnings(action="error"):
        assert not torch.allclose(
            torch.conv2d(b, kernel[:, None]),
            torch.conv2d(b.double(), kernel[:, None].double()).float(),
            atol=1e-4,
        )
        close([each.double() for each in solved(torch.float32)], list(expected), 2e-5)
    assert torch.backends.cudnn.allow_tf32


class Operations(TorchDispatchMode):
    def __init__(self, meta_only=False):
        super().__init__()
        self.names, self.meta_only = set(), meta_only

    def __torch_dispatch__(self, function, types, arguments=(), named=None):
        if not self.meta_only or any(getattr(each, "is_meta", False) for each in arguments):
            self.names.add(function.overloadpacket.__name__)
        return function(*arguments, **named or {})


WAITING = {
    "_local_scalar_dense", "nonzero", "equal", "allclose", "_assert_async", "_linalg_svd",
    "_linalg_eigh", "linalg_pinv", "_linalg_check_errors", "masked_select", "_unique2",
}  # fmt: skip


@pytest.fixture
def captured(monkeypatch):
    """Meta tensors take a GPU's branches, and here they are being captured."""
    for module in (checks, reuse):
        monkeypatch.setattr(module, "capturing", lambda x: x.is_meta)


def waits_in(module, b, call=None):
    module, b = module.to("meta"), b.to("meta")
    with Operations(meta_only=True) as seen:
        with_gradients(module, b, call)
    return seen.names & WAITING


@pytest.mark.parametrize("name", LAYERS)
@pytest.mark.recent  # in torch 2.8, a fake tensor has no _convolution
def test_no_layer_reads_a_value_back(name, captured):
    assert not waits_in(LAYERS[name](), torch.randn(3, *SHAPE))


@pytest.mark.parametrize("scheme", [None, schemes.ring(3, 1, 1)])
@pytest.mark.parametrize("name", LINEAR)
@pytest.mark.recent
@pytest.mark.slow
def test_no_operators_bound_reads_a_value_back(name, scheme, captured):
    layer, operator = pds.UnrolledPDS(scheme, 2), LINEAR[name](0.5).to("meta")

    def call(b):
        penalty = prox.L1(b.abs().mean())
        return layer(pds.Problem([], [(penalty, operator)], [fields.LeastSquares(b)]), b)

    assert not waits_in(layer, torch.randn(3, *SHAPE), call)


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_squaring_gives_the_norm_and_its_derivatives(monkeypatch, dtype):
    monkeypatch.setattr(spectral, "_squares", lambda matrix: True)
    matrix = torch.randn(3, 4, 6, dtype=dtype) * torch.tensor([1, 1, 0])[:, None, None].double()
    matrix[1] = 1e-60 * matrix[0]
    assert torch.allclose(
        spectral.spectral_norm(matrix), torch.linalg.matrix_norm(matrix, 2), 1e-9, 0
    )
    assert 1 <= spectral.spectral_norm(torch.eye(50, dtype=dtype)) < 1 + 1e-9
    assert torch.autograd.gradgradcheck(
        spectral.spectral_norm, matrix[0].requires_grad_(), fast_mode=True
    )


def test_a_capture_uses_the_last_factors_or_says_that_there_are_none(monkeypatch):
    matrix, v = randn(3, 5), randn(2, 5)
    used, fresh = prox.Affine(matrix, 1.0), prox.Affine(matrix, 1.0)
    expected = used(v)
    monkeypatch.setattr(reuse, "capturing", lambda x: True)
    with Operations() as seen:
        replayed = used(v)
    assert torch.equal(replayed, expected) and not seen.names & WAITING
    with pytest.raises(RuntimeError, match="call it once beforehand"):
        fresh(v)
    matrix[0, 0] += 1
    assert used(v).isnan().all()


def test_in_a_gpus_graph_a_bad_value_gives_nan(monkeypatch):
    for module in (checks, pds.core.steps):
        monkeypatch.setattr(module, "can_raise", lambda like: False)
        monkeypatch.setattr(module, "require", lambda *_: None)
    b = torch.randn(2, 5)
    assert prox.L1(torch.tensor([[0.1], [-0.1]]))(b).isnan().all(1).tolist() == [False, True]
    assert prox.Box(torch.ones(5), torch.zeros(5))(b).isnan().all()
    assert pds.FusedLassoDenoiser()(b, lengths=torch.tensor([3, 9])).isnan().any()
    for gamma in (0.1, 9.0):
        layer = pds.UnrolledPDS(schemes.single(), 2, steps=pds.Steps(gamma, 0.1, 0.5, 0.1))
        assert layer(pds.Problem([], [], [fields.LeastSquares(b)]), b).isnan().all() == (gamma > 1)


def test_the_first_use_check_needs_no_thread_of_autograds(monkeypatch):
    seen = []

    def trial(signals, backend):
        seen.append(torch._C._is_multithreading_enabled())
        return [signals]

    monkeypatch.setitem(backends.TRIALS, "probe", trial)
    monkeypatch.setattr(backends, "_triton_obstacle", lambda device: "")
    assert backends.triton_works(torch.device("cpu"), "probe")
    assert seen == [False, False]
    assert torch._C._is_multithreading_enabled()


def test_deterministic_sums_scatter_nothing_and_give_the_same():
    def results():
        torch.manual_seed(0)
        exact = with_gradients(prox.FusedLasso(0.05, 0.4, True, "torch").double(), randn(3, 37))
        return (
            *exact,
            fold(randn(2, 11, 4), 1, 4, 5, "reflect"),
            fold(randn(2, 9), -1, 3, 3, "circular"),
        )

    expected = results()
    torch.use_deterministic_algorithms(True)
    try:
        with Operations() as seen:
            close(results(), expected)
    finally:
        torch.use_deterministic_algorithms(False)
    assert not seen.names & {"scatter_add", "index_add"}


@pytest.mark.slow
def test_first_runs_at_once_leave_numbas_cache_whole(python, tmp_path):
    script = (
        "import sys, torch, torchpds as pds\n"
        "b = torch.tensor([[0, 1.0]], dtype=getattr(torch, sys.argv[1]))\n"
        "print(pds.prox.TotalVariation(0.25)(b).tolist())"
    )

    def run(dtype):
        return python("-c", script, dtype, NUMBA_CACHE_DIR=str(tmp_path))

    for _ in range(2):
        with concurrent.futures.ThreadPoolExecutor() as pool:
            assert set(pool.map(run, ["float32", "float64"])) == {"[[0.25, 0.75]]\n"}
    assert list(tmp_path.rglob("*.lock")) and len(list(tmp_path.rglob("*.nbc"))) >= 2


@pytest.mark.slow
def test_the_report_compares_and_times_every_case(cli, monkeypatch):
    table = [
        line
        for line in cli("report", "--device", "cpu", "--batch", 2).splitlines()
        if " ms" in line
    ]
    assert len(table) == 8 and "FAILED" not in "".join(table)
    monkeypatch.setattr(sys.modules["torchpds.cli.report"], "TOLERANCE", 0.0)
    cli("report", "--device", "cpu", "--batch", 1, fails=True)
