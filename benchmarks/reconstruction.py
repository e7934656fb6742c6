"""Scores the reconstructor on every task, beside the best total variation. It prints a table.

    python benchmarks/reconstruction.py DATA [--picture docs/pictures/reconstructor.png]

DATA holds `photographs/` and `inverse/`. Noise is not clipped, and outputs are. Total variation
gets, for each picture, the weight of a grid that scores best against the truth.
"""

import argparse
import functools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import skimage
import torch
from torch import Tensor

import torchpds as pds
from torchpds import fields, linear, prox
from torchpds.cli.memory import keep_freed_memory
from torchpds.pictures import photographs

LIMIT = 1000  # iterations
SAMPLED = 17  # of 68 pictures, every so many go on to the limit
SHARES = [2.0**k for k in range(-5, 4)]  # total variation's weights, in units of the noise


class Case(NamedTuple):
    y: Tensor
    operator: linear.Linear | None
    noise: float
    score: Callable[[Tensor], float]


def psnr(clean: Tensor, x: Tensor) -> float:
    return -10 * float((x.clamp(0, 1) - clean).square().mean().log10())


def simulated(clean: Tensor, operator: linear.Linear | None, noise: float) -> Case:
    y = clean if operator is None else operator(clean)
    return Case(y + noise * torch.randn_like(y), operator, noise, functools.partial(psnr, clean))


def pictures(folder: Path) -> Iterator[Tensor]:
    for path in sorted(folder.glob("*.*")):
        yield torch.tensor(photographs.read(path).pixels / 255).float().permute(2, 0, 1)[None]


def bayer(size: int) -> linear.Linear:
    colours = torch.arange(size)[:, None] % 2 + torch.arange(size) % 2
    return linear.Diagonal((colours == torch.arange(3)[:, None, None]).float())


def brain(path: Path) -> Case:
    """Scored in dB on a twentieth of the outer measurements. The outermost ones give the noise."""
    fourier, scan = (
        linear.Fourier(),
        torch.fft.ifftshift(torch.tensor(np.load(path))[None], (-2, -1)),
    )
    down, across = (torch.fft.fftfreq(n, 1 / n).abs() for n in scan.shape[2:])
    window = (1 - (down[:, None] / 10).square()).relu() * (1 - (across / 10).square()).relu()
    blurred = fourier.adjoint(window * scan)
    scanner = fourier @ linear.Coils(blurred / blurred.norm(dim=1, keepdim=True))
    measured, lot = scan.abs().sum(1, keepdim=True) > 0, torch.rand(window.shape) + (window > 0)
    scoring, seen = measured & (lot >= 0.05) & (lot < 0.1), measured & (lot >= 0.1)
    outermost = (down[:, None] / down.max()).square() + (across / across.max()).square() > 0.85
    noise = float(scan[(seen & outermost).expand_as(scan)].abs().square().mean().sqrt())

    def score(x: Tensor) -> float:
        return -20 * float(
            ((scoring * (scanner(x) - scan)).norm() / (scoring * scan).norm()).log10()
        )

    return Case(seen * scan, seen.float() * scanner, noise, score)


def tasks(data: Path) -> dict[str, Callable[[], list[Case]]]:
    def folder(name: str) -> Iterator[Tensor]:
        return pictures(data / "photographs" / name)

    def denoising(name: str, noise: float) -> list[Case]:
        return [simulated(clean, None, noise / 255) for clean in folder(name)]

    def deblurring(noise: float) -> list[Case]:
        kernels = [np.loadtxt(data / "inverse" / "kernels" / f"levin{k}.txt") for k in (2, 4)]
        blurs = [linear.Blur(torch.tensor(kernel).float()) for kernel in kernels]
        return [simulated(clean, blur, noise / 255) for clean in folder("three") for blur in blurs]

    def tomography() -> list[Case]:
        units = torch.tensor(np.load(data / "inverse" / "head_ct.npy")).float()[None, None]
        clean = torch.nn.functional.avg_pool2d(((units + 1024) / 2500).clamp(0, 1), 2)
        return [simulated(clean, linear.Radon(torch.arange(40) * 4.5, 256), 0.25)]

    def missing() -> list[Case]:
        return [
            simulated(x, linear.Diagonal((torch.rand_like(x) < 0.3).float()), 0.01)
            for x in folder("three")
        ]

    def enlarging() -> list[Case]:
        profile = (-0.5 * torch.arange(-3.0, 4).square()).exp()
        shrink = linear.Subsample(2) @ linear.Blur(
            torch.outer(profile, profile) / profile.sum() ** 2
        )
        return [simulated(clean, shrink, 0.01) for clean in folder("three")]

    def demosaicing() -> list[Case]:
        crops = [clean[..., 32:288, 32:288] for clean in folder("test_colour")]
        return [simulated(clean, bayer(256), 0.01) for clean in crops[::SAMPLED]]

    return {
        **{f"BSD68, noise {n}": functools.partial(denoising, "test", n) for n in (15, 25, 50)},
        "CBSD68, noise 25": functools.partial(denoising, "test_colour", 25),
        **{f"deblurring, noise {n}": functools.partial(deblurring, n) for n in (2.55, 7.65)},
        "CT, 40 views": tomography,
        "70% missing": missing,
        "twice enlarged": enlarging,
        "demosaicing": demosaicing,
        "brain scan": lambda: [brain(data / "inverse" / "brain_kspace.npy")],
    }


