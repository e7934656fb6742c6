"""Mean PSNR of `torchpds denoise` on files, whose noise it must estimate.

python benchmarks/picture_files.py FOLDER [--model MODEL.pt]
"""

import argparse
import contextlib
import io
import tempfile
from pathlib import Path

import numpy as np
from PIL import Image

import torchpds as pds
from torchpds.cli.pictures import denoise_picture

WHITE = 255
CASES = {  # the file's name, the Gaussian noise, and the photons at white, if they are counted
    "none": ("in.png", 0, 0),
    "3": ("in.png", 3, 0),
    "10": ("in.png", 10, 0),
    "25": ("in.png", 25, 0),
    "10, in a JPEG of quality 75": ("in.jpg", 10, 0),
    "100 photons at white": ("in.png", 0, 100),
}


def psnr(path: Path, clean: np.ndarray) -> float:
    error = np.mean((np.asarray(Image.open(path)) - clean) ** 2)
    return float(10 * np.log10(WHITE**2 / error)) if error else np.inf


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--model")
    parser.add_argument("--cases", nargs="*", default=list(CASES), choices=CASES)
    options = parser.parse_args()
    model = pds.load(options.model) if options.model else None
    pictures = [np.asarray(Image.open(path), float) for path in sorted(options.folder.iterdir())]
    print("| noise | input | output | worst output | least gain |\n|---|---|---|---|---|")
    for case in options.cases:
        (name, noise, photons), random, scores = CASES[case], np.random.default_rng(0), []
        for clean in pictures:
            counted = (
                random.poisson(clean * photons / WHITE) * WHITE / photons if photons else clean
            )
            noisy = (counted + random.normal(0, noise, clean.shape)).round().clip(0, WHITE)
            with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
                file, out = Path(folder, name), Path(folder, "out.png")
                Image.fromarray(noisy.astype(np.uint8)).save(file, quality=75)
                denoise_picture(str(file), model, out, None, None)
                scores.append((psnr(file, clean), psnr(out, clean)))
        before, after = np.array(scores).T
        if np.isfinite(before).all():
            cells = [before.mean(), after.mean(), after.min(), (after - before).min()]
            print(f"| {case} |", " | ".join(f"{cell:.1f}" for cell in cells), "|", flush=True)
        else:
            same = f"{np.isinf(after).sum()} of {len(after)} unchanged"
            print(f"| {case} | | {same} | {after.min():.1f} | |", flush=True)


if __name__ == "__main__":
    main()
