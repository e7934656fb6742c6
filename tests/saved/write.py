"""Writes the samples of a release. Run it with that release installed, and name the folder
after the format version, or for a later release of that format, after both:

python tests/saved/write.py tests/saved/v2
"""

import inspect
import json
import shutil
import sys
from importlib import import_module
from pathlib import Path
from unittest import mock

import torch
import typer
from typer.testing import CliRunner

import torchpds as pds
from torchpds import cgh, fields, linear, prox, schemes
from torchpds.cli import app
from torchpds.training import tasks

PACKAGES = [
    "",
    ".prox",
    ".linear",
    ".fields",
    ".schemes",
    ".training",
    ".cgh",
    ".distributed",
    ".noise",
]
MODELS = [
    "signals",
    "lines",
    "filters",
    "breakpoints",
    "reconstructor",
    "graph",
]  # which `pds.save` writes too
STEPS = pds.Steps(torch.tensor(0.1), 0.2, 0.5, 0.3)
BUILDERS = {
    "signals": lambda: pds.FusedLassoDenoiser(0.05, 0.3, 4, per_iteration=True),
    "agents": lambda: pds.FusedLassoDenoiser(0.0, torch.linspace(0, 1, 8), 3, 2, "star"),
    "exact": lambda: pds.FusedLassoDenoiser(0.05, 0.3, resolvent="exact"),
    "images": lambda: pds.TotalVariationDenoiser(0.2, 4, per_iteration=True),
    "anisotropic": lambda: pds.TotalVariationDenoiser(0.2, 3, False, learn_weight=False),
    "ring": lambda: pds.UnrolledPDS(schemes.ring(3, 1, 1, cocoercive=False), 4, True),
    "fixed steps": lambda: pds.UnrolledPDS(schemes.complete(2), 3, steps=STEPS),
    "learned prox": lambda: prox.L1(0.3, learn=True),
    "exact prox": lambda: prox.FusedLasso(0.1, 0.4, learn=True),
    "affine": lambda: prox.Affine(torch.arange(18.0).reshape(2, 9).sin(), 1.0),
    "convolution": lambda: linear.Convolution(torch.arange(9.0).reshape(1, 1, 3, 3), learn=True),
    "incidence": lambda: linear.Incidence([(0, 1), (2, 8)], 9),
    "field": lambda: fields.Huber(torch.ones(9), weight=2.0),
    "breakpoints": lambda: cgh.BreakpointModel(4),
    "lines": lambda: pds.TotalVariationDenoiser(0.2, 3, False, resolvent="exact"),
    "filters": lambda: pds.FilterDenoiser(0.5, 2),
    "reconstructor": lambda: pds.Reconstructor(1),
    "no scheme": lambda: pds.UnrolledPDS(iterations=4, per_iteration=True),
    "spline": lambda: prox.Spline(),
    "least squares": lambda: prox.LeastSquares(torch.ones(9), weight=2.0),
    "graph": lambda: pds.GraphDenoiser(0.2, 4, quadratic=0.5, normalise=True),
    "preconditioned": lambda: pds.UnrolledPDS(iterations=5, per_iteration=True, precondition=True),
}


def problem(b):
    return pds.Problem(
        [prox.L1(0.05)], [(prox.L1(0.3), linear.Difference())], [fields.LeastSquares(b)]
    )


def apply(module, b):
    if type(module).__name__ == "Reconstructor":
        return module(b, noise=0.5)
    if type(module).__name__ == "GraphDenoiser":
        return module(b.reshape(-1, 9).T, torch.tensor([[0, 1, 2, 2, 7], [1, 2, 0, 5, 8]]))
    if isinstance(module, pds.UnrolledPDS) and module.depth == 5:  # which takes series
        b = b.reshape(-1, 9)
    return module(problem(b), b) if isinstance(module, pds.UnrolledPDS) else module(b)


def arguments(function):
    """Each argument as [name, kind, default]. The default is None where there is none."""
    return [
        [name, value.kind.name, None if value.default is value.empty else repr(value.default)]
        for name, value in inspect.signature(function).parameters.items()
    ]


def members(kind):
    """The public methods and properties that torchpds gives a class."""
    bases = [base for base in kind.__mro__ if base.__module__.startswith("torchpds")]
    return {name for base in bases for name in vars(base) if not name.startswith("_")}


def interface():
    """Every public name, with its arguments if it takes any, and each command's flags."""
    names = {}
    for suffix in PACKAGES:
        package = import_module(f"torchpds{suffix}")
        for name in package.__all__:
            value, path = getattr(package, name), f"{package.__name__}.{name}"
            error = inspect.isclass(value) and issubclass(value, Exception)
            names[path] = [] if error or inspect.ismodule(value) else arguments(value)
            for member in sorted(members(value)) if inspect.isclass(value) else ():
                method = getattr(value, member)
                names[f"{path}.{member}"] = arguments(method) if inspect.isfunction(method) else []
    for name, command in typer.main.get_command(app).commands.items():
        names |= {f"torchpds {name} {flag}": [] for value in command.params for flag in value.opts}
    return names


def main(folder):
    torch.manual_seed(0)
    folder.mkdir(parents=True, exist_ok=True)
    b, samples = torch.randn(2, 1, 3, 9, dtype=torch.float64), {}
    for name, build in BUILDERS.items():
        module = build()
        optimiser = torch.optim.Adam([{"params": list(module.parameters())}], 0.3)
        for _ in range(3 if list(module.parameters()) else 0):
            optimiser.zero_grad()
            apply(module, b.float()).sin().sum().backward()
            optimiser.step()
        module.zero_grad()
        samples[name] = {
            "module": module,
            "state_dict": module.state_dict(),
            "optimiser": optimiser.state_dict(),
            "output": apply(module, b).detach(),
        }
        if name in MODELS:
            pds.save(module, folder / f"{name}.pt")
    solution = pds.solve(problem(b), b, tol=1e-10)
    contents = {"input": b, "samples": samples, "problem": problem(b), "solution": solution}
    series = b.reshape(-1, 9)
    contents["state"] = BUILDERS["preconditioned"]().run(problem(series), series).state
    contents["noise"] = [pds.noise.Photons(2.0, 1.0, 0.5), pds.noise.Correlated(torch.ones(4, 4))]
    torch.save(contents, folder / "pickles.pt")
    lines = [f"{json.dumps(name)}: {json.dumps(value)}" for name, value in interface().items()]
    (folder / "interface.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    write_run(folder)


def write_run(folder):
    """A run that was interrupted after its first checkpoint, and the ν that it ends with."""
    run, whole, forward = folder / "run", folder / "whole", tasks.Simulated.forward

    def interrupted(task, step, share):
        if step > task.checkpoint_every:
            raise KeyboardInterrupt
        return forward(task, step, share)

    options = ["train", "--iterations", "3", "--steps", "55", "--out"]
    CliRunner().invoke(app, [*options, str(whole)])
    with mock.patch.object(tasks.Simulated, "forward", interrupted):
        CliRunner().invoke(app, [*options, str(run)])
    torch.save({"run": pds.load(whole / "model.pt").nu.detach()}, folder / "results.pt")
    shutil.rmtree(whole)
    for path in set(run.iterdir()) - {run / "checkpoint.pt", run / "model.pt"}:
        path.unlink()


if __name__ == "__main__":
    main(Path(sys.argv[1]))
