"""Inverse problems of imaging, each written the obvious way, and a tuned Chambolle–Pock for them.

A builder takes a batch of colour pictures in [0, 1], and a factor for its penalty.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import skimage
import torch
from torch import Tensor

import torchpds as pds
from torchpds import fields, linear, prox
from torchpds.core.placement import choose_placement

GRADIENT = linear.Gradient()


class Case(NamedTuple):
    problem: pds.Problem
    x0: Tensor


def picture(name: str, size: int) -> Tensor:
    image = skimage.util.img_as_float(getattr(skimage.data, name)())
    image = skimage.color.gray2rgb(image) if image.ndim == 2 else image
    side = min(image.shape[:2])
    image = skimage.transform.resize(image[:side, :side], (size, size), anti_aliasing=True)
    return torch.tensor(image).permute(2, 0, 1)[None].contiguous()


def gaussian(sigma: float) -> Tensor:
    taps = (-((torch.arange(-4.0, 5) / sigma) ** 2) / 2).exp()
    return taps * taps[:, None] / taps.sum() ** 2


def _grey(image: Tensor) -> Tensor:
    return image.mean(1, keepdim=True)


def _noisy(y: Tensor, noise: float) -> Tensor:
    return y + noise * torch.randn_like(y)


def _with_tv(y: Tensor, A: linear.Linear | None, weight: float) -> pds.Problem:
    return pds.Problem([], [(prox.L21(weight, -3), GRADIENT)], [fields.LeastSquares(y, A)])


def deblurring(image: Tensor, factor: float) -> Case:
    A = linear.Blur(gaussian(1.5))
    y = _noisy(A(_grey(image)), 0.02)
    return Case(_with_tv(y, A, 0.004 * factor), y)


def deblurring_with_borders(image: Tensor, factor: float) -> Case:
    A = linear.Blur(gaussian(1.5), "reflect")
    y = _noisy(A(_grey(image)), 0.02)
    return Case(_with_tv(y, A, 0.004 * factor), y)


def super_resolution(image: Tensor, factor: float) -> Case:
    A = linear.Subsample(2) @ linear.Blur(gaussian(1.0))
    y = _noisy(A(_grey(image)), 0.01)
    return Case(_with_tv(y, A, 0.002 * factor), 4 * A.adjoint(y))


def tomography(image: Tensor, factor: float) -> Case:
    size = image.shape[-1]
    views = 6 + size * 3 // 16
    A = linear.Radon([180 * i / views for i in range(views)], size)
    problem = _with_tv(_noisy(A(_grey(image)), size / 200), A, size / 100 * factor)
    problem = pds.Problem([prox.Nonnegative()], problem.composites, problem.fields)
    return Case(problem, torch.zeros_like(_grey(image)))


def mri(image: Tensor, factor: float) -> Case:
    size = image.shape[-1]
    line = torch.linspace(-1, 1, size).to(image)
    place = torch.complex(line.expand(size, -1), line[:, None].expand(-1, size))
    coils = torch.stack([place - 1j**k for k in range(4)])
    maps = torch.polar((-coils.abs().square() / 2).exp(), coils.real)
    mask = (torch.arange(size) % 4 == 0) | (torch.fft.fftfreq(size).abs() < 0.06)
    A = mask.to(image) * linear.Fourier() @ linear.Coils(maps)
    y = mask * _noisy(A(_grey(image) * (0.7j * place.real).exp()), 0.02)
    return Case(_with_tv(y, A, 0.005 * factor), A.adjoint(y))


def poisson(image: Tensor, factor: float) -> Case:
    A = linear.Blur(gaussian(1.2))
    counts = torch.poisson(A(100 * _grey(image) + 1))
    composites = [(prox.L21(0.03 * factor, -3), GRADIENT), (prox.Poisson(counts), A)]
    return Case(pds.Problem([prox.Nonnegative()], composites), counts)


def tgv(image: Tensor, factor: float) -> Case:
    y = _noisy(_grey(image), 0.1)[:, 0]
    u, v = linear.Select(0, 3), linear.Select(slice(1, 3), 3)
    composites = [
        (prox.L21(0.08 * factor, 1), GRADIENT @ u - v),
        (prox.L21(0.16 * factor, (1, 2)), GRADIENT @ v),
    ]
    return Case(pds.Problem([], composites, [fields.LeastSquares(y, u)]), u.adjoint(y))


def demosaicing(image: Tensor, factor: float) -> Case:
    rows, columns = torch.arange(image.shape[-2])[:, None] % 2, torch.arange(image.shape[-1]) % 2
    mask = (rows + columns == torch.arange(3)[:, None, None]).to(image)
    y = mask * _noisy(image, 0.02)
    penalty = prox.L21(0.02 * factor, (1, 2)), GRADIENT
    return Case(pds.Problem([], [penalty], [fields.LeastSquares(y, weight=mask)]), y)


def denoising(image: Tensor, factor: float) -> Case:
    y = _noisy(_grey(image), 0.1)
    return Case(_with_tv(y, None, 0.3 * factor), y)


def impulse_noise(image: Tensor, factor: float) -> Case:
    grey = _grey(image)
    y = torch.where(torch.rand_like(grey) < 0.2, torch.rand_like(grey), grey)
    return Case(
        pds.Problem([prox.Shift(prox.L1(), y)], [(prox.L21(0.7 * factor, -3), GRADIENT)]), y
    )


SUITE: dict[str, Callable[[Tensor, float], Case]] = {
    build.__name__.replace("_", " "): build
    for build in (
        deblurring, deblurring_with_borders, super_resolution, tomography, mri, poisson, tgv,
        demosaicing, denoising, impulse_noise,
    )
}  # fmt: skip


class Tuning(NamedTuple):
    """Whether the data term is the primal prox, and the logarithms of τ and the duals' shares."""

    primal_data: bool
    logs: tuple[float, ...]