def total_variation(case: Case) -> Tensor:
    """With a colour picture's channels coupled. It climbs the grid from the middle."""
    data, layer = fields.LeastSquares(case.y, case.operator), pds.UnrolledPDS(iterations=400)
    start = 0 * (case.y if case.operator is None else case.operator.adjoint(case.y))

    @functools.cache
    def solved(k: int) -> tuple[float, Tensor]:
        pair = prox.L21(SHARES[k] * case.noise, dim=(1, 2)), linear.Gradient()
        x = layer(pds.Problem([], [pair], [data]), start)
        return case.score(x), x

    best, last = len(SHARES) // 2 - 1, -1
    while best != last:
        near = range(max(best - 1, 0), min(best + 2, len(SHARES)))
        best, last = max(near, key=lambda k: solved(k)[0]), best
    return solved(best)[1]


def draw(model: torch.nn.Module, path: Path) -> None:
    """On scikit-image's pictures, since the scored ones are for research only."""
    torch.manual_seed(0)
    portrait = (
        torch.tensor(skimage.data.astronaut()[:256, 100:356] / 255).float().permute(2, 0, 1)[None]
    )
    grey = portrait.mean(1, keepdim=True)
    phantom = torch.tensor(skimage.transform.resize(skimage.data.shepp_logan_phantom(), (256, 256)))
    cases = {
        "noise of 50": simulated(portrait, None, 50 / 255),
        "blur": simulated(grey, linear.Blur(torch.eye(13) / 13), 0.01),
        "70% missing": simulated(
            grey, linear.Diagonal((torch.rand_like(grey) < 0.3).float()), 0.01
        ),
        "Bayer mosaic": simulated(portrait, bayer(256), 0.01),
        "CT, 40 views": simulated(
            phantom.float()[None, None], linear.Radon(torch.arange(40) * 4.5, 256), 0.25
        ),
    }
    figure, axes = plt.subplots(2, len(cases), figsize=(12.5, 5.5), layout="constrained")
    for (top, bottom), (name, case) in zip(axes.T, cases.items()):
        x, y = model(*case[:3]), case.y
        y = y if y.shape == x.shape else torch.nn.functional.interpolate(y / y.max(), x.shape[2:])
        for plot, image, title in [(top, y, name), (bottom, x, f"{case.score(x):.1f} dB")]:
            plot.imshow(image[0].clamp(0, 1).permute(1, 2, 0), "gray", vmin=0, vmax=1)
            plot.set_title(title, fontsize=10)
            plot.axis("off")
    figure.savefig(path, dpi=80)


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--model", type=Path, help="by default, the one that ships")
    parser.add_argument("--tasks", nargs="*", default=[""], help="the starts of their names")
    parser.add_argument("--without", choices=["network", "total variation"])
    parser.add_argument("--picture", type=Path, help="where to draw some examples")
    options = parser.parse_args()
    keep_freed_memory()
    model = pds.load(options.model) if options.model else pds.Reconstructor.pretrained()
    print(f"| task | Reconstructor | change by {LIMIT:,} iterations | total variation |")
    print("|---" * 4 + "|")
    for name, build in tasks(options.data).items():
        if not name.startswith(tuple(options.tasks)):
            continue
        torch.manual_seed(0)
        cases, cells = build(), ["", "", ""]
        if options.without != "network":
            scores = [case.score(model(*case[:3])) for case in cases]
            few = range(0, len(cases), SAMPLED if len(cases) > SAMPLED else 1)
            changes = [cases[i].score(model(*cases[i][:3], LIMIT)) - scores[i] for i in few]
            cells[:2] = f"{np.mean(scores):.2f}", f"{np.mean(changes):+.2f}"
        if options.without != "total variation" and cases[0].operator is not None:
            cells[2] = f"{np.mean([case.score(total_variation(case)) for case in cases]):.2f}"
        print(f"| {name} | {' | '.join(cells)} |", flush=True)
    if options.picture:
        draw(model, options.picture)


if __name__ == "__main__":
    main()
