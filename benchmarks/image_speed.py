"""The rows and the plot of `speed.py` for images."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import cvxpy as cp
import skimage
import torch
from measure import Rows, against, check, draw_curves, error, inference, megabytes, race, training
from torch import Tensor, nn

import torchpds as pds

WEIGHT, K = 0.1, 30
TAUS = (0.003, 0.01, 0.03, 0.1, 0.3)
USUAL_TAU = 8**-0.5  # which makes the two steps of Chambolle–Pock equal


def chambolle_pock_step(b: Tensor, x: Tensor, u: Tensor, steps: Tensor, isotropic: bool) -> Any:
    (tau, sigma, weight), pad = steps, nn.functional.pad
    divergence = (
        pad(u[0, ..., :-1, :], (0, 0, 1, 1)).diff(dim=-2) + pad(u[1, ..., :-1], (1, 1)).diff()
    )
    new = (x + tau * (b + divergence)) / (1 + tau)
    ahead = 2 * new - x
    u = u + sigma * torch.stack([pad(ahead.diff(dim=-2), (0, 0, 0, 1)), pad(ahead.diff(), (0, 1))])
    if not isotropic:
        return new, u.clamp(-weight, weight)
    return new, u * (weight * u.square().sum(0).clamp_min(weight * weight).rsqrt())


class Plain(nn.Module):
    """Six lines of Chambolle–Pock. Like ours, it learns its weight and steps."""

    def __init__(
        self,
        iterations: int = K,
        weight: float = WEIGHT,
        isotropic: bool = True,
        tau: float = 0.1,
        compiled: bool = False,
    ) -> None:
        super().__init__()
        self.iterations, self.isotropic = iterations, isotropic
        self.steps = nn.Parameter(torch.tensor([tau, 1 / (8 * tau), weight]))
        self.step: Any = chambolle_pock_step
        if compiled:
            self.step = torch.compile(chambolle_pock_step, dynamic=False)

    def forward(self, b: Tensor) -> Tensor:
        x, u = b.clone(), b.new_zeros(2, *b.shape).requires_grad_(b.requires_grad)
        for _ in range(self.iterations):
            x, u = self.step(b, x, u, self.steps, self.isotropic)
        return x


def deepinv_tv(iterations: int = K, weight: float = WEIGHT) -> Callable[[Tensor], Tensor]:
    """With no early stop, and no warm start from the last call."""
    import deepinv

    return lambda b: deepinv.models.TVDenoiser(n_it_max=iterations, crit=0)(b, weight)


def ours(iterations: int = K) -> nn.Module:
    return pds.TotalVariationDenoiser(WEIGHT, iterations)


def photograph() -> Tensor:
    clean = torch.tensor(skimage.transform.resize(skimage.data.camera(), (128, 128)))
    noise = torch.randn(128, 128, generator=torch.Generator().manual_seed(0))
    return (clean + 0.1 * noise)[None, None]


def minimiser(image: Tensor, weight: float) -> Tensor:
    """Of the anisotropic problem, by CVXPY."""
    x = cp.Variable(image.shape[2:])
    variation = sum(cp.sum(cp.abs(cp.diff(x, axis=axis))) for axis in (0, 1))
    objective = cp.sum_squares(x - image[0, 0].numpy(force=True)) / 2 + weight * variation
    cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-11)
    return torch.tensor(x.value)[None, None]


def lines(iterations: int, weight: float) -> nn.Module:
    return pds.TotalVariationDenoiser(weight, iterations, False, resolvent="exact")


def kernel(device: str) -> Rows:
    small = torch.rand(1, 1, 24, 24, device=device)
    exact = inference(ours(3000).to(device), small)()
    check("deepinv", inference(deepinv_tv(1000), small)(), exact, 1e-3)
    check("plain PyTorch", inference(Plain(1000).to(device), small)(), exact, 1e-3)
    for shape in [(16, 1, 64, 64), (4, 3, 256, 256)]:
        for what, job in [("forward and backward", training), ("forward", inference)]:
            torch.compiler.reset()
            models: dict[str, Any] = {
                "torchpds": ours().to(device),
                "deepinv": deepinv_tv(),
                "plain PyTorch": Plain().to(device),
                "torch.compile": Plain(compiled=True).to(device),
            }
            b = torch.rand(shape, device=device)
            times = race({name: job(model, b) for name, model in models.items()}, 5)
            own, title = times.pop("torchpds"), f"{' × '.join(map(str, shape))}, {what}"
            yield from (against(title, own, *peer) for peer in times.items())


def sizes(device: str) -> Rows:
    shapes: list[Any] = [(2048**2 // side**2, 1, side, side) for side in (64, 256, 1024, 2048)]
    shapes.append((1, 1, 64, 256, 256))
    jobs = {str(s): training(ours().to(device), torch.rand(s, device=device)) for s in shapes}
    for shape, seconds in zip(shapes, race(jobs, 3).values()):
        yield " × ".join(map(str, shape)), f"{1e9 * seconds / 2048**2:.0f} ns a pixel", "", ""


def memory(device: str) -> Rows:
    own, peer = (megabytes(build, 200, (16, 1, 64, 64), True, device) for build in (ours, Plain))
    title = "memory, 16 × 1 × 64 × 64, K = 200"
    yield title, f"{own:.1f} MB", f"plain PyTorch: {peer:,.0f} MB", f"{peer / max(own, 1):.0f}"


def accuracy(device: str) -> Rows:
    b = photograph()
    for weight in (0.07, 0.3, 1.0):
        exact, noisy = minimiser(b, weight), b.float().to(device)
        errors = [error(lines(k, weight).to(device)(noisy), exact) for k in (20, 50)]
        title = f"exact lines, weight {weight:g}: error at K = 20 and 50"
        yield title, "{:.0e}, {:.0e}".format(*errors), "", ""
        if weight == 0.3:
            yield from _time_to_accuracy(noisy, exact, weight)


def _time_to_accuracy(b: Tensor, exact: Tensor, weight: float) -> Rows:
    """Each stops at the first iteration within 1e-3. Tuned means the best constant step."""

    @torch.no_grad()
    def needed(tau: float) -> int:
        x, u, steps = b, b.new_zeros(2, *b.shape), Plain(1, weight, False, tau).steps.to(b)
        for count in range(1, 20_000):
            x, u = chambolle_pock_step(b, x, u, steps, False)
            if error(x, exact) <= 1e-3:
                return count
        return 20_000

    def split(count: int, share: float) -> nn.Module:
        model = pds.TotalVariationDenoiser(weight, count, False)
        model.layer.reset_parameters(alpha=0.05, gamma=share)
        return model

    def close_enough(model: nn.Module) -> bool:
        return error(inference(model.to(b), b)(), exact) <= 1e-3

    own = next(k for k in range(1, 99) if close_enough(lines(k, weight)))
    fused = next(
        split(k, share)
        for k in range(10, 5000, 10)
        for share in TAUS
        if close_enough(split(k, share))
    )
    count, tau = min((needed(tau), tau) for tau in TAUS)
    models = {
        "exact lines, untuned": lines(own, weight),
        "the kernel, tuned": fused,
        "tuned": Plain(count, weight, False, tau),
        "τ = σ": Plain(needed(USUAL_TAU), weight, False, USUAL_TAU),
    }
    times = race({name: inference(model.to(b), b) for name, model in models.items()})
    names = {name: f"{name} (K = {model.iterations})" for name, model in models.items()}
    for name in ("exact lines, untuned", "the kernel, tuned"):
        title = f"anisotropic, weight {weight:g}, forward to 1e-3: {names[name]}"
        for peer in ("τ = σ", "tuned"):
            yield against(title, times[name], f"plain PyTorch, {names[peer]}", times[peer])


def draw(device: str, path: Path) -> None:
    """Error against the time of a forward pass, on the photograph with a weight of 0.3."""
    weight, b = 0.3, photograph().float().to(device)

    def scikit_image(count: int) -> Callable[[Tensor], Tensor]:
        denoise = skimage.restoration.denoise_tv_chambolle
        return lambda b: torch.tensor(denoise(b[0, 0].numpy(force=True), weight, 0, count))

    panels = {}
    for isotropic in (True, False):
        long_run = pds.TotalVariationDenoiser(weight, 50_000, isotropic).to(device).double()
        exact = inference(long_run, b.double())() if isotropic else minimiser(b, weight)
        curves: dict[str, list[tuple[float, float]]] = {}
        torch.compiler.reset()
        for count in (10, 30, 100, 300, 1000):
            tuned = [Plain(count, weight, isotropic, tau).to(device) for tau in TAUS]
            tau = TAUS[int(torch.tensor([error(inference(m, b)(), exact) for m in tuned]).argmin())]
            models: dict[str, Any] = {
                "torchpds": pds.TotalVariationDenoiser(weight, count, isotropic).to(device),
                "plain PyTorch, tuned": Plain(count, weight, isotropic, tau).to(device),
                "torch.compile, tuned": Plain(count, weight, isotropic, tau, True).to(device),
            }
            if isotropic:
                models |= {
                    "deepinv": deepinv_tv(count, weight),
                    "scikit-image": scikit_image(count),
                }
            elif count <= 100:
                models["torchpds, exact lines"] = lines(count, weight).to(device)
            jobs = {name: inference(model, b) for name, model in models.items()}
            for name, seconds in race(jobs, 3).items():
                curves.setdefault(name, []).append((1e3 * seconds, error(jobs[name](), exact)))
        panels["isotropic" if isotropic else "anisotropic"] = curves
    draw_curves(panels, "milliseconds, forward, 128 × 128", path)
