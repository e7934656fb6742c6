"""Each fault, planted in a small network, is named. Healthy networks get no alarm."""

import pytest
import torch
from recorder import Recorder, train
from torch import nn

import torchpds as pds
from torchpds import fields, linear, prox, schemes
from torchpds.training import simulate

pytestmark = pytest.mark.filterwarnings("error:torchpds.watch")


def signals():
    return torch.randn(4, 6).repeat_interleave(10, 1) + 0.3 * torch.randn(4, 60)


def images():
    blocks = torch.rand(2, 1, 4, 4).repeat_interleave(8, 2).repeat_interleave(8, 3)
    return blocks + 0.1 * torch.randn_like(blocks)


class Network(nn.Module):
    def __init__(self, layer=None, weight=0.5, spoil=lambda weight: weight, sets=()):
        super().__init__()
        self.layer, self.spoil, self.sets = layer or pds.UnrolledPDS(), spoil, sets
        self.weight = nn.Parameter(torch.tensor(weight).log())

    def problem(self, y):
        penalty = prox.L1(self.spoil(self.weight.exp())), linear.Difference()
        return pds.Problem(self.sets, [penalty], [fields.LeastSquares(y)])

    def forward(self, y):
        return self.layer(self.problem(y), y)


class FromZero(Network):
    def forward(self, y):
        return self.layer(self.problem(y), 0 * y)


class Overflowing(Network):
    def forward(self, y):
        return self.layer(lambda t, x: self.problem(y * (1 if t < 6 else torch.inf)), y)


def with_fractions(layer, **fractions):
    layer.reset_parameters(**fractions)
    return layer


def single(iterations, **options):
    return pds.UnrolledPDS(schemes.single(), iterations, **options)


def saturated():
    layer = single(20)
    layer.raw.data[:, 1] = 12
    return layer


FAULTS = {
    "residual does not fall": [
        lambda: FromZero(single(20, steps=pds.Steps(1e-4, 1e-3, 0.5, 0.3))),
        lambda: Network(sets=[prox.Box(upper=0.0), prox.Box(lower=3.0)]),
    ],
    "Gradients vanish early": [
        lambda: Network(with_fractions(single(150, per_iteration=True), gamma=0.7), 0.05)
    ],
    "No gradient reaches the parameter `weight`": [lambda: Network(spoil=torch.Tensor.detach)],
    "L1 of Difference is dead": [
        lambda: Network(weight=1e-8),
        lambda: Network(single(20), spoil=lambda weight: (-weight).relu()),
        lambda: pds.FusedLassoDenoiser(0.0, 1e-8),
    ],
    "L1 of Difference erases everything": [
        lambda: Network(weight=1e3),
        lambda: pds.FusedLassoDenoiser(0.01, 1e3),
    ],
    "L1 erases everything": [lambda: pds.FusedLassoDenoiser(50.0, 0.1)],
    "sits at its limit, where it gets almost no gradient: gamma": [lambda: Network(saturated())],
    "not finite, first in iteration 7": [Overflowing],
    "moves the output by": [lambda: FromZero(with_fractions(single(3), gamma=0.05))],
}


def alarms(model, draw, steps=1):
    with pds.watch(model, writer := Recorder(), every=5):
        train(model, draw, steps)
    assert writer.scalars
    return writer.alarms()


@pytest.mark.parametrize("words, build", [(w, b) for w, own in FAULTS.items() for b in own])
def test_a_fault_is_named(words, build):
    assert words in alarms(build(), signals)


def test_a_nan_in_a_late_sample_of_a_kernels_batch_is_named():
    y = images().repeat(4, 1, 1, 1)
    y[-1, 0, 0, 0] = torch.nan
    assert "first in iteration 1." in alarms(pds.TotalVariationDenoiser(), lambda: y)


class Graph(pds.GraphDenoiser):
    def forward(self, y):
        return super().forward(y.T, torch.stack([torch.arange(59), torch.arange(1, 60)]))


class Projecting(Network):
    def forward(self, y):
        rows = prox.Box(upper=self.weight.exp()), linear.Matrix(torch.randn(20, 60))
        return self.layer(pds.Problem([prox.Nonnegative()], [rows], [fields.LeastSquares(y)]), y)


HEALTHY = {
    "default": (Network, signals),
    "long": (lambda: Network(pds.UnrolledPDS(iterations=50)), signals),
    "short": (lambda: Network(pds.UnrolledPDS(iterations=8, per_iteration=True)), signals),
    "implicit": (lambda: Network(pds.UnrolledPDS(iterations=80, gradient="implicit")), signals),
    "scheme": (lambda: Network(single(20)), signals),
    "large units": (lambda: Network(weight=5e5), lambda: 1e6 * signals()),
    "small units": (lambda: Network(weight=5e-7), lambda: 1e-6 * signals()),
    "an offset": (Network, lambda: 300 + signals()),
    "constraints": (Projecting, signals),
    "fused LASSO": (pds.FusedLassoDenoiser, lambda: simulate(4)[0]),
    "no sparsity": (lambda: pds.FusedLassoDenoiser(0.0, 0.5), signals),
    "total variation": (pds.TotalVariationDenoiser, images),
    "filters": (pds.FilterDenoiser, images),
    "reconstructor": (pds.Reconstructor.pretrained, images),
    "graph": (lambda: Graph(0.5), signals),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", HEALTHY)
def test_a_healthy_network_gets_no_alarm(name):
    build, draw = HEALTHY[name]
    assert alarms(build(), draw, 1 if name == "reconstructor" else 6) == ""
