"""Compares a fused backend with the PyTorch path. As a script, it runs the named Triton cases."""

import sys

import torch
from problems import scrambled

import torchpds as pds


def compare(backend, points, dtype=torch.float64, given="positions", device="cpu", **options):
    """Values, and gradients of the signal, the weights, the penalties and every step."""
    torch.manual_seed(0)
    options = {"iterations": 7, "per_iteration": True, "nu": 0.4, "mu": 0.05} | options
    batch = options.pop("batch", 3)
    model = scrambled(pds.FusedLassoDenoiser(**options)).to(device, dtype)
    inputs, extra = {"b": torch.randn(batch, points)}, {}
    if given == "samples":
        inputs |= {name: 0.1 + torch.rand(batch, 1) for name in ("weight", "nu")}
        inputs["mu"] = 0.1 * torch.rand(batch, 1)
    if given == "positions":
        inputs["weight"] = torch.rand(batch, points) * (torch.rand(batch, points) > 0.2)
        inputs["mu"], inputs["nu"] = 0.1 * torch.rand(points), torch.rand(batch, points - 1)
        inputs["b"][inputs["weight"] == 0] = torch.nan
        extra["lengths"] = torch.tensor([points, points // 2 + 1, 1][:batch])
    inputs = {name: value.to(device, dtype).requires_grad_() for name, value in inputs.items()}
    probe, results = torch.randn(batch, points).to(device, dtype), []
    for model.backend in (backend, "torch"):
        x = model(**inputs, **extra)
        results.append([x, *torch.autograd.grad(x, [*inputs.values(), *model.parameters()], probe)])
    tolerance = 1e-9 if dtype == torch.float64 else 2e-4
    torch.testing.assert_close(*results, rtol=tolerance, atol=tolerance)
    assert results[0][0].any() and results[0][1].any()


TRITON_CASES = [
    {"points": 37},
    {"points": 1, "given": "samples", "iterations": 2},
    {"points": 130, "dtype": torch.float32, "given": None, "per_iteration": False},
    {"points": 1100, "iterations": 3, "batch": 1},  # tiled
    {"points": 19, "agents": 2, "iterations": 3, "batch": 1, "kappa": 0.5},
    {"points": 19, "agents": 2, "iterations": 2, "batch": 1, "graph": "sequential"},
    {
        "points": 9,
        "agents": 2,
        "iterations": 2,
        "batch": 1,
        "graph": "star",
        "given": None,
        "dtype": torch.float32,
    },
]

if __name__ == "__main__":
    for case in TRITON_CASES:
        compare("triton", device=sys.argv[1], **case)
    print(len(TRITON_CASES), "cases agree")
