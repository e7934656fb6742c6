"""Models on disk: plain data that opens with `weights_only=True`, so loading runs no code."""

import os
import warnings
from importlib import import_module
from typing import Any

import torch
from torch import nn

from ._support.files import replacing

FORMAT_VERSION = 2
# The classes that a file may name. Each has `configuration()`, its constructor's arguments.
HOMES = {
    "FilterDenoiser": "torchpds.denoisers",
    "FusedLassoDenoiser": "torchpds.denoisers",
    "GraphDenoiser": "torchpds.denoisers",
    "TotalVariationDenoiser": "torchpds.denoisers",
    "Reconstructor": "torchpds.reconstruction",
    "BreakpointModel": "torchpds.cgh",
}


def save(model: Any, path: str | os.PathLike[str]) -> None:
    """Write a denoiser, with its configuration, atomically."""
    kind = type(model).__name__
    if kind not in HOMES:
        raise TypeError(f"save takes one of {', '.join(HOMES)}, not {kind}; save its state_dict.")
    state = {name: value.cpu() for name, value in model.state_dict().items()}
    contents = {"kind": kind, "config": model.configuration(), "state_dict": state}
    write(contents | {"iterations": getattr(model, "iterations", None)}, path)


def load(path: str | os.PathLike[str]) -> nn.Module:
    """Open a model that `save` or `torchpds train` wrote, on the CPU, in its own dtype."""
    saved = read(path, "model")
    try:
        with torch.random.fork_rng(devices=[]):
            model = getattr(import_module(HOMES[saved["kind"]]), saved["kind"])(**saved["config"])
        model.load_state_dict(saved["state_dict"], assign=True)
        if saved.get("iterations"):  # which may differ from the number that it was built with
            model.iterations = saved["iterations"]
    except (KeyError, TypeError, RuntimeError) as error:
        cause = " ".join(str(error).split())
        raise ValueError(f"{path} is not a whole model ({cause}); use a run's model.pt.") from None
    return model


def write(contents: dict[str, object], path: str | os.PathLike[str]) -> None:
    with replacing(path) as file:
        torch.save({"format_version": FORMAT_VERSION, **contents}, file)


def read(path: str | os.PathLike[str], what: str) -> dict[str, Any]:
    with open(path, "rb") as file, warnings.catch_warnings(action="ignore"):
        try:
            saved = torch.load(file, map_location="cpu", weights_only=True)
        except Exception:  # damaged archives and pickles raise almost anything
            saved = None
    version = saved.get("format_version") if isinstance(saved, dict) else None
    if not isinstance(version, int):
        raise ValueError(f"{path} is damaged, or is no torchpds {what}; use one that it wrote.")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, and this release reads up to "
            f"{FORMAT_VERSION}; upgrade torchpds."
        )
    return saved
