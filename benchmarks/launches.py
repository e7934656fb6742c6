"""What the image denoiser's Triton path costs the host, against a driver that launches nothing.

The image is tiny, so that torch's own operations cost what their calls do. To measure another
version, put its checkout first on PYTHONPATH.
"""

import sys
from pathlib import Path

import torch
from measure import milliseconds, race, training

import torchpds as pds

sys.path.append(str(Path(__file__).parents[1] / "tests" / "support"))
from ptx.driver import StandIn  # noqa: E402

if __name__ == "__main__":
    device = StandIn()
    job = training(
        pds.TotalVariationDenoiser(iterations=30, backend="triton"), torch.rand(1, 1, 4, 4)
    )
    job()
    launches = device.launches.total()
    print(f"{launches} launches, in {milliseconds(race({'ours': job}, 21)['ours'])}")
