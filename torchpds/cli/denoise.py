"""`torchpds denoise`."""

import contextlib
import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from .._files import replacing
from ..denoisers import FusedLassoDenoiser
from ..storage import load
from . import options

PICTURES = ("png", "pdf", "svg")


def denoise(
    file: Annotated[str, Argument(help="A table of log ratios, or - for standard input.")],
    mu: Annotated[float | None, Option(help="The sparsity penalty. [default: 0]")] = None,
    nu: Annotated[
        float | None,
        Option(
            help="The fusion penalty. [default: σ·max(√n/2, √(2 log n)), for a chromosome of "
            "n probes with noise σ]"
        ),
    ] = None,
    model: Annotated[Path | None, Option(help="A trained model.pt, instead of penalties.")] = None,
    out: Annotated[
        Path | None, Option(help="Write the table here, instead of printing it.")
    ] = None,
    segments: Annotated[Path | None, Option(help="Write the segments here, as SEG.")] = None,
    plot: Annotated[Path | None, Option(help="Draw the fit and calls: .png, .pdf or .svg.")] = None,
    threshold: Annotated[float, Option(help="The least mean of a gain or a loss.")] = 0.15,
    values: options.Values = None,
    sample: options.Sample = None,
    chromosome: options.Chromosome = None,
    position: options.Position = None,
    end: options.End = None,
    weight: options.Weight = None,
) -> None:
    """Fit each sample and chromosome, and print the table with `fitted` and `call` columns."""
    from .. import cgh

    if model and (mu is not None or nu is not None):
        raise ValueError("--model brings its own penalties; drop either it, or --mu and --nu.")
    if plot and plot.suffix[1:].lower() not in PICTURES:
        raise ValueError(f"--plot must end in .png, .pdf or .svg, not {plot.name}.")
    out = None if out == Path("-") else out
    paths = [path.resolve() for path in (Path(file), model, out, segments, plot) if path]
    if len(set(paths)) < len(paths):
        raise ValueError("An output would overwrite an input or another output; rename it.")
    network = load(model) if model else None
    with contextlib.ExitStack() as stack:  # all the files appear, or none
        table, seg, picture = (
            stack.enter_context(replacing(path)) if path else None for path in (out, segments, plot)
        )
        names = {"sample": sample, "chromosome": chromosome, "position": position, "end": end}
        profiles = cgh.read(file, values or (), weight=weight, **names)
        fitted = pieces = cgh.fit(profiles, mu or 0.0, nu, network)
        if isinstance(network, FusedLassoDenoiser):  # K iterations leave no exactly flat pieces
            exact = FusedLassoDenoiser(
                network.mu, network.nu, learn_penalties=False, resolvent="exact"
            )
            pieces = cgh.fit(profiles, model=exact)
        called = cgh.segment(profiles, pieces, threshold)
        if seg:
            cgh.write_seg(seg, called)
        if picture and plot:
            from ..cgh.plot import plot as draw

            draw(picture, plot.suffix[1:].lower(), profiles, fitted, called)
        if table:
            cgh.write_fitted(table, profiles, fitted, called)
    if not out:
        cgh.write_fitted(sys.stdout.buffer, profiles, fitted, called)
        sys.stdout.flush()
