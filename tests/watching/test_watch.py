"""What `watch` logs, and that it is safe to leave on."""

import copy
import gc
import pickle
import warnings
import weakref

import pytest
import torch
from modules import LAYERS
from recorder import Recorder, train
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn
from torch.utils.checkpoint import checkpoint
from torch.utils.tensorboard import SummaryWriter

import torchpds as pds
from torchpds import fields, linear, prox

pytestmark = pytest.mark.filterwarnings("error:torchpds.watch")


class Unrolling(nn.Module):
    """A layer whose problem comes from a network with dropout and running statistics."""

    def __init__(self, **options):
        super().__init__()
        self.gate = nn.Sequential(nn.Conv2d(1, 1, 3, padding=1), nn.BatchNorm2d(1), nn.Dropout())
        self.filters, self.shrink = linear.Convolution(torch.randn(3, 1, 3, 3), True), prox.Spline()
        self.layer = pds.UnrolledPDS(iterations=6, **options)

    def forward(self, y):
        def problem(t, x):
            weights = prox.L1(0.1 * self.gate(x).sigmoid())
            terms = [(weights, self.filters), (self.shrink, linear.Gradient())]
            return pds.Problem([prox.Box(0.0, 1.0)], terms, [fields.LeastSquares(y)])

        return self.layer(problem, y, 4)


def outcome(build, shape, watched):
    torch.manual_seed(0)
    model, writer = build(), Recorder()
    if watched:
        pds.watch(model, writer, every=1)
    outputs = train(model, lambda: torch.rand(shape), 2)
    gradients = [p.grad for p in model.parameters()]
    return writer, [*outputs, *gradients, *model.state_dict().values(), torch.get_rng_state()]


CASES = {name: (build, (3, 2, 6)) for name, build in LAYERS.items() if name != "learned prox"}
CASES["network"] = Unrolling, (2, 1, 9, 9)


@pytest.mark.parametrize("name", CASES)
def test_every_layer_is_logged_and_nothing_changes(name):
    (writer, watched), (_, plain) = outcome(*CASES[name], True), outcome(*CASES[name], False)
    assert all(torch.equal(a, b) for a, b in zip(watched, plain, strict=True))
    words = ["residual", "objective", "gamma", "gradient/first", "iterates"]
    for word in ["iterates", "weight/nu"] if name == "exact" else words:
        assert writer.steps(word) == [0, 1], word


def test_it_writes_pictures_under_the_layers_names(tmp_path):
    model = nn.Sequential(Unrolling(), pds.TotalVariationDenoiser(iterations=4))
    with SummaryWriter(tmp_path) as writer, pds.watch(model, writer, every=2):
        train(model, lambda: torch.rand(2, 1, 12, 12), 5)
    train(model, lambda: torch.rand(2, 1, 12, 12), 2)
    events = EventAccumulator(str(tmp_path)).Reload()
    tags = events.Tags()
    assert {tag.split("/")[0] for tag in tags["scalars"] + tags["images"]} == {"0.layer", "1"}
    for tag in ("iterates", "filters and their spectra", "weight maps", "shrinkage curves"):
        assert f"0.layer/{tag}" in tags["images"]
    assert [event.step for event in events.Scalars("0.layer/violation/Box")] == [0, 2, 4]


class Written(nn.Module):
    def __init__(self, iterations):
        super().__init__()
        self.penalty, self.layer = prox.L1(0.3, learn=True), pds.UnrolledPDS(iterations=iterations)

    def forward(self, y):
        terms = [(self.penalty, linear.Difference())], [fields.LeastSquares(y)]
        return self.layer(pds.Problem([], *terms), y)


@pytest.mark.parametrize("build", [Written, lambda K: pds.FusedLassoDenoiser(0.0, 0.3, K)])
def test_the_numbers_are_those_of_the_real_call(build):
    model, writer, y = build(300), Recorder(), torch.randn(2, 40)
    with pds.watch(model, writer):
        x = model(y)
        (3 * x).sum().backward()
    x = x.detach()
    value = ((x - y).square().sum() / 2 + 0.3 * x.diff().abs().sum()) / 2
    assert writer.last("objective/total") == pytest.approx(float(value), rel=1e-4)
    assert writer.last("gradient/last") == pytest.approx(3 * 80**0.5, rel=1e-4)
    jumps = float((x.diff().abs() > 1e-4).float().mean())
    assert writer.last("bound/L1 of Difference") == pytest.approx(jumps, abs=0.03)
    assert writer.last("residual") < 1e-4
    eta, limit = (writer.scalars[t][-1][1] for t in writer.scalars if "eta_1" in t)
    assert 0.9 * limit < eta < limit


