"""Deconvolves a microscope's stack of photon counts, in three dimensions."""

import tifffile
import torch
from showing import parser_for, show

import torchpds as pds
from torchpds import linear, prox


@torch.no_grad()
def main() -> None:
    parser = parser_for(__doc__, "bead", 200)
    parser.add_argument("stack", help="a TIFF of counts")
    parser.add_argument("kernel", help="a TIFF of its point spread function, centred")
    parser.add_argument("--weight", type=float, default=1e-3, help="of the total variation")
    options = parser.parse_args()
    counts, kernel = (
        torch.tensor(tifffile.imread(f)).float() for f in (options.stack, options.kernel)
    )
    counts, blur = counts[None, None], linear.Blur(kernel / kernel.sum(), "circular")
    likelihood = prox.Poisson(counts)
    penalty = prox.L21(options.weight, dim=2), linear.Gradient(3)
    problem = pds.Problem([prox.Nonnegative()], [(likelihood, blur), penalty])
    x = pds.UnrolledPDS(iterations=options.iterations)(problem, counts)

    depth, height, _ = torch.unravel_index(counts.argmax(), counts.shape[2:])
    panels = {}
    for name, stack in {"measured": counts, "deconvolved": x}.items():
        excess = likelihood.value(blur(stack).double()) - likelihood.value(counts.double())
        print(f"deviance a voxel, {name}: {2 * excess.item() / counts.numel():.2f}")
        for view, plane in {
            "from above": stack[:, :, depth],
            "side": stack[:, :, :, height],
        }.items():
            panels[f"{name}, {view}"] = plane / plane.max()
    show(panels, options.out)


if __name__ == "__main__":
    main()
