"""PSNR of `torchpds denoise` on real noise, and of `Reconstructor` on counts. It prints tables.

    python benchmarks/real_noise.py DATA

DATA holds `real_noise/`, whose pairs are named *_real and *_mean, and `photographs/test_colour`.
"""

import argparse
import contextlib
import io
import logging
import tempfile
from pathlib import Path

import numpy as np
import skimage
import torch
from torch import Tensor

import torchpds as pds
from torchpds import linear, prox
from torchpds.cli.pictures import denoise_picture


def psnr(x: np.ndarray | Tensor, clean: np.ndarray | Tensor, peak: float = 255) -> float:
    error = np.mean((np.asarray(x, float) - np.asarray(clean, float)) ** 2)
    return float(10 * np.log10(peak**2 / error)) if error else np.inf


def by_command(file: Path) -> np.ndarray:
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        denoise_picture(str(file), None, out := Path(folder, file.name), None, None)
        return skimage.io.imread(out)


def real(folder: Path) -> None:
    scores = []
    for file in sorted(folder.glob("*_real.*")):
        clean = skimage.io.imread(file.with_name(file.name.replace("_real", "_mean")))
        scores.append([psnr(skimage.io.imread(file), clean), psnr(by_command(file), clean)])
        print(f"| {file.stem} | {scores[-1][0]:.2f} | {scores[-1][1]:.2f} |", flush=True)
    print(f"| {folder.name}, mean | {' | '.join(f'{v:.2f}' for v in np.mean(scores, 0))} |")


def untouched(folder: Path) -> None:
    scores = np.array([psnr(by_command(f), skimage.io.imread(f)) for f in sorted(folder.iterdir())])
    print(f"With nothing added, {np.isinf(scores).sum()} of {len(scores)} come back unchanged.")
    print("The lowest scores are", np.sort(scores)[:4].round(1))


@torch.no_grad()
def counts() -> None:
    """Total variation has the Poisson likelihood, and the best of six weights."""
    model, layer = pds.Reconstructor.pretrained(), pds.UnrolledPDS(iterations=150)
    picture = torch.tensor(skimage.data.camera()[60:316:2, 130:386:2] / 255).float()[None, None]
    bell = (-(torch.arange(9) - 4).square() / 4.5).exp()
    blur = linear.Blur(bell[:, None] * bell / bell.sum() ** 2)
    print("| peak | operator | Reconstructor | total variation | mean kept |\n" + "|---" * 5 + "|")
    for peak in (3, 10, 30, 100):
        for name, A in [("none", linear.Identity()), ("blur", blur)]:
            y = torch.poisson(A(clean := peak * picture))
            problems = (
                pds.Problem(
                    [prox.Nonnegative()],
                    [(prox.Poisson(y), A), (prox.L21(2**k / peak**0.5, -3), linear.Gradient())],
                )
                for k in range(-4, 2)
            )
            peer = max(psnr(layer(problem, y), clean, peak) for problem in problems)
            x = model(y, A, pds.noise.Photons())
            cells = f"{psnr(x, clean, peak):.2f} | {peer:.2f} | {x.mean() / y.mean():.3f}"
            print(f"| {peak} | {name} | {cells} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    data = parser.parse_args().data
    logging.disable()
    torch.manual_seed(0)
    print("| picture | input | output |\n|---|---|---|")
    real(data / "real_noise/camera")
    real(data / "real_noise/confocal")
    untouched(data / "photographs/test_colour")
    counts()
