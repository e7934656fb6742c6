"""The fused composite, judged by a loop of `pds.step`, which never fuses, and by SciPy."""

import numpy as np
import pytest
import torch
from scipy import ndimage
from torch.nn.utils import prune

import torchpds as pds
from torchpds import fields, linear, prox, schemes
from torchpds.denoisers.local import LocalL1, local_energy
from torchpds.kernels.filters import cpu, functions
from torchpds.kernels.runtime import memory


def leaf(*shape, scale=1.0, positive=False):
    values = (torch.rand if positive else torch.randn)(shape, dtype=torch.float64)
    return (scale * values).requires_grad_()


@pytest.fixture
def sweeps(monkeypatch):
    """A list that grows at each run of a kernel."""
    seen, run = [], cpu._Call.run
    monkeypatch.setattr(cpu._Call, "run", lambda *given: seen.append(given[1:3]) or run(*given))
    return seen


@pytest.fixture(params=[1, 3])
def threads(request, monkeypatch):
    monkeypatch.setattr("torchpds.kernels.runtime.threads._WORTH_A_THREAD", 1)
    usual = torch.get_num_threads()
    torch.set_num_threads(request.param)
    yield
    torch.set_num_threads(usual)


def by_steps(layer, problems, x0):
    steps = layer.steps(problems, x0)
    state = pds.start(problems[0], layer.scheme, steps[0], x0)
    for problem, own in zip(problems, steps):
        state = pds.relocate(problem, layer.scheme, own, state)
        last = pds.step(problem, layer.scheme, own, state)
        state = last.state
    return last.nodes[-1]


def agree(ours, judge, inputs, tolerance=1e-10):
    probe = torch.randn_like(judge)
    options = {"retain_graph": True, "materialize_grads": True}
    pairs = (torch.autograd.grad(x, inputs, probe, **options) for x in (ours, judge))
    for own, right in [(ours, judge), *zip(*pairs)]:
        assert (own - right).abs().max() <= tolerance * (1 + right.abs().max())


def convolution(bank, mode="zeros"):
    return lambda: (kernel := leaf(*bank), linear.Convolution(kernel, padding_mode=mode))


def gradient(*arguments):
    return lambda: (leaf(1), linear.Gradient(*arguments))


CASES = {  # x's shape, the operator, the weight's shape, and the axes of a group
    "a weight map": ((3, 1, 13, 21), convolution((24, 1, 5, 5)), (3, 24, 13, 21), None),
    "a shared map": ((2, 1, 40, 17), convolution((7, 1, 3, 3), "reflect"), (7, 40, 17), None),
    "by filter": ((1, 3, 9, 8), convolution((6, 3, 2, 4), "circular"), (6, 1, 1), None),
    "by column": ((2, 2, 6, 4), convolution((1, 2, 7, 9), "reflect"), (4,), None),
    "by row": ((2, 1, 37, 5), convolution((3, 1, 3, 3)), (2, 1, 37, 1), 1),
    "signals": ((4, 2, 300), convolution((5, 2, 4)), (), -2),
    "volumes": ((1, 1, 5, 4, 9), convolution((3, 1, 3, 2, 3), "circular"), (5, 4, 9), 1),
    "isotropic": ((2, 3, 10, 11), gradient(), (2, 1, 1, 10, 11), -3),
    "anisotropic": ((2, 3, 10, 11), gradient(2, (0.5, 2)), (3, 2, 1, 1), None),
    "colours together": ((2, 3, 7, 9), gradient(), (7, 9), (1, 2)),
    "one pixel": ((2, 1, 1, 1), gradient(), (), -3),
    "a line": ((3, 19), gradient(1), (19,), None),
    "a stack": ((1, 2, 4, 5, 6), gradient(3), (), -4),
}


@pytest.mark.parametrize("name", CASES)
def test_it_gives_what_algorithm_1_gives(name, sweeps, threads):
    shape, make, weights, dim = CASES[name]
    b, weight, trust = leaf(*shape), leaf(*weights, positive=True), leaf(*shape, positive=True)
    kernels, operators = zip(*(make() for _ in range(4)))
    penalty = prox.L1(weight) if dim is None else prox.L21(weight, dim)
    data = fields.LeastSquares(b, weight=trust)  # which gives each sample its own steps
    problems = [pds.Problem([], [(penalty, L)], [data]) for L in operators]
    layer = pds.UnrolledPDS(schemes.single(), 4, per_iteration=True).double()
    layer.raw.data += torch.randn_like(layer.raw)
    judge = by_steps(layer, problems, b)
    sweeps.clear()
    agree(layer(problems, b), judge, [b, weight, trust, layer.raw, *kernels])
    assert [backward for _, backward in sweeps] == [False] * 3 + [True] * 3