# The cost of a tuning, which may give up at its second argument.
Cost = Callable[[Tuning, float], float]
PATIENCE = 500


def chambolle_pock(case: Case, tuning: Tuning) -> Iterator[Tensor]:
    """The method as its authors give it, with a step for each dual, at the edge of its range."""
    problem, x = case
    resolvents, pairs = list(problem.resolvents), list(problem.composites)
    for field in problem.fields:
        assert isinstance(field, fields.LeastSquares)
        if tuning.primal_data:
            resolvents.append(prox.LeastSquares(field.target, field.operator, field.weight))
        else:
            pairs.append(field.as_composite())
    tau, shares = math.exp(tuning.logs[0]), [1, *map(math.exp, tuning.logs[1:])]
    norms = [float(torch.as_tensor(L.norm(x)).max()) for _, L in pairs]
    sigmas = [0.999 * share / sum(shares) / (tau * n**2) for share, n in zip(shares, norms)]
    duals, ahead = [0 * L(x) for _, L in pairs], x
    while True:
        moved = x
        for k, ((B, L), sigma) in enumerate(zip(pairs, sigmas)):
            raised = duals[k] + sigma * L(ahead)
            duals[k] = raised - sigma * B(raised / sigma, 1 / sigma)
            moved = moved - tau * L.adjoint(duals[k])
        moved = resolvents[0](moved, tau) if resolvents else moved
        x, ahead = moved, 2 * moved - x
        yield x


def error(x: Tensor, exact: Tensor) -> Tensor:
    """Relative, for each sample."""
    return (x - exact).flatten(1).norm(dim=1) / exact.flatten(1).norm(dim=1)


def iterations_to(iterates: Iterator[Tensor], exact: Tensor, limit: float) -> float:
    return first_within((error(x, exact).max() for x in iterates), limit)


def first_within(errors: Iterator[Tensor], limit: float) -> float:
    """When the error first falls to 1e-3. If it does not, somewhat more than the limit."""
    for t, distance in enumerate(errors, 1):
        if distance <= 1e-3:
            return t
        if t >= limit:
            break
    return t + 1 + 100 * math.log10(distance / 1e-3)


def tuned(case: Case, cost: Cost, shares: bool = True) -> Tuning:
    """The better form, with τ and, if asked, the shares searched to within an eighth."""
    problem, results = case.problem, []
    direct = any(choose_placement(*case).fields)
    for primal in [False, True][: 1 + (direct and not problem.resolvents)]:
        size = len(problem.composites) + len(problem.fields) - primal
        best = Tuning(primal, (0.0,) * size)
        least = cost(best, PATIENCE)
        for stride in (2.0, 1.0, 0.5, 0.25, 0.125):
            improved = True
            while improved:
                improved = False
                for axis, sign in itertools.product(range(size if shares else 1), (1, -1)):
                    logs = tuple(v + sign * stride * (i == axis) for i, v in enumerate(best.logs))
                    if (value := cost(Tuning(primal, logs), min(least, PATIENCE))) < least:
                        best, least, improved = Tuning(primal, logs), value, True
        results.append((least, best))
    return min(results)[1]


def count_to(case: Case, exact: Tensor) -> Cost:
    return lambda tuning, limit: iterations_to(chambolle_pock(case, tuning), exact, limit)


def after(iterates: Iterator[Tensor], count: int) -> Tensor:
    return next(itertools.islice(iterates, count - 1, None))
