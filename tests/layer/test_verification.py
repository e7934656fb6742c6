import pytest
import torch
from problems import SCHEMES, full_problem

import torchpds as pds
from torchpds import fields, linear, prox

SHAPE = (1, 40)


def function(fn, **options):
    return {"composites": [(prox.L1(), linear.Function(fn, SHAPE, **options))]}


def resolvent(fn):
    return {"resolvents": [prox.L1(), prox.Resolvent(fn)]}


def field(*arguments):
    return {"fields": [fields.Field(*arguments)]}


def stretched(x):
    """Only one direction of forty is at fault."""
    return x * torch.cat([torch.tensor([1.3]), torch.full((39,), 0.5)])


def rotated(x):
    return torch.cat([-x[..., 20:], x[..., :20]], -1)


FAULTS = [
    ("composites.0.*not linear", lambda: function(torch.nn.Conv1d(1, 1, 3))),
    ("composites.0.*not linear", lambda: function(torch.relu)),
    ("wrong adjoint", lambda: function(lambda x: 2 * x, adjoint=lambda y: 2.02 * y)),
    ("wrong adjoint", lambda: function(lambda x: x.roll(1, -1), adjoint=lambda y: y.roll(1, -1))),
    ("above its bound", lambda: function(stretched, norm=1.2)),
    ("mixes the samples", lambda: function(lambda x: x - x.mean(0))),
    ("resolvents.1.*not firmly", lambda: resolvent(lambda v, step: -v / (1 + step))),
    ("not firmly", lambda: resolvent(lambda v, step: stretched(v))),
    ("not firmly", lambda: resolvent(lambda v, step: v * (v.abs() > step))),
    ("different steps", lambda: resolvent(lambda v, step: prox.L1(0.5)(v))),
    ("fields.0.*not monotone", lambda: field(lambda x: x - stretched(x), 1.0)),
    ("Lipschitz bound", lambda: field(stretched, 1.2)),
    ("not cocoercive", lambda: field(rotated, 1.0, True)),
    ("not finite", lambda: field(torch.log, 1.0)),
    (
        "fields.0.*operator that is not linear",
        lambda: {"fields": [fields.LeastSquares(0.0, linear.Function(lambda x: x + 1, SHAPE))]},
    ),
]


@pytest.mark.parametrize("message, terms", FAULTS)
def test_a_false_assertion_is_named(message, terms):
    with pytest.raises(ValueError, match=message):
        pds.verify(pds.Problem(**terms()), torch.zeros(2, *SHAPE))


@pytest.mark.parametrize("scale", [0, 1e-4, 1e4])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex64])
@pytest.mark.slow
def test_true_assertions_pass_and_leave_the_generator_alone(scale, dtype):
    problem, x0 = full_problem(SCHEMES["single"]), scale * torch.randn(2, 5, dtype=dtype)
    before = torch.get_rng_state()
    pds.verify([problem], x0)
    assert torch.equal(torch.get_rng_state(), before)
