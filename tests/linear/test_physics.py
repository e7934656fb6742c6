"""Other libraries' operators, and the mistakes that once passed in silence."""

from types import SimpleNamespace

import pytest
import torch
from problems import close, rand, randn

import torchpds as pds
from torchpds import fields, linear, prox, schemes

pytestmark = pytest.mark.filterwarnings("error", "ignore::ResourceWarning")


class Masking:
    def __init__(self, mask):
        self.mask, self.calls = mask, 0

    def A(self, x):
        self.calls += 1
        return self.mask * x

    def A_adjoint(self, y):
        return self.mask * y


def problem_of(y, operator):
    return pds.Problem([], [(prox.L1(0.1), linear.Gradient())], [fields.LeastSquares(y, operator)])


def test_a_physics_serves_wherever_an_operator_does():
    physics, x = Masking(rand(4, 5)), randn(2, 1, 4, 5)
    own = linear.Diagonal(physics.mask)
    close(
        pds.solve(problem_of(x, physics), x, tol=1e-9).x,
        pds.solve(problem_of(x, own), x, tol=1e-9).x,
        1e-6,
    )
    close((physics @ own - physics)(x), (own @ own - own)(x))
    close(prox.LeastSquares(x, physics)(x), prox.LeastSquares(x, own)(x))
    pds.verify(pds.Problem([], [(prox.L1(), physics)]), x)


def test_a_norm_is_estimated_again_only_when_the_physics_changes():
    physics, x, layer = (
        Masking(rand(4, 6)),
        randn(2, 1, 4, 6),
        pds.UnrolledPDS(schemes.single(), 10),
    )
    for _ in range(2):
        physics.calls = 0
        layer(lambda t, _: problem_of(x, physics), x)
        assert 100 < physics.calls < 150
        assert (linear.Physics(physics).norm(x) / physics.mask.max() >= 1).all()
        physics.mask[0, 0] = 7


@pytest.mark.parametrize("error", [0, 0.01])
def test_its_own_prox_is_used_if_it_is_exact(error):
    class Solving(Masking):
        def prox_l2(self, z, y, gamma):
            return (1 + error) * (z + gamma * self.mask * y) / (1 + gamma * self.mask**2)

    physics, (v, y), step = Solving(rand(4, 5)), randn(2, 3, 4, 5), rand(3, 1, 1)
    term = prox.LeastSquares(y, physics, 0.5)
    close(term(v, step), prox.LeastSquares(y, linear.Diagonal(physics.mask), 0.5)(v, step))
    physics.calls = 0
    term(v, step)
    assert (physics.calls == 0) == (error == 0)


def test_deepinvs_physics():
    physics = pytest.importorskip("deepinv").physics
    kernel, x = torch.rand(1, 1, 3, 5) / 10, torch.rand(2, 1, 12, 16)
    pairs = [(physics.BlurFFT((1, 12, 16), kernel), linear.Blur(kernel))]
    for theirs, ours in [
        ("circular",) * 2,
        ("constant", "zeros"),
        ("reflect",) * 2,
        ("replicate",) * 2,
        ("valid",) * 2,
    ]:
        pairs.append((physics.Blur(kernel, theirs), linear.Blur(kernel, ours)))
    pairs.append((physics.Downsampling((1, 12, 16), kernel), linear.Subsample(2) @ pairs[0][1]))
    for theirs, ours in pairs:
        y = ours(x).flip(0)
        close(theirs.A(x), ours(x), 1e-5)
        close(prox.LeastSquares(y, theirs)(x, 3.0), prox.LeastSquares(y, ours)(x, 3.0), 1e-4)
    exact = [prox.LeastSquares(o(x), t).closed_form(x, 1.0) is not None for t, o in pairs]
    assert exact == [True, False, False, False, False, False, True]


def wrong(**options):
    return linear.Function(lambda x: 3 * x.roll(1, -1), (1, 4, 4), **options)


LAYER = pds.UnrolledPDS(schemes.single(), 2)
MISTAKES = {
    "use linear.Blur": lambda x: fields.LeastSquares(x, linear.Convolution(rand(4, 1, 3, 3)))(x),
    "above the norm that was stated": lambda x: LAYER(problem_of(x, wrong(norm=1.0)), x),
    "adjoint is wrong": lambda x: pds.solve(
        pds.Problem([prox.LeastSquares(x, wrong(adjoint=lambda y: 2.9 * y.roll(-1, -1)))]), x
    ),
    "weight has shape .4,.": lambda x: pds.TotalVariationDenoiser()(x, rand(4)),
    "data_weight has shape": lambda x: pds.TotalVariationDenoiser()(x, data_weight=rand(4, 1)),
    "nu has shape": lambda x: pds.FusedLassoDenoiser()(x[:3, 0, 0], nu=rand(3)),
    "not by sample": lambda x: prox.L1(rand(4))(x),
    "noise level": lambda x: pds.Problem([torch.nn.Bilinear(1, 1, 1)]),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_likely_mistake_gets_a_warning(message):
    with pytest.warns(UserWarning, match=message):
        MISTAKES[message](rand(4, 1, 4, 4))


def test_what_is_meant_gets_none():
    x = rand(4, 1, 4, 4)
    assert LAYER(problem_of(x, wrong(norm=3.0)), x).isfinite().all()
    assert pds.TotalVariationDenoiser()(x, rand(4, 1, 1, 1)).isfinite().all()


def test_its_prox_is_not_trusted_at_steps_where_it_is_wrong_and_is_left_as_it_was():
    class Cancelling(Masking):
        solver = "mine"

        def prox_l2(self, z, y, gamma):
            self.solver = "other"
            return (z + gamma * self.mask * y) / (1 + gamma * self.mask**2) + 1e-9 * gamma**2

    physics, y, v = Cancelling(0.5 + rand(4, 5)), randn(2, 1, 4, 5), randn(2, 1, 4, 5)
    own = prox.LeastSquares(y, linear.Diagonal(physics.mask))
    for step in (1.0, 1e5):
        close(prox.LeastSquares(y, physics)(v, step), own(v, step), 1e-6)
    assert physics.solver == "mine"


def test_a_physics_that_is_not_linear_is_refused_by_name():
    class Squaring(Masking):
        def A(self, x):
            return x * x

    with pytest.raises(TypeError, match="Squaring is not linear"):
        linear.Physics(Squaring(1.0))(randn(2, 5))


@pytest.mark.parametrize("kind", ["function", "physics"])
def test_an_operator_in_numpy_passes_gradients(kind):
    matrix = torch.randn(4, 6, dtype=torch.float64).numpy()
    there, back = (lambda v, m=m: torch.tensor(v.detach().numpy() @ m) for m in (matrix.T, matrix))
    A = linear.Function(there, (6,), adjoint=back)
    A = A if kind == "function" else linear.Physics(SimpleNamespace(A=there, A_adjoint=back))
    x = torch.randn(2, 6, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda v: A.adjoint(A(v).square()), x)
    assert torch.autograd.gradgradcheck(lambda v: A.adjoint(A(v).square()), x)
