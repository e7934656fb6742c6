"""The options that say which column is which, for every command that reads probes."""

import os
from typing import Annotated, Literal

import torch
import typer


def _column(what: str, *flags: str) -> object:
    return typer.Option(*flags, metavar="NAME", help=f"The column of {what}, by name or number.")


Values = Annotated[list[str] | None, _column("values (repeat for several)", "--column")]
Sample = Annotated[str | None, _column("sample names", "--sample-column")]
Chromosome = Annotated[str | None, _column("chromosomes", "--chromosome-column")]
Position = Annotated[str | None, _column("positions, or starts", "--position-column")]
End = Annotated[str | None, _column("ends", "--end-column")]
Weight = Annotated[str | None, _column("weights", "--weight-column")]
Scale = Annotated[
    Literal["log2", "ratio", "copies", "coverage"] | None,
    typer.Option(
        help="What the values are: log2 ratios, linear ratios, copy numbers that are normally 2, "
        "or coverage that is normal at its median. [default: as the file says]"
    ),
]
StartsFrom = Annotated[
    int | None,
    typer.Option(
        min=0, max=1, help="Whether starts count from 0 or 1. [default: as the file shows]"
    ),
]


def available_device(name: str) -> torch.device:
    try:
        device = torch.device(name)
        if device.type == "cuda" and "LOCAL_RANK" in os.environ:
            device = torch.device("cuda", int(os.environ["LOCAL_RANK"]))
        torch.zeros(1, device=device).item()
    except (RuntimeError, AssertionError, ImportError):
        raise ValueError(f"The device {name} is not available; use --device cpu.") from None
    return device
