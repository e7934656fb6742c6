"""`torchpds denoise`, for a picture."""

import math
from pathlib import Path

from torch import nn

from .._support.files import replacing
from ..denoisers import FilterDenoiser, TotalVariationDenoiser
from ..reconstruction import Reconstructor
from . import messages
from .memory import keep_freed_memory

MODELS = Reconstructor | FilterDenoiser | TotalVariationDenoiser


def is_picture(file: str, out: Path | None) -> bool:
    """By its name or its first bytes. A matrix in a .npy file is one only if `out` names one."""
    from ..pictures import photographs

    kind = photographs.FORMATS.get(Path(file).suffix.lower())
    if Path(file).is_file():  # a pipe can be read only once
        with open(file, "rb") as stream:
            kind = photographs.format_of(stream.read(4096)) or (None if kind == "NumPy" else kind)
    wanted = out is not None and out.suffix.lower() in photographs.FORMATS
    if kind == "PNM" and not wanted and Path(file).suffix.lower() not in photographs.FORMATS:
        return False  # a table's first row may begin with a sample such as P1
    if out is not None and wanted and kind is None:
        if file != "-":
            Path(file).stat()  # which says if it is missing
        raise ValueError(
            f"--out names a picture, but {file} is no {photographs.LISTED} file. For a table, "
            f"write {out.stem}.csv, and draw it with --plot."
        )
    return wanted if kind == "NumPy" else kind is not None


def denoise_picture(
    file: str, model: nn.Module | None, out: Path | None, noise: float | None, blur: Path | None
) -> None:
    from tqdm import tqdm

    from ..pictures import photographs, restoring
    from ..pictures.kernels import read_kernel

    model = _checked(model, noise, blur)
    pictures, kernel = photographs.read_all(file), read_kernel(blur) if blur else None
    if out is None:
        raise ValueError(f"A picture needs --out, such as --out clean{Path(file).suffix}.")
    kind = photographs.output_format(out, *pictures)
    levels: list[restoring.Noise | None] = [None] * len(pictures)
    if noise is not None:
        levels = [restoring.uniform_noise(each, noise) for each in pictures]
    elif not isinstance(model, TotalVariationDenoiser):
        levels = [restoring.estimated_noise(each) for each in pictures]
    keep_freed_memory()
    with replacing(out) as written:
        messages.flush()
        for own in filter(None, levels if noise is None else ()):
            listed = ", ".join(f"{level:.3g}" for level in own.values())
            print(f"Estimated noise{' of each channel' * (len(own) > 1)}: {listed}", flush=True)
        tiles = sum(map(restoring.count_tiles, pictures))
        with tqdm(desc="denoising", total=tiles, unit="tile", disable=tiles <= 4) as bar:
            pairs = zip(pictures, levels)
            clean = [restoring.denoised(p, model, own, kernel, bar.update) for p, own in pairs]
        photographs.write(written, kind, *clean)
    messages.flush()


def _checked(model: nn.Module | None, noise: float | None, blur: Path | None) -> nn.Module:
    if noise is not None and not 0 <= noise < math.inf:
        raise ValueError(f"--noise must be a standard deviation, such as 25 of 255, not {noise}.")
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
