"""`Radon` beside ASTRA's CPU projectors, and how often `Reconstructor` applies an operator.

    python benchmarks/scanners.py DATA [projectors] [applications] [slice]

DATA holds `inverse/` and `photographs/`. None of these images chose the solver's constants.
"""

import argparse
import contextlib
import functools
import time
from collections.abc import Iterator
from pathlib import Path
from unittest import mock

import astra
import numpy as np
import torch
from measure import Job, milliseconds, race
from reconstruction import pictures, psnr
from torch import Tensor

import torchpds as pds
from torchpds import linear
from torchpds.reconstruction import resolvents, start

SIZE = 128


class Counted:
    """An operator that shows nothing of itself, as another library's does."""

    def __init__(self, operator: linear.Linear) -> None:
        self.operator, self.forward, self.backward = operator, 0, 0

    def A(self, x: Tensor) -> Tensor:
        self.forward += 1
        return self.operator(x)

    def A_adjoint(self, y: Tensor) -> Tensor:
        self.backward += 1
        return self.operator.adjoint(y)


def scanner(views: int, size: int, span: float = 180) -> linear.Radon:
    return linear.Radon(torch.arange(views) * span / views, size)


def head(data: Path, size: int) -> Tensor:
    units = torch.tensor(np.load(data / "inverse" / "head_ct.npy")).float()[None, None]
    return torch.nn.functional.interpolate(((units + 1024) / 2500).clamp(0, 1), size, mode="area")


def on_threads(threads: int, A: linear.Radon, x: Tensor) -> Tensor:
    torch.set_num_threads(threads)
    return A.adjoint(A(x))


def by_astra(peer: astra.OpTomo, x: np.ndarray) -> np.ndarray:
    return peer.BP(peer.FP(x))


def projectors(data: Path) -> None:
    threads = torch.get_num_threads()
    print(f"| pixels, views | ASTRA | one thread | ratio | {threads} threads | ratio |")
    print("|---" * 6 + "|")
    for size, views in (128, 24), (256, 180), (362, 1000), (512, 720):
        A, x = scanner(views, size), head(data, size)
        rays = astra.create_proj_geom("parallel", 1, A.detectors, np.radians(A.angles))
        jobs: dict[str, Job] = {
            str(n): functools.partial(on_threads, n, A, x) for n in (1, threads)
        }
        for kind in "line", "linear":
            peer = astra.OpTomo(astra.create_projector(kind, rays, astra.create_vol_geom(size)))
            jobs[kind] = functools.partial(by_astra, peer, x[0, 0].numpy())
        times = race(jobs, 3)
        other = min(times["line"], times["linear"])
        own = [f"{milliseconds(t)} | {other / t:.1f}" for t in (times["1"], times[str(threads)])]
        print(f"| {size}², {views:,} | {milliseconds(other)} | {' | '.join(own)} |", flush=True)


def cases(data: Path) -> dict[str, tuple[Tensor, linear.Linear, float]]:
    scan = head(data, SIZE)
    photo = next(pictures(data / "photographs" / "three"))[..., 32 : 32 + SIZE, 64 : 64 + SIZE]
    shake = torch.tensor(np.loadtxt(data / "inverse" / "kernels" / "levin4.txt")).float()
    u, frequencies = torch.linspace(-1, 1, SIZE), torch.fft.fftfreq(SIZE, 1 / SIZE)
    corners = torch.cartesian_prod(*[torch.tensor([-1.0, 1])] * 2)[..., None, None].unbind(1)
    distances = (u - corners[0]).square() + (u[:, None] - corners[1]).square()
    maps = (1j * (corners[0] * u + corners[1] * u[:, None]) - distances / 2).exp()
    lines = ((frequencies.abs() < 8) | (torch.rand(SIZE) < 0.2)).float()
    coils = lines * linear.Fourier() @ linear.Coils(maps / maps.norm(dim=0))
    return {
        "CT, 180 views": (scan, scanner(180, SIZE), 0.5),
        "CT, 180 views, a tenth of that noise": (scan, scanner(180, SIZE), 0.05),
        "CT, 24 views": (scan, scanner(24, SIZE), 0.15),
        "CT, 90 views within 120°": (scan, scanner(90, SIZE, 120), 0.25),
        "four coils, three lines in ten": (scan + 0j, coils, 0.005),
        "camera shake, reflecting borders": (photo, linear.Blur(shake, "reflect"), 0.01),
        "the same with no noise": (photo, linear.Blur(shake, "reflect"), 0.0),
    }


@contextlib.contextmanager
def converged_solves() -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for module in start, resolvents:
            stack.enter_context(mock.patch.multiple(module, STEPS=200, ACCURACY=1e-3))
        yield


def applications(data: Path) -> None:
    torch.manual_seed(0)
    model = functools.partial(pds.Reconstructor.pretrained(), progress=False)
    print("| operator | applications | dB | dB if every solve converges |\n|---|---|---|---|")
    for name, (clean, A, noise) in cases(data).items():
        y, counted = A(clean) + noise * torch.randn_like(A(clean)), Counted(A)
        score = psnr(clean.real, model(y, counted, noise).real)
        with converged_solves():
            best = psnr(clean.real, model(y, A, noise).real)
        count = f"{max(counted.forward, counted.backward)}"
        if isinstance(A, linear.Blur):  # which is recognised
            with mock.patch.object(A, "multiply", wraps=A.multiply) as own:
                model(y, A, noise)
            count += f", and {own.call_count:,} of our `Blur`"
        print(f"| {name} | {count} | {score:.2f} | {best:.2f} |", flush=True)


def one_slice(data: Path) -> None:
    torch.manual_seed(0)
    A, clean, model = scanner(1000, 362), head(data, 362), pds.Reconstructor.pretrained()
    y, counted = A(clean) + 2 * torch.randn_like(A(clean)), Counted(A)
    model(clean, noise=0.1)  # loads the kernels
    for name, method in [
        ("filtered back-projection", lambda: A.filtered_back_projection(y)),
        ("Reconstructor", lambda: model(y, counted, 2.0, progress=False)),
    ]:
        began, x = time.perf_counter(), method()
        print(f"{name}: {psnr(clean, x):.1f} dB in {time.perf_counter() - began:.2f} s")
    print(counted.forward, "applications")


@torch.no_grad()
def main() -> None:
    parts = {"projectors": projectors, "applications": applications, "slice": one_slice}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("parts", nargs="*", default=list(parts))
    options = parser.parse_args()
    for name in options.parts:
        parts[name](options.data)


if __name__ == "__main__":
    main()
