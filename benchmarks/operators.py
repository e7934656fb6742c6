"""Each operator and its adjoint on 256 × 256, beside deepinv's. It prints a table."""

import functools
from collections.abc import Callable

import torch
from deepinv import physics
from deepinv.models import WaveletDenoiser
from measure import race
from torch import Tensor

from torchpds import linear

SIZE = 256
Map = Callable[[Tensor], Tensor]


def both(operator: physics.LinearPhysics) -> Map:
    return lambda x: operator.A_adjoint(operator.A(x))


def there_and_back(operator: linear.Linear, x: Tensor) -> Tensor:
    return operator.adjoint(operator(x))


def cases() -> dict[str, tuple[linear.Linear, list[Map]]]:
    """Ours, and each way that deepinv has, of which the fastest counts."""
    shape, found = (1, SIZE, SIZE), {}
    paddings = {"circular": "circular", "zeros": "constant", "reflect": "reflect", "valid": "valid"}
    for size in (3, 5, 19):
        kernel = torch.rand(1, 1, size, size)
        for boundary, padding in paddings.items():
            peers = [physics.Blur(kernel, padding, use_fft=fft) for fft in (False, True)]
            peers += [physics.BlurFFT(shape, kernel)] * (boundary == "circular")
            ours: linear.Linear = linear.Blur(kernel, boundary)
            found[f"`Blur`, {size} × {size}, {boundary}"] = ours, [both(peer) for peer in peers]
    kernel = torch.rand(1, 1, 9, 9)
    found["`Subsample @ Blur`"] = (
        linear.Subsample(2) @ linear.Blur(kernel),
        [both(physics.Downsampling(shape, kernel, 2))],
    )
    maps, mask = torch.randn(1, 8, SIZE, SIZE, dtype=torch.complex64), torch.rand(SIZE).round()
    scanner = physics.MultiCoilMRI(mask.expand(1, 2, SIZE, SIZE), maps)
    found["MRI, 8 coils"] = (
        mask * linear.Fourier() @ linear.Coils(maps),
        [lambda x: both(scanner)(x.expand(-1, 2, -1, -1))],
    )
    wavelets = WaveletDenoiser(level=3, wv="db4")
    found["`Wavelet`"] = linear.Wavelet("db4", 3), [lambda x: wavelets.iwt(wavelets.dwt(x))]
    for views in (40, 180):
        angles = torch.arange(views) * 180 / views
        peer = physics.Tomography(angles, SIZE, normalize=False)
        found[f"`Radon`, {views} views"] = linear.Radon(angles, SIZE), [both(peer)]
    return found


@torch.no_grad()
def main() -> None:
    x = torch.rand(1, 1, SIZE, SIZE)
    print("| operator | ours | deepinv | ratio |\n|---|---|---|---|")
    for name, (ours, peers) in cases().items():
        maps: list[Map] = [functools.partial(there_and_back, ours), *peers]
        times = race({str(i): functools.partial(each, x) for i, each in enumerate(maps)}, 5)
        own, *others = (1e3 * seconds for seconds in times.values())
        print(
            f"| {name} | {own:.2f} ms | {min(others):.2f} ms | {min(others) / own:.1f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
