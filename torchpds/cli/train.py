"""`torchpds train`."""

import contextlib
import math
import os
import shlex
import sys
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any, Literal

import torch
import torch.distributed as dist
from typer import Exit, Option

from ..denoisers import FilterDenoiser, FusedLassoDenoiser, TotalVariationDenoiser
from ..reconstruction import Reconstructor
from ..training import loop, tasks
from . import messages, options, runs
from .memory import keep_freed_memory

SIGNALS = {"mu": 0.01, "nu": 5.0, "iterations": 50, "graph": "complete", "agents": 1}
IMAGES = {"noise": 25.0, "network": "filters", "limit": 0.3}
COLUMNS = ("sample", "chromosome", "position", "end", "weight")
READING = ("scale", "starts_from")


def train(
    task: Annotated[
        Literal["denoise", "solve", "breakpoints", "images", "reconstruct"] | None,
        Option(
            help="Learn penalties and steps that denoise; steps that reach the minimiser; "
            "penalties that match labels; a denoiser of pictures; or a Reconstructor. "
            "[default: denoise]"
        ),
    ] = None,
    data: Annotated[
        str | None,
        Option(help="A table of probes, or a folder of clean pictures. [default: simulated]"),
    ] = None,
    labels: Annotated[str | None, Option(help="Labelled regions, for breakpoints.")] = None,
    mu: Annotated[float | None, Option(help="The sparsity penalty. [default: 0.01]")] = None,
    nu: Annotated[float | None, Option(help="The fusion penalty. [default: 5]")] = None,
    iterations: Annotated[int | None, Option(min=1, help="K. [default: by task]")] = None,
    graph: Annotated[
        Literal["complete", "sequential", "star"] | None, Option(help="[default: complete]")
    ] = None,
    agents: Annotated[int | None, Option(min=1, help="[default: 1]")] = None,
    seed: Annotated[int | None, Option(min=0, max=2**63 - 1, help="[default: 0]")] = None,
    steps: Annotated[int | None, Option(min=1, help="Optimiser steps. [default: by task]")] = None,
    device: Annotated[str, Option(help="Such as cpu or cuda.")] = "cpu",
    out: Annotated[
        Path | None, Option(help="The run's folder. [default: a new one in runs/]")
    ] = None,
    resume: Annotated[bool, Option("--resume", help="Carry on --out, or the latest run.")] = False,
    values: options.Values = None,
    sample: options.Sample = None,
    chromosome: options.Chromosome = None,
    position: options.Position = None,
    end: options.End = None,
    weight: options.Weight = None,
    scale: options.Scale = None,
    starts_from: options.StartsFrom = None,
    noise: Annotated[
        float | None, Option(help="For images: the noise's size, out of 255. [default: 25]")
    ] = None,
    network: Annotated[
        Literal["filters", "tv"] | None,
        Option(help="For images: learned filters, or total variation. [default: filters]"),
    ] = None,
) -> None:
    """Train a model, and log it for TensorBoard.

    Under torchrun, it trains data-parallel.
    """
    given = {name: value for name, value in locals().items() if value is not None}
    for name in ("device", "out", "resume"):
        given.pop(name, None)
    given |= {
        name: os.path.abspath(given[name])
        for name in ("data", "labels")
        if given.get(name, "-") != "-"
    }
    if "values" in given:
        given["values"] = "\n".join(given["values"])
    folder, saved = runs.reopen(out, given) if resume else (None, None)
    if not resume:
        runs.check_unused(out)
    settings = (saved["settings"] if saved else _defaults(task or "denoise")) | given
    _refuse_unused(settings["task"], given)
    keep_freed_memory()
    target = options.available_device(device)
    job, checksum = _build(settings)
    if settings.setdefault("checksum", checksum) != checksum:
        raise ValueError(f"The data has changed since {folder} began; restore it, or start anew.")
    job.steps = settings.setdefault("steps", job.steps)
    with _process_group(target) as writes:
        folder = (folder or runs.create(out, settings)) if writes else None
        where = shlex.quote(str(folder))
        if writes:
            messages.flush()
            print(f"Writing to {folder}. Watch with: tensorboard --logdir {where}", file=sys.stderr)
        try:
            before, after = loop.fit(job.to(target), folder, settings, saved)
        except KeyboardInterrupt:
            if writes:
                print(
                    f"Stopped. Carry on with: torchpds train --resume --out {where}",
                    file=sys.stderr,
                )
            raise Exit(130) from None
    if folder:
        source = shlex.quote(data or settings.get("data", "FILE.csv"))
        print(f"Held-out {job.metric}: {before:.4g} before, {after:.4g} after.\nNext:")
        print(f"  tensorboard --logdir {where}")
        model = shlex.quote(str(folder / "model.pt"))
        outputs = "--out fit.csv --plot fit.png"
        if settings["task"] in ("images", "reconstruct"):
            source, outputs = "PHOTO.png", "--out CLEAN.png"
        print(f"  torchpds denoise {source} --model {model} {outputs}")


