"""The fused LASSO, solved by processes that each keep their own probes.

    torchrun --nproc-per-node 3 -- train/decentralized.py --data FILE --nu 5 --out FIT.csv

The -- stops torchrun from taking --nu for its own --numa-binding.

With one file, rank r keeps the probes r, r + 3, r + 6, … With a file for each rank, each reads only
its own, and the ranks tell each other where their probes are: the chromosomes and positions.
"""

import argparse
import logging
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
import torch.distributed as dist

import torchpds as pds
from torchpds import cgh, distributed, fields, prox, schemes

GRAPHS = {
    "complete": lambda agents: schemes.complete(agents + 1),
    "sequential": lambda agents: schemes.sequential(agents + 1),
    "star": lambda agents: schemes.star(agents + 1),
    "tree": lambda agents: schemes.tree([((i - 1) // 2, i) for i in range(1, agents + 1)]),
    "ring": lambda agents: schemes.ring(max(agents, 3), 0, agents),
}


def joint_grid(profiles: cgh.Profiles) -> tuple[pd.DataFrame, Any]:
    """Every rank's chromosomes and positions, in order, and the row of each probe of this rank."""
    if len(set(profiles.samples)) > 1:
        raise ValueError("A rank's file must hold one sample; split it.")
    chains = profiles.chains
    names = chains.spread([cgh.chromosome_key(name) for name in profiles.chromosomes])
    own = pd.DataFrame({"chromosome": names, "position": chains.start})
    own["tie"] = own.groupby(["chromosome", "position"]).cumcount()
    every: list[Any] = [None] * dist.get_world_size()
    dist.all_gather_object(every, own)
    grid = pd.concat(every).drop_duplicates().sort_values(list(own), ignore_index=True)
    return grid.drop(columns="tie"), own.merge(grid.reset_index(), how="left")["index"].to_numpy()


def main(options: argparse.Namespace) -> None:
    if not dist.is_torchelastic_launched():
        raise ValueError("Start this with torchrun --nproc-per-node N.")
    dist.init_process_group("gloo")
    rank, size = dist.get_rank(), dist.get_world_size()
    network = distributed.Network(GRAPHS[options.graph](size), timeout=options.timeout)
    files = options.data
    if "{rank}" in files[0]:
        files = [files[0].replace("{rank}", str(r)) for r in range(size)]
    if len(files) not in (1, size):
        raise ValueError(f"--data needs one file, or one for each of the {size} ranks.")
    logging.basicConfig(format="%(message)s")
    logging.getLogger("torchpds").setLevel(logging.INFO if rank < len(files) else logging.ERROR)
    if options.out.resolve() in [Path(file).resolve() for file in files]:
        raise ValueError("--out would overwrite an input; rename it.")
    profiles = cgh.read(files[rank % len(files)], options.column)
    chains, grid = profiles.chains, None
    if len(files) == 1:
        mine = rows = np.arange(rank, len(chains.value), size)
        linked = chains.linked()[:-1]
    else:
        grid, rows = joint_grid(profiles)
        mine, linked = np.arange(len(rows)), np.diff(pd.factorize(grid["chromosome"])[0]) == 0
    b, weight = np.zeros((2, 1, len(linked) + 1))
    b[0, rows], weight[0, rows] = chains.value[mine], chains.weight[mine]

    # The exact prox takes a fiftieth of the iterations, and so messages, of the paper's splitting.
    problem = pds.Problem(
        resolvents=[prox.FusedLasso(options.mu / size, torch.tensor(options.nu / size * linked))],
        fields=[fields.LeastSquares(torch.tensor(b), weight=torch.tensor(weight))],
    )
    x0 = torch.zeros(b.shape, dtype=torch.float64)
    solution = distributed.solve(
        problem, x0, network, tol=options.tol, checkpoint=options.checkpoint
    )
    dist.barrier()
    if not solution.converged.all():
        raise ValueError("The solve did not converge, so nothing is written; raise --tol.")
    if rank == 0:
        options.out.parent.mkdir(parents=True, exist_ok=True)
        if grid is None:
            cgh.write_fitted(options.out, profiles, solution.x[0].numpy())
        else:
            cgh.write_table(options.out, grid.convert_dtypes().assign(fitted=solution.x[0].numpy()))
        print(f"Wrote {options.out} after {solution.iterations} iterations.")
    dist.destroy_process_group()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument(
        "--data", nargs="+", required=True, help="one file, one a rank, or a name with {rank}"
    )
    parser.add_argument("--column", action="append", default=[], help="the column of log ratios")
    parser.add_argument("--mu", type=float, default=0.01)
    parser.add_argument("--nu", type=float, default=5.0)
    parser.add_argument("--graph", choices=GRAPHS, default="complete")
    parser.add_argument("--tol", type=float, default=1e-9)
    parser.add_argument("--timeout", type=float, default=60.0, help="seconds to wait for a rank")
    parser.add_argument("--checkpoint", help="a folder to save the solve in, and to carry on from")
    parser.add_argument("--out", type=Path, default=Path("runs/fit.csv"))
    try:
        main(parser.parse_args())
    except (OSError, ValueError, distributed.CommunicationError) as error:
        parser.exit(2, f"error: {error}\n")