@pytest.mark.parametrize("gradient", ["unrolled", "checkpoint"])
@pytest.mark.parametrize(
    "scheme", [schemes.complete(3), schemes.star(3, 1), schemes.ring(3, 2, 1, cocoercive=False)]
)
def test_any_scheme_with_terms_that_change_their_kind(scheme, gradient, sweeps):
    b, small, large = leaf(2, 1, 6, 7), leaf(4, 1, 2, 2), leaf(4, 1, 3, 3)
    pairs = [
        (prox.L1(0.2), linear.Convolution(small)),
        (prox.L21(0.3, 1), linear.Convolution(large, padding_mode="circular")),
        (prox.Huber(0.2), linear.Convolution(small)),
        (prox.L1(0.1), linear.Convolution(large)),
    ]
    fixed, resolvents = (prox.L21(0.1, -3), linear.Gradient()), [prox.L1(0.05)] * 3
    problems = [pds.Problem(resolvents, [p, fixed], [fields.LeastSquares(b)]) for p in pairs * 2]
    layer = pds.UnrolledPDS(scheme, 8, True, gradient).double()
    layer.raw.data += torch.randn_like(layer.raw)
    agree(layer(problems, b), by_steps(layer, problems, b), [b, small, large, layer.raw])
    assert sweeps


class Unfused(linear.Gradient):
    def multiply(self, x):
        return super().multiply(x)


@pytest.mark.parametrize("kind", ["unrolled", "checkpoint"])
def test_balanced_steps_and_whole_results_are_the_same(kind, sweeps):
    b, weight, blur = leaf(2, 1, 8, 9), leaf(1, positive=True), linear.Blur(torch.eye(2) + 2)
    layer = pds.UnrolledPDS(iterations=20, gradient=kind).double()
    results = []
    for L in (Unfused(), linear.Gradient()):
        assert not sweeps
        problem = pds.Problem([], [(prox.L21(weight, -3), L)], [fields.LeastSquares(b, blur)])
        first = layer.run(problem, b, detach=False)
        second = layer.run(problem, b, first.state, detach=False)
        parts = [layer(problem, b), second.x, *second.duals, *first.state.w]
        results.append(torch.cat([part.flatten() for part in parts]))
    agree(*results, [b, weight], 1e-8)
    assert sweeps


