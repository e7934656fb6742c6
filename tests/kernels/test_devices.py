"""What other devices need, as far as the CPU can stand in for them."""

import sys

import pytest
import torch
from catalogue import SHAPE
from modules import LAYERS
from problems import close
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.nn.parallel import replicate
from torch.utils._python_dispatch import TorchDispatchMode

from torchpds import linear
from torchpds._support import tensors


class Recorder(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.calls = []

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        self.calls.append((function, arguments, function(*arguments, **options or {})))
        return self.calls[-1][2]


@pytest.mark.parametrize("name", LAYERS)
def test_a_replica_for_data_parallel_gives_the_same_gradients(name, monkeypatch):
    def copies(values, devices, detach=False):
        return [[value.clone() for value in values] for _ in devices]

    module = sys.modules["torch.nn.parallel.replicate"]
    monkeypatch.setattr(module, "_broadcast_coalesced_reshape", copies)
    model, b = LAYERS[name](), torch.randn(2, *SHAPE, requires_grad=True)
    inputs = [b, *(v for v in model.parameters() if v.requires_grad)]
    own, other = (
        torch.autograd.grad(f(b).square().sum(), inputs, materialize_grads=True)
        for f in (model, replicate(model, [0, 1])[1])
    )
    close(other, own, 1e-4)


@pytest.mark.recent
def test_autocast_is_off_on_apples_gpus_too():
    with FakeTensorMode(), torch.no_grad():
        A, x = linear.Matrix(torch.empty(4, 4, device="mps")), torch.empty(2, 4, device="mps")
        with torch.autocast("mps", torch.float16), Recorder() as recorder:
            A(x)
    assert [r.dtype for f, _, r in recorder.calls if "mm" in str(f)] == [torch.float32]


@pytest.mark.recent
@pytest.mark.parametrize(
    "name", ["torch", "images, torch", "unrolled", "balanced", "balanced images"]
)
def test_no_copy_between_devices_also_changes_to_or_from_float64(name, monkeypatch):
    """Apple's GPUs have no float64. Fake tensors on "meta" stand in for theirs."""
    on_cpu = (lambda like: torch.device("cpu")).__code__
    monkeypatch.setattr(tensors.float64_device, "__code__", on_cpu)
    model = LAYERS[name]()
    with FakeTensorMode(allow_non_fake_inputs=True), Recorder() as recorder:
        held = [*model.named_parameters(), *model.named_buffers()]
        moved = {
            n: torch.empty(v.shape, device="meta", requires_grad=v.requires_grad) for n, v in held
        }
        b = torch.empty(2, *SHAPE, device="meta", requires_grad=True)
        torch.func.functional_call(model, moved, b).sum().backward()
    copies = [(a[0], r) for f, a, r in recorder.calls if f is torch.ops.aten._to_copy.default]
    crossings = [(a.dtype, b.dtype) for a, b in copies if a.device != b.device]
    assert crossings and not any(torch.float64 in pair for pair in crossings)


def test_a_wavelet_copies_its_table_once():
    W, x = linear.Wavelet(), torch.rand(1, 1, 16, 16, requires_grad=True)
    with torch.inference_mode():
        W.adjoint(W(x))
    with torch.profiler.profile() as profile:
        W.adjoint(W(x)).sum().backward()
    assert "aten::lift_fresh" not in {event.key for event in profile.key_averages()}
