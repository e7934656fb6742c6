"""The CT recipe on a real scan: from raw counts to a picture, scored on views that are held out."""

import time
from pathlib import Path

import numpy as np
import skimage
import torch
from scipy import ndimage
from showing import show
from torch import Tensor

import torchpds as pds
from torchpds import linear

AIR = 40  # detectors at each end, which see no object
SART_PASSES = 10


def line_integrals(path: Path) -> tuple[Tensor, Tensor]:
    """By Beer's law, from `counts` and the frames with no object (`white`) and no beam (`dark`)."""
    scan = np.load(path)
    counts, white, dark = scan["counts"], scan["white"].mean(0), scan["dark"].mean(0)
    y = torch.tensor(-np.log(((counts - dark) / (white - dark)).clip(1e-6))).float()
    return y - air(y).mean(1, keepdim=True), torch.tensor(scan["degrees"])  # the beam drifts


def air(y: Tensor) -> Tensor:
    return torch.cat([y[..., :AIR], y[..., -AIR:]], -1)


def binned(y: Tensor, binning: int) -> Tensor:
    return y.unfold(-1, binning, binning).mean(-1)


def axis_of(y: Tensor, degrees: Tensor) -> float:
    """The centre of mass of the views moves along a sine, about the axis."""
    middles = (y * torch.arange(y.shape[1])).sum(1) / y.sum(1)
    angles = degrees.deg2rad().float()
    waves = torch.stack([torch.ones_like(angles), angles.cos(), angles.sin()], 1)
    return float(torch.linalg.lstsq(waves, middles[:, None]).solution[0, 0])


def sart(y: Tensor, scanner: linear.Radon) -> Tensor:
    """Scikit-image's, which needs the axis in the middle of as many detectors as pixels."""
    shift = scanner.size // 2 - scanner.centre
    views = ndimage.shift(y[0, 0].double().numpy(), (0, shift), order=1)[:, : scanner.size].T
    image = None
    for _ in range(SART_PASSES):
        image = skimage.transform.iradon_sart(views, np.array(scanner.angles), image)
    return torch.tensor(image).float()[None, None]


@torch.no_grad()
def reconstruct(
    path: Path, size: int, views: int, centre: float | None, binning: int, out: Path
) -> None:
    """`centre` counts the file's own detectors, of which each `binning` are averaged into one."""
    y, degrees = line_integrals(path)
    used = torch.zeros(len(y), dtype=torch.bool)
    used[torch.linspace(0, len(y) - 1, min(views, len(y) - 1)).round().long()] = True
    centre = axis_of(y[used], degrees[used]) if centre is None else centre
    noise = float(binned(air(y[used]), binning).std())
    print(f"axis: {centre:.2f}\nnoise: {noise:.4f}")
    y, centre = binned(y, binning), (centre + 0.5) / binning - 0.5
    scanner, judge, whole = (
        linear.Radon(angles, size, y.shape[1], centre)
        for angles in (degrees[used], degrees[~used], degrees)
    )
    seen, held_out, model = y[None, None, used], y[~used], pds.Reconstructor.pretrained()
    methods = {
        "filtered back-projection": lambda: scanner.filtered_back_projection(seen),
        "SART": lambda: sart(seen, scanner),
        "Reconstructor": lambda: model(seen, scanner, noise),
    }
    panels = {}
    for name, method in methods.items():
        began, x = time.perf_counter(), method()
        seconds, miss = time.perf_counter() - began, (judge(x) - held_out).norm() / held_out.norm()
        print(f"{name}: {100 * miss:.2f}% off the views that are held out, in {seconds:.1f} s")
        panels[f"{name}, {100 * miss:.1f}%"] = x
    reference = whole.filtered_back_projection(y[None, None])
    panels[f"back-projection of all {len(y)} views"] = reference
    show({title: x / reference.quantile(0.999) for title, x in panels.items()}, out)