def _defaults(task: str) -> dict[str, Any]:
    return {"task": task, "seed": 0} | {"images": IMAGES, "reconstruct": {}}.get(task, SIGNALS)


def _refuse_unused(task: str, given: dict[str, Any]) -> None:
    tables = {*SIGNALS, *COLUMNS, "values", "labels", *READING}
    others = {"images": tables - {"iterations"}, "reconstruct": tables | set(IMAGES)}
    if unused := sorted(others.get(task, set(IMAGES)) & set(given)):
        raise ValueError(f"--task {task} has no use for the option of {unused[0]}; drop it.")


@contextlib.contextmanager
def _process_group(device: torch.device) -> Iterator[bool]:
    """Joins torchrun's other processes, if there are any. Yields whether this one writes."""
    if int(os.environ.get("WORLD_SIZE", 1)) == 1:
        yield True
        return
    if device.type == "cuda":
        torch.cuda.set_device(device)
    dist.init_process_group(
        "nccl" if device.type == "cuda" and dist.is_nccl_available() else "gloo"
    )
    dist.barrier()  # everyone has looked at the folder before anyone writes to it
    yield dist.get_rank() == 0
    dist.barrier()
    dist.destroy_process_group()


def _build(settings: dict[str, Any]) -> tuple[tasks.Task, int]:
    """The task, and a checksum of its data."""
    kind, seed = settings["task"], settings["seed"]
    if (kind == "breakpoints") != ("labels" in settings) or (
        "labels" in settings and "data" not in settings
    ):
        raise ValueError(
            "--task breakpoints needs --data and --labels, and no other takes --labels."
        )
    torch.manual_seed(seed)
    if kind in ("images", "reconstruct"):
        return _build_images(settings)
    shape = {name: settings[name] for name in ("mu", "nu", "iterations", "agents", "graph")}
    # Steps for each iteration would learn the noise of one file by heart.
    varying = kind == "solve" or "data" not in settings
    model = FusedLassoDenoiser(
        **shape, per_iteration=varying, learn_penalties=kind != "solve", kappa=1
    )
    if "data" not in settings:
        return (tasks.Solve if kind == "solve" else tasks.Simulated)(model, seed), 0
    from .. import cgh
    from ..cgh import labels, learning

    values = settings["values"].split("\n") if "values" in settings else ()
    names: dict[str, Any] = {role: settings.get(role) for role in (*COLUMNS, *READING)}
    profiles = cgh.read(settings["data"], values, **names)
    chains = profiles.chains
    checksum = zlib.crc32(b"".join(part.tobytes() for part in chains))
    if kind != "breakpoints":
        own = tasks.SolveOwn if kind == "solve" else tasks.Masked
        return own(model, seed, chains.value, chains.weight, chains.offsets), checksum
    regions = labels.read_labels(settings["labels"], profiles)
    job = learning.Breakpoints(chains, *learning.split(regions, seed), seed)
    return job, zlib.crc32(regions.to_csv().encode(), checksum)


def _build_images(settings: dict[str, Any]) -> tuple[tasks.Task, int]:
    from ..training import images, reconstruction

    if "data" not in settings:
        raise ValueError(
            f"--task {settings['task']} needs --data, with a folder of clean pictures."
        )
    if settings["task"] == "reconstruct":
        pictures = images.read_folder(settings["data"], True, reconstruction.SURROUNDINGS)
        task = reconstruction.Reconstruction(Reconstructor(), pictures, settings["seed"])
        return task, images.checksum(pictures)
    if not 0 < settings["noise"] < math.inf:
        raise ValueError(f"--noise must be positive, such as 25, not {settings['noise']}.")
    noise, seed = settings["noise"] / 255, settings["seed"]
    pictures = images.read_folder(settings["data"])
    depth = {"iterations": settings["iterations"]} if "iterations" in settings else {}
    if settings["network"] == "tv":
        model = TotalVariationDenoiser(noise, **depth)
        return images.Images(model, pictures, noise, seed), images.checksum(pictures)
    job = images.Filters(FilterDenoiser(noise, **depth), pictures, noise, seed)
    job.limit = settings.get("limit", 0.0)  # a run that 0.2.0 began carries on as it was
    return job, images.checksum(pictures)