@pytest.mark.parametrize("grouped", [False, True])
def test_one_step_against_scipy_and_finite_differences(grouped):
    point, move, dual = leaf(1, 1, 4, 5), leaf(1, 1, 4, 5), leaf(1, 2, 4, 5)
    filters, following, radius = leaf(2, 1, 3, 3), leaf(2, 1, 3, 3), leaf(1, 1, 1, 5, positive=True)
    given = point, move, dual, radius, filters, following, leaf(positive=True), leaf(positive=True)

    def step(*given):
        return functions.dual_step(*given, "circular", grouped, False)

    x, d, s, w, k, next_k, eta, relaxation = (v.detach().numpy().squeeze() for v in given)
    v = s + eta * np.stack([ndimage.correlate(x, each, mode="wrap") for each in k])
    p = v * np.minimum(1, w / (np.hypot(*v) if grouped else abs(v)))
    s = s + relaxation * (p - s) + eta * np.stack([ndimage.correlate(d, f, mode="wrap") for f in k])
    force = sum(ndimage.convolve(*pair, mode="wrap") for pair in zip(s, next_k))
    for ours, right in zip(step(*given), (s, force)):
        assert np.allclose(ours.detach().squeeze(), right, rtol=0, atol=1e-13)
    assert torch.autograd.gradcheck(step, given, check_batched_grad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(step, given, fast_mode=True)


@pytest.mark.parametrize("extent", [(8, 16), (7, 13), (1, 2)])
def test_energies_and_weights_at_half_the_resolution(extent, threads):
    b, kernel = leaf(2, 1, *extent), leaf(3, 1, 5, 5, scale=0.2)
    L, layer = linear.Convolution(kernel), pds.UnrolledPDS(schemes.single(), 3).double()
    energy = torch.nn.functional.avg_pool2d(L(b).square(), 2, ceil_mode=True)
    weight = (1 / (5 + energy)).repeat_interleave(2, 2).repeat_interleave(2, 3)
    ours, judge = (
        pds.Problem([], [(penalty, L)], [fields.LeastSquares(b)])
        for penalty in (
            LocalL1(1 / (5 + local_energy(L, b))),
            prox.L1(weight[..., : extent[0], : extent[1]]),
        )
    )
    agree(layer(ours, b), by_steps(layer, [judge] * 3, b), [b, kernel])


def smoothed(b, weight, operator=None, dim=-3):
    pair = prox.L21(weight, dim), operator or linear.Gradient()
    return pds.UnrolledPDS(schemes.single(), 5)(
        pds.Problem([], [pair], [fields.LeastSquares(b)]), b
    )


@pytest.mark.parametrize("scale", [1e-25, 1e25])
def test_float32_is_right_at_any_scale(scale):
    b = torch.randn(2, 1, 9, 9, generator=torch.Generator().manual_seed(0))
    right = smoothed(b.double(), 0.3, Unfused())
    assert (smoothed(scale * b, 0.3 * scale).double() / scale - right).abs().max() < 1e-5


@pytest.mark.parametrize("spoilt", ["image", "weight"])
def test_a_nan_shows_in_its_own_sample_alone(spoilt):
    given = {"image": torch.rand(3, 1, 5, 11), "weight": torch.full((3, 1, 1, 1, 1), 0.2)}
    given[spoilt][1].view(-1)[-1] = torch.nan
    assert smoothed(*given.values()).isnan().flatten(1).any(1).tolist() == [False, True, False]


def test_a_group_across_pixels_and_a_term_with_hooks_take_the_plain_path(sweeps):
    b, L = torch.rand(1, 1, 5, 6), linear.Convolution(torch.randn(2, 1, 3, 3), learn=True)
    smoothed(b, 0.1, dim=-1)
    prune.l1_unstructured(L, "kernel", 0.5)
    smoothed(b, 0.1, L, 1)
    assert not sweeps


@torch.no_grad()
def test_a_function_may_change_its_tensors_in_place():
    b, results = torch.randn(1, 1, 6, 7), []
    for L in (Unfused(), linear.Gradient()):
        weight = torch.ones(6, 7)

        def problem(t, x, L=L, weight=weight):
            x.clamp_(-0.1, 0.1) if t else None
            return pds.Problem([], [(prox.L1(weight.mul_(0.5)), L)], [fields.LeastSquares(b)])

        results.append(pds.UnrolledPDS(schemes.single(), 6)(problem, b))
    assert torch.allclose(*results, atol=1e-6)


def test_recycled_memory_is_never_shared_with_a_live_tensor():
    memory.release()
    first = memory.recycled((300, 300), torch.float32)
    address, view = first.data_ptr(), first[5:]
    del first
    assert (second := memory.recycled((300, 300), torch.float32)).data_ptr() != address
    del view
    assert memory.recycled((300, 300), torch.float32).data_ptr() == address != second.data_ptr()


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize(
    "bank", [(9, 3, 5, 4), (2, 5, 3, 3), (4, 1, 7, 2), (3, 3, 1, 1), (2, 2, 20, 9)]
)
def test_the_norm_is_the_largest_gain_of_any_frequency(bank, dtype):
    kernel = torch.randn(bank, dtype=dtype, generator=torch.Generator().manual_seed(0))
    kernel, x = kernel.requires_grad_(), torch.zeros(1, bank[1], 40, 11, dtype=dtype)
    gains = torch.linalg.svdvals(torch.fft.fft2(kernel, (40, 11)).permute(2, 3, 0, 1))
    agree(linear.Convolution(kernel, padding_mode="circular").norm(x), gains.max(), [kernel])


def test_a_filter_denoiser_gives_what_its_public_problems_give_and_follows_a_subclass():
    class Unpenalised(pds.FilterDenoiser):
        def composite(self, t, x):
            return prox.L1(0.0), super().composite(t, x)[1]

    image, model = leaf(2, 1, 7, 9), pds.FilterDenoiser(1.0, 3).double()
    b = model.encode(image)
    problems = []
    model.layer(lambda t, x: problems.append(model.problems(b)(t, x)) or problems[-1], b)
    agree(model.without_border(image), by_steps(model.layer, problems, b) + 0.5, [image])
    assert torch.allclose(Unpenalised(1.0, 3)(image), image)
