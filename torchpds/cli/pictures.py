"""`torchpds denoise`, for a picture."""

import contextlib
import io
import logging
import math
import statistics
from pathlib import Path

import numpy as np
from torch import nn
from tqdm import tqdm

from .._support.files import replacing
from ..denoisers import FilterDenoiser, TotalVariationDenoiser
from ..noise.estimation import DOUBT, Found, deviation_of
from ..pictures import photographs, restoring
from ..pictures.kernels import read_kernel
from ..pictures.noise import Noises, by_channel, estimated, excerpt, given
from ..pictures.photograph import Photograph
from ..reconstruction import Reconstructor
from . import messages
from .memory import keep_freed_memory, release_freed_memory

LOG = logging.getLogger(__name__)
MODELS = Reconstructor | FilterDenoiser | TotalVariationDenoiser


def is_picture(file: str, out: Path | None) -> bool:
    """By its name or its first bytes. A matrix in a .npy file is one only if `out` names one."""
    kind = photographs.FORMATS.get(Path(file).suffix.lower())
    if Path(file).is_file():  # a pipe can be read only once
        with open(file, "rb") as stream:
            start = stream.read(photographs.SIGNATURE)
        kind = photographs.format_of(start) or (None if kind == "NumPy" else kind)
    wanted = out is not None and out.suffix.lower() in photographs.FORMATS
    if kind == "PNM" and not wanted and Path(file).suffix.lower() not in photographs.FORMATS:
        return False  # a table's first row may begin with a sample such as P1
    if out is not None and wanted and kind is None:
        if file != "-" and not Path(file).is_fifo():
            Path(file).open("rb").close()  # which says if it is missing, or a folder
        raise ValueError(
            f"--out names a picture, but {file} is no {photographs.LISTED} file. Convert "
            f"another picture to one. For a table, write {out.stem}.csv, and draw it with --plot."
        )
    return wanted if kind == "NumPy" else kind is not None


def denoise_picture(
    file: str, model: nn.Module | None, out: Path | None, noise: str | None, blur: Path | None
) -> None:
    model, deviations = _checked(model, noise, blur), _deviations(noise)
    pictures, kernel = photographs.read_all(file), read_kernel(blur) if blur else None
    if out is None:
        raise ValueError(f"A picture needs --out, such as --out clean{Path(file).suffix}.")
    kind = photographs.output_format(out, *pictures)
    photographs.write(io.BytesIO(), kind, *pictures)  # so that it fails before the work, if at all
    _warn_of_sidecars(Path(file), out)
    levels: list[Noises | None] = [None] * len(pictures)
    if not isinstance(model, TotalVariationDenoiser):
        levels = [
            _given(each, deviations) if deviations else estimated(each, kernel is not None)
            for each in pictures
        ]
    keep_freed_memory()
    with replacing(out) as written:
        for picture, own in zip(pictures, levels):
            if own and not deviations:
                _report(picture, own, left_alone=kernel is None)
        messages.flush()
        tiles = sum(map(restoring.count_tiles, pictures))
        with tqdm(desc="denoising", total=tiles, unit="tile", disable=tiles <= 4) as bar:
            clean = [
                restoring.denoised(picture, model, own, kernel, bar.update, overwrite=True)
                for picture, own in zip(pictures, levels)
            ]
        release_freed_memory()
        photographs.write(written, kind, *clean)
    messages.flush()


def _deviations(noise: str | None) -> list[float]:
    with contextlib.suppress(ValueError):
        found = [] if noise is None else [float(each) for each in noise.split(",")]
        if all(0 <= each < math.inf for each in found):
            return found
    raise ValueError(f"--noise must be a standard deviation, such as 25 of 255, not {noise}.")


def _given(picture: Photograph, deviations: list[float]) -> Noises:
    noises = given(picture, deviations)
    middle = len(picture.stack) // 2
    extent = max(float(np.ptp(excerpt(picture, middle, i).numpy())) for i in picture.measured)
    too_small = max(deviations) > 0 and restoring.is_clean(Found(max(deviations)), picture)
    if too_small or 0 < extent < min(deviations):  # as if it were a share of white, or out of 255
        LOG.warning(
            "--noise is in the file's own units, where the values span %s.", _number(extent)
        )
    return noises


def _report(picture: Photograph, noises: Noises, left_alone: bool) -> None:
    channels = by_channel(picture, noises)
    sizes = [[noise.deviation for noise in slices] for slices in channels]
    listed = ", ".join(_number(statistics.median(own)) for own in sizes)
    print(f"Estimated noise{' of each channel' * (len(sizes) > 1)}: {listed}", flush=True)
    every = [noise for slices in channels for noise in slices]
    if any(noise.photons for noise in every):
        LOG.info("The noise grows with the brightness, as photons' does; that is its mean size.")
    if any(noise.correlated for noise in every):
        LOG.info("The noise is correlated between neighbouring pixels, as a camera's is.")
    if varied := [size for own in sizes if len(set(own)) > 1 for size in own]:
        least, most = _number(min(varied)), _number(max(varied))
        LOG.info("Slices whose noise differs have their own estimates, from %s to %s.", least, most)
    alphas = set(range(picture.pixels.shape[-1])) - set(picture.measured)
    if any(deviation_of(excerpt(picture, 0, i)) > max(map(max, sizes)) / 2 for i in alphas):
        LOG.warning("The file marks a noisy channel as alpha, so that one stays as it is.")
    if any(noise.doubtful for noise in every):
        LOG.warning("%s. If you see noise, give --noise.", DOUBT)
    elif left_alone and all(restoring.is_clean(noise, picture) for noise in every):
        LOG.info("It looks clean, so it stays as it is. If you see noise, give --noise.")


def _number(value: float) -> str:
    """Three digits, with no exponent if it is of a usual size."""
    return f"{float(f'{value:.3g}'):g}"


def _sidecars(picture: Path) -> list[Path]:
    """Where georeferencing and other metadata may lie beside a picture."""
    world = picture.suffix[:2] + picture.suffix[-1:] + "w"  # as in .tfw
    names = [picture.stem + end for end in (world, ".wld", ".prj", ".xmp")]
    return [picture.parent / n for n in (*names, picture.name + ".aux.xml", picture.name + ".xmp")]


def _warn_of_sidecars(file: Path, out: Path) -> None:
    for old, new in zip(_sidecars(file), _sidecars(out)):
        if old.is_file() and not new.exists():
            LOG.warning("The output lacks the metadata in %s; copy that to %s.", old, new)


def _checked(model: nn.Module | None, noise: str | None, blur: Path | None) -> nn.Module:
    if model is None:
        return Reconstructor.pretrained()
    if not isinstance(model, MODELS):
        raise ValueError(
            f"A {type(model).__name__} does not denoise pictures; drop --model, or use one from "
            "torchpds train --task reconstruct or --task images."
        )
    if blur and not isinstance(model, Reconstructor):
        raise ValueError(f"A {type(model).__name__} cannot remove a blur; drop --model or --blur.")
    if noise is not None and isinstance(model, TotalVariationDenoiser):
        raise ValueError(
            "Total variation has a weight and no noise level; drop --model or --noise."
        )
    return model
