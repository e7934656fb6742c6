"""Compares a fused backend with the PyTorch path. As a script, it runs the named Triton cases."""

import sys
from unittest import mock

import torch
from problems import scrambled

import torchpds as pds
from torchpds import prox


def agree(model, backend, inputs, dtype, device, reference="torch", **extra):
    """Values, and gradients of every input and parameter."""
    model = model.to(device, dtype)
    inputs = {name: value.to(device, dtype).requires_grad_() for name, value in inputs.items()}
    probe, results = torch.randn_like(next(iter(inputs.values()))), []
    for model.backend in (backend, reference):
        x = model(**inputs, **extra)
        results.append([x, *torch.autograd.grad(x, [*inputs.values(), *model.parameters()], probe)])
    tolerance = 1e-9 if dtype == torch.float64 else 2e-4
    torch.testing.assert_close(*results, rtol=tolerance, atol=tolerance)
    assert results[0][0].any() and results[0][1].any()


def compare(backend, points, dtype=torch.float64, given="positions", device="cpu", **options):
    torch.manual_seed(0)
    options = {"iterations": 7, "per_iteration": True, "nu": 0.4, "mu": 0.05} | options
    batch, extra = options.pop("batch", 3), {"iterations": options.pop("run", None)}
    model, inputs = scrambled(pds.FusedLassoDenoiser(**options)), {"b": torch.randn(batch, points)}
    if given == "samples":
        inputs |= {name: 0.1 + torch.rand(batch, 1) for name in ("weight", "nu")}
        inputs["mu"] = 0.1 * torch.rand(batch, 1)
    if given == "positions":
        inputs["weight"] = torch.rand(batch, points) * (torch.rand(batch, points) > 0.2)
        inputs["mu"], inputs["nu"] = 0.1 * torch.rand(points), torch.rand(batch, points - 1)
        inputs["b"][inputs["weight"] == 0] = torch.nan
        extra["lengths"] = torch.tensor([points, points // 2 + 1, 1][:batch])
    agree(model, backend, inputs, dtype, device, **extra)


def compare_images(
    backend, shape, dtype=torch.float64, weight=None, holes=False, device="cpu", **options
):
    """`weight` is the shape of a weight to pass."""
    torch.manual_seed(0)
    options = {"weight": 0.1, "iterations": 5, "per_iteration": True} | options
    model, inputs = scrambled(pds.TotalVariationDenoiser(**options)), {"image": torch.rand(shape)}
    if weight is not None:
        inputs["weight"] = 0.2 * torch.rand(weight)
    if holes:
        inputs["data_weight"] = 2 * torch.rand(shape) * (torch.rand(shape) > 0.3)
        inputs["image"][inputs["data_weight"] == 0] = torch.nan
    agree(model, backend, inputs, dtype, device)


def compare_exact(backend, points, dtype=torch.float64, weighted=False, device="cpu"):
    """Against the direct solver, on noise, ties, a ramp and a flat signal."""
    torch.manual_seed(0)
    noise = torch.randn(points, dtype=torch.float64)
    b = torch.stack([noise, noise.cumsum(0).round(), torch.linspace(0, 9, points), 0 * noise + 0.3])
    nu = torch.rand(4, points - 1) * (torch.rand(4, points - 1) > 0.05)
    b, nu, weight = (v.to(dtype) for v in (b, nu, 0.5 + torch.rand(points if weighted else 1)))
    for penalty in (nu, torch.tensor(1.0)):
        mu = 0.0 if weighted else 0.1
        x = prox.FusedLasso(mu, penalty, backend=backend)(b.to(device), 1.0, weight)
        tolerance = 1e-9 if dtype == torch.float64 else 1e-5
        expected = prox.FusedLasso(mu, penalty)(b, 1.0, weight)
        torch.testing.assert_close(x.cpu(), expected, rtol=tolerance, atol=tolerance)


def compare_long(backend, points, device="cpu"):
    """One signal that does not fit in registers."""
    torch.manual_seed(0)
    b = torch.randn(1, points, dtype=torch.float64) + (torch.arange(points) // 700)
    unsolved = AssertionError("the kernel left the signal to the CPU")
    with mock.patch("torchpds.kernels.exact.cpu.solve", side_effect=unsolved):
        x = prox.TotalVariation(3.0, backend=backend)(b.to(device))
    torch.testing.assert_close(x.cpu(), prox.TotalVariation(3.0)(b), rtol=1e-9, atol=1e-9)


def compare_checkpointed(backend, **case):
    with mock.patch("torchpds.kernels.images.cuda.STATE_BYTES", 0):
        compare_images(backend, **case)


FEW = {"batch": 1, "agents": 2, "iterations": 2}
TRITON_CASES = {
    "signals": [
        (compare, {"points": 37}),
        (compare, {"points": 1, "given": "samples", "iterations": 2}),
        (compare, {"points": 130, "dtype": torch.float32, "given": None, "per_iteration": False}),
        (compare, {"points": 1100, "iterations": 3, "batch": 1}),  # in windows
        (compare, {"points": 19, "kappa": 0.3, "given": None, **FEW, "run": 3}),
        (compare, {"points": 19, "graph": "sequential", **FEW}),
        (compare, {"points": 9, "graph": "star", "given": None, "dtype": torch.float32, **FEW}),
    ],
    "images": [
        (compare_images, {"shape": (2, 1, 15, 19), "weight": (15, 19), "holes": True}),
        (compare_images, {"shape": (1, 2, 4, 5), "isotropic": False, "dtype": torch.float32}),
        (compare_images, {"shape": (1, 1, 3, 4, 5), "iterations": 3}),
        (compare_images, {"shape": (1, 1, 1, 1), "iterations": 1}),
        (compare_checkpointed, {"shape": (1, 1, 5, 4), "iterations": 7}),
    ],
    "exact": [
        (compare_exact, {"points": 50}),
        (compare_exact, {"points": 32, "weighted": True, "dtype": torch.float32}),
        (compare_exact, {"points": 1}),
        (compare_long, {"points": 2100}),
    ],
}

if __name__ == "__main__":
    for function, case in TRITON_CASES[sys.argv[1]]:
        function("triton", **case)
    print("all cases agree")
