"""`torchpds denoise`."""

import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from .._support.files import replacing_all
from ..denoisers import FusedLassoDenoiser
from ..storage import load
from . import messages, options

PICTURES = ("png", "pdf", "svg")


def denoise(
    file: Annotated[str, Argument(help="A table of probes, - for standard input, or a picture.")],
    mu: Annotated[float | None, Option(help="The sparsity penalty. [default: 0]")] = None,
    nu: Annotated[
        float | None,
        Option(
            help="The fusion penalty, for the exact minimiser. [default: find the breaks that "
            "the data support]"
        ),
    ] = None,
    model: Annotated[Path | None, Option(help="A trained model.pt, instead of penalties.")] = None,
    out: Annotated[
        Path | None, Option(help="Write the table or picture here. [default: print it]")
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
    scale: options.Scale = None,
    starts_from: options.StartsFrom = None,
    noise: Annotated[
        str | None,
        Option(
            metavar="SIGMA",
            help="The standard deviation of a picture's noise, in the file's own units: one, or "
            "one for each channel, as in 4,3,5. [default: estimate it]",
        ),
    ] = None,
    blur: Annotated[
        Path | None, Option(help="Also remove this blur: rows of numbers, .npy or a picture.")
    ] = None,
) -> None:
    """Segment a table of probes, or denoise a picture.

    A table comes back with the columns `fitted` and `call`. A picture (PNG, JPEG, TIFF, WebP,
    BMP, PNM or .npy) needs --out, and by default goes through the network that ships.
    """
    given = {name for name, value in locals().items() if value is not None}
    if model and (mu is not None or nu is not None):
        raise ValueError("--model brings its own penalties; drop either it, or --mu and --nu.")
    if plot and plot.suffix[1:].lower() not in PICTURES:
        raise ValueError(f"--plot must end in .png, .pdf or .svg, not {plot.name}.")
    out = None if out == Path("-") else out
    paths = [path.resolve() for path in (Path(file), model, blur, out, segments, plot) if path]
    if len(set(paths)) < len(paths):
        raise ValueError("An output would overwrite an input or another output; rename it.")
    from .pictures import MODELS, denoise_picture, is_picture  # which loads the decoders

    network = load(model) if model else None
    if is_picture(file, out) or isinstance(network, MODELS) or given & {"noise", "blur"}:
        if unused := sorted(given - {"file", "model", "out", "threshold", "noise", "blur"}):
            raise ValueError(f"A picture has no use for the option of {unused[0]}; drop it.")
        return denoise_picture(file, network, out, noise, blur)
    from .. import cgh

    with replacing_all([path for path in (out, segments, plot) if path]) as files:
        opened = iter(files)
        table, seg, picture = (next(opened) if path else None for path in (out, segments, plot))
        names = {"sample": sample, "chromosome": chromosome, "position": position, "end": end}
        profiles = cgh.read(
            file, values or (), scale=scale, starts_from=starts_from, weight=weight, **names
        )
        fitted = pieces = cgh.fit(profiles, mu or 0.0, nu, network)
        if isinstance(network, FusedLassoDenoiser):  # K iterations leave no exactly flat pieces
            pieces = cgh.segments.pieces_of(profiles, network)
        called = cgh.segment(
            profiles, pieces, threshold, short_gaps=not isinstance(network, cgh.BreakpointModel)
        )
        if seg:
            cgh.write_seg(seg, called)
        if picture and plot:
            from ..cgh.plot import plot as draw

            draw(picture, plot.suffix[1:].lower(), profiles, fitted, called)
        if table:
            cgh.write_fitted(table, profiles, fitted, called)
    messages.flush()
    if not out:
        cgh.write_fitted(sys.stdout.buffer, profiles, fitted, called)
        sys.stdout.flush()
