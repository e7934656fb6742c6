"""Total variation deblurring at 256², beside deepinv's tuned primal-dual solver.

Both solve ½‖k ∗ x − y‖² + WEIGHT·Σ‖∇x‖ from y, with the data term's resolvent by FFT. deepinv gets
the best of a range of steps, and computes no objective on the way.
"""

import functools
from collections.abc import Callable

import deepinv
import skimage
import torch
from measure import Rows, against, error, inference, race, training
from torch import Tensor

import torchpds as pds
from torchpds import fields, linear, prox

WEIGHT, NOISE, TOLERANCE, DEPTH, MOST = 0.002, 0.01, 1e-3, 20, 600
STEPS = [16.0, 32.0, 8.0, 64.0, 4.0, 2.0, 1.0]  # the likeliest first, which shortens the search
Model = Callable[[Tensor], Tensor]


class Ours(torch.nn.Module):
    def __init__(self, kernel: Tensor, iterations: int, learn: bool = False) -> None:
        super().__init__()
        self.layer = pds.UnrolledPDS(iterations=iterations, per_iteration=learn)
        self.blur, self.penalty = linear.Blur(kernel), prox.L21(WEIGHT, dim=-3, learn=learn)

    def problem(self, y: Tensor) -> pds.Problem:
        pair = self.penalty, linear.Gradient()
        return pds.Problem([], [pair], [fields.LeastSquares(y, self.blur)])

    def forward(self, y: Tensor) -> Tensor:
        return self.layer(self.problem(y), y)


def peer(kernel: Tensor, shape: torch.Size, step: float, learn: bool, iterations: int) -> Model:
    variation = deepinv.models.TVDenoiser
    rows = iterations if learn else 1
    model = deepinv.optim.PDCP(
        K=variation.nabla,
        K_adjoint=variation.nabla_adjoint,
        data_fidelity=deepinv.optim.L2(),
        prior=deepinv.optim.L12Prior(l2_axis=-1),
        lambda_reg=WEIGHT,
        stepsize=[step] * rows,
        stepsize_dual=[0.1249 / step] * rows,
        max_iter=iterations,
        g_first=True,
        custom_init=lambda y, physics: {"est": (y, y, 0 * variation.nabla(y))},
        unfold=learn,
        trainable_params=["lambda", "stepsize", "stepsize_dual"] if learn else None,
    )
    model.has_cost = model.fixed_point.iterator.has_cost = False
    physics = deepinv.physics.BlurFFT(shape[1:], kernel[None, None])
    return lambda y: model(y, physics)


def iterations_needed(build: Callable[[int], Model], y: Tensor, exact: Tensor, most: int) -> int:
    """By bisection. It is `most` if that many do not suffice."""
    too_few, enough = 0, most
    while enough - too_few > 1:
        count = enough - 1 if enough == most else (too_few + enough) // 2
        if error(inference(build(count), y)(), exact) <= TOLERANCE:
            enough = count
        else:
            too_few = count
    return enough


def blurred() -> tuple[Tensor, Tensor]:
    """The kernel, and the measurement."""
    torch.manual_seed(0)
    clean = torch.nn.functional.avg_pool2d(torch.tensor(skimage.data.camera())[None, None] / 255, 2)
    profile = (-0.5 * (torch.arange(-6.0, 7) / 1.6) ** 2).exp()
    kernel = torch.outer(profile, profile) / profile.sum() ** 2
    return kernel, linear.Blur(kernel)(clean) + NOISE * torch.randn_like(clean)


def solvers() -> Rows:
    kernel, y = blurred()
    exact = inference(Ours(kernel, 3000), y.double())()

    own, other, step = iterations_needed(lambda n: Ours(kernel, n), y, exact, MOST), MOST, STEPS[0]
    for trial in STEPS:
        build = functools.partial(peer, kernel, y.shape, trial, False)
        needed = iterations_needed(build, y, exact, other)
        other, step = (needed, trial) if needed < other else (other, step)
    models: dict[str, tuple[Model, Model]] = {
        f"to {TOLERANCE:g}: {own} iterations, and {other} with a step of {step:g}": (
            Ours(kernel, own),
            peer(kernel, y.shape, step, False, other),
        ),
        f"a training step of {DEPTH} iterations": (
            Ours(kernel, DEPTH, True),
            peer(kernel, y.shape, step, True, DEPTH),
        ),
    }
    for job, (what, (ours, theirs)) in zip((inference, training), models.items()):
        times = race({"ours": job(ours, y), "deepinv": job(theirs, y)})
        yield against(what, times["ours"], "deepinv", times["deepinv"])


def networks() -> Rows:
    """Plug-and-play, as in DPIR, runs DRUNet eight times. Its weights do not change its speed."""
    (kernel, y), ours = blurred(), pds.Reconstructor.pretrained()
    blur, drunet = linear.Blur(kernel), deepinv.models.DRUNet(1, 1, pretrained=None).eval()
    jobs = {"ours": lambda y: ours(y, blur, NOISE), "one pass": lambda y: drunet(y, NOISE)}
    threads = torch.get_num_threads()
    for count, what in [(threads, "`Reconstructor`, forward"), (1, "the same on one core")]:
        torch.set_num_threads(count)
        times = race({name: inference(job, y) for name, job in jobs.items()}, 5)
        yield against(what, times["ours"], "DRUNet, 8 passes", 8 * times["one pass"])
    torch.set_num_threads(threads)
