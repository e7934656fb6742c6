"""`torchpds denoise`."""

import contextlib
import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from .._support.files import replacing
from ..denoisers import FilterDenoiser, FusedLassoDenoiser, TotalVariationDenoiser
from ..storage import load
from . import messages, options
from .memory import keep_freed_memory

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
) -> None:
    """Segment a table of probes, or denoise a picture.

    A table comes back with the columns `fitted` and `call`. A picture (PNG, JPEG or TIFF) needs
    --out, and a --model from `torchpds train --task images`.
    """
    given = {name for name, value in locals().items() if value is not None}
    if model and (mu is not None or nu is not None):
        raise ValueError("--model brings its own penalties; drop either it, or --mu and --nu.")
    if plot and plot.suffix[1:].lower() not in PICTURES:
        raise ValueError(f"--plot must end in .png, .pdf or .svg, not {plot.name}.")
    out = None if out == Path("-") else out
    paths = [path.resolve() for path in (Path(file), model, out, segments, plot) if path]
    if len(set(paths)) < len(paths):
        raise ValueError("An output would overwrite an input or another output; rename it.")
    network = load(model) if model else None
    if isinstance(network, FilterDenoiser | TotalVariationDenoiser) or _is_picture(file):
        if unused := sorted(given - {"file", "model", "out", "threshold"}):
            raise ValueError(f"A picture has no use for the option of {unused[0]}; drop it.")
        return _denoise_picture(file, network, out)
    from .. import cgh

    with contextlib.ExitStack() as stack:  # all the files appear, or none
        table, seg, picture = (
            stack.enter_context(replacing(path)) if path else None for path in (out, segments, plot)
        )
        names = {"sample": sample, "chromosome": chromosome, "position": position, "end": end}
        profiles = cgh.read(
            file, values or (), scale=scale, starts_from=starts_from, weight=weight, **names
        )
        fitted = pieces = cgh.fit(profiles, mu or 0.0, nu, network)
        if isinstance(network, FusedLassoDenoiser):  # K iterations leave no exactly flat pieces
            exact = FusedLassoDenoiser(
                network.mu, network.nu, learn_penalties=False, resolvent="exact"
            )
            pieces = cgh.fit(profiles, model=exact)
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


def _is_picture(file: str) -> bool:
    from ..pictures import photographs

    if Path(file).suffix.lower() in photographs.FORMATS:
        return True
    if not Path(file).is_file():  # a pipe can be read only once
        return False
    with open(file, "rb") as stream:
        return photographs.format_of(stream.read(4)) is not None


def _denoise_picture(file: str, network: object, out: Path | None) -> None:
    from ..pictures import photographs

    photograph = photographs.read(file)
    if not isinstance(network, FilterDenoiser | TotalVariationDenoiser) or out is None:
        raise ValueError("A picture needs --out, and a --model from torchpds train --task images.")
    kind = photographs.output_format(out, photograph)
    keep_freed_memory()
    with replacing(out) as written:
        photographs.write(written, kind, photographs.denoised(photograph, network))
