"""Each form compiles and exports, and then gives what it gives in eager mode."""

import pytest
import torch
from modules import with_gradients
from problems import close, randn
from programs_by_form import TERMS, Program

from torchpds import linear

pytestmark = [pytest.mark.recent, pytest.mark.slow, pytest.mark.filterwarnings("ignore")]
forms = pytest.mark.parametrize("name", TERMS)


@pytest.fixture(autouse=True)
def _fresh():
    torch.compiler.reset()


@forms
def test_it_compiles_to_one_graph(name):
    model = Program(name, 3)
    b, compiled = model.input(), torch.compile(model, fullgraph=True, backend="eager")
    close(with_gradients(model, b, compiled), with_gradients(model, b), 1e-8)


@pytest.mark.parametrize("name", ["banded", "dense", "sparse"])
def test_one_iteration_compiles(name):
    model = Program(name, 6)
    expected = with_gradients(model, b := model.input())
    model.layer.compile_iteration(backend="eager", fullgraph=True)
    close(with_gradients(model, b), expected, 1e-8)


@forms
def test_it_exports_with_a_dynamic_batch(name):
    model, sizes = Program(name, 3), {0: torch.export.Dim.DYNAMIC}
    exported = torch.export.export(model, (model.input(),), dynamic_shapes=(sizes,)).module()
    close(exported(b := model.input(5)), model(b), 1e-8)


@pytest.mark.parametrize("order", [1, 2])
def test_a_band_exports_with_a_dynamic_length(order, monkeypatch):
    def terms(b, A, weight):
        _, ((penalty, _),), data = TERMS["banded, no kernel"](b, A, weight)
        return [], [(penalty, linear.Difference(order))], data

    monkeypatch.setitem(TERMS, "any length", terms)
    model, sizes = Program("any length", 2), {1: torch.export.Dim.DYNAMIC}
    exported = torch.export.export(model, (randn(3, 20),), dynamic_shapes=(sizes,)).module()
    for b in (randn(3, 7), randn(3, 300)):
        close(exported(b), model(b), 1e-8)


@forms
def test_it_traces(name):
    model = Program(name, 3)
    traced = torch.jit.trace(model, model.input(), check_trace=False)
    close(traced(b := model.input()), model(b), 1e-8)


@forms
def test_onnx_gives_the_same(name):
    onnxruntime = pytest.importorskip("onnxruntime")
    model = Program(name, 3).float().eval()
    b = model.input().float()
    graph = torch.onnx.export(model, (torch.randn_like(b),), verbose=False).model_proto
    session = onnxruntime.InferenceSession(graph.SerializeToString())
    (x,) = session.run(None, {session.get_inputs()[0].name: b.numpy()})
    close(torch.from_numpy(x), model(b).detach(), 1e-4)