def test_complex_images_show_their_phase():
    model, writer = pds.UnrolledPDS(iterations=3), Recorder()
    y = torch.randn(1, 1, 16, 16, dtype=torch.complex64)
    problem = pds.Problem([], [(prox.L1(0.3), linear.Gradient())], [fields.LeastSquares(y)])
    with pds.watch(model, writer):
        model(problem, y).abs().sum().backward()
    assert writer.images["UnrolledPDS/iterates"][-1][1].shape[0] > 2 * 128


@pytest.mark.parametrize("recomputed", [False, True])
@pytest.mark.parametrize("build", [Written, lambda K: pds.FusedLassoDenoiser(0.1, 0.3, K)])
def test_a_layer_that_is_called_twice_counts_one_step(recomputed, build):
    model, writer = build(5), Recorder()
    call = (lambda y: checkpoint(model, y, use_reentrant=False)) if recomputed else model
    with pds.watch(model, writer, every=2) as handle:
        for _ in range(5):
            call(call(torch.randn(2, 20))).square().sum().backward()
            with torch.no_grad():
                model(torch.randn(2, 20))
    assert writer.steps("call 2/residual") == [0, 2, 4] and handle.step == 5


def test_a_frozen_layer_follows_the_optimisers_steps():
    model = nn.Sequential(
        pds.FusedLassoDenoiser(0.1, 0.3, 5).requires_grad_(False), nn.Linear(9, 9)
    )
    with pds.watch(model, writer := Recorder(), every=2):
        train(model, lambda: torch.randn(2, 9), 5)
    assert writer.steps("residual") == [0, 2, 4]


def test_a_watched_model_copies_and_pickles_and_nothing_is_kept_alive():
    model, writer = Written(5), Recorder()
    model.handle = pds.watch(model, writer, every=1)
    y = torch.randn(2, 20, requires_grad=True)
    for twin in (copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        twin(y).sum().backward()
    assert not writer.scalars
    for backward in (True, False):
        x = model(middle := 2 * y)
        if backward:
            x.sum().backward()
        references = [weakref.ref(x), weakref.ref(middle)]
        del x, middle
        gc.collect()
        assert not any(each() is not None for each in references)
    reference = weakref.ref(model)
    del model
    gc.collect()
    assert reference() is None


@pytest.mark.slow
@pytest.mark.recent
def test_a_watched_model_compiles_and_says_that_it_saw_nothing():
    model, y = LAYERS["unrolled"](), torch.randn(3, 2, 6)
    compiled = torch.compile(model, backend="eager", fullgraph=True)
    with pytest.warns(UserWarning, match="saw no training call"), pds.watch(compiled, Recorder()):
        compiled(y).sum().backward()
    assert model.nu.grad is not None


def test_a_failure_warns_once_and_training_goes_on():
    class Broken(Recorder):
        def add_image(self, *arguments, **options):
            raise OSError("the disk is full")

    model, writer = Written(5), Broken()
    pds.watch(model, writer, every=1)
    with warnings.catch_warnings(record=True, action="always") as caught:
        train(model, lambda: torch.randn(2, 20), 3)
    assert len(caught) == 1 and "disk is full" in str(caught[0].message)
    assert writer.steps("residual") == [0, 1, 2]


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="holds no layer"):
        pds.watch(nn.Linear(2, 2), Recorder())
    with pytest.raises(TypeError, match="SummaryWriter"):
        pds.watch(Written(3), "runs")


@pytest.mark.slow
def test_it_takes_lightnings_logger(tmp_path):
    lightning = pytest.importorskip("lightning")

    class Module(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.net = Written(5)

        def training_step(self, y):
            return self.net(y).square().mean()

        def configure_optimizers(self):
            return torch.optim.Adam(self.parameters())

    logger, model = lightning.pytorch.loggers.TensorBoardLogger(tmp_path), Module()
    options = {"enable_checkpointing": False, "enable_progress_bar": False, "max_epochs": 1}
    pds.watch(model, logger, every=2)
    trainer = lightning.Trainer(logger=logger, accelerator="cpu", **options)
    trainer.fit(model, torch.utils.data.DataLoader(torch.randn(10, 20), 2))
    events = EventAccumulator(logger.log_dir).Reload()
    assert [event.step for event in events.Scalars("net.layer/residual")] == [0, 2, 4]
