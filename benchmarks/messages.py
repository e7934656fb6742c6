"""Messages, bytes and sequential hops of an iteration, counted on real processes.

Each process holds one node of the fused LASSO on 990 points, in float64.
"""

import argparse
import multiprocessing
import tempfile
from typing import Any
from unittest import mock

import torch
import torch.distributed as dist

import torchpds as pds
from torchpds import distributed, fields, linear, prox, schemes

GRAPHS: dict[str, Any] = {
    "complete": schemes.complete,
    "sequential": schemes.sequential,
    "star": schemes.star,
    "binary tree": lambda n: schemes.tree([((i - 1) // 2, i) for i in range(1, n)]),
    "ring": lambda n: schemes.ring(max(n, 3), n, n),
}
Log = list[tuple[int, int]]  # a peer, and the bytes sent to it or 0 for a receipt


def record(rank: int, size: int, store: str) -> dict[tuple[str, int], Log]:
    dist.init_process_group("gloo", store=dist.FileStore(store, size), rank=rank, world_size=size)
    b, logs = torch.randn(1, 990, dtype=torch.float64), {}
    for name, graph in GRAPHS.items():
        network = distributed.Network(graph(size))
        composites = [(prox.L1(1.0), linear.Difference())] * len(network.composites)
        own = pds.Problem(
            [prox.L1(0.01)], composites, [fields.LeastSquares(b)] * len(network.fields)
        )
        for iterations in (13, 25):
            spy = mock.Mock(**{"isend.side_effect": dist.isend, "irecv.side_effect": dist.irecv})
            with mock.patch.multiple(dist, isend=spy.isend, irecv=spy.irecv), torch.no_grad():
                distributed.DistributedPDS(network, iterations)(own, b)
            logs[name, iterations] = [
                (peer, v.nbytes * (call == "isend"))
                for call, (v, peer), _ in spy.mock_calls
                if v.shape == b.shape
            ]
    dist.barrier()
    dist.destroy_process_group()
    return logs


def hops(logs: list[Log]) -> int:
    """The longest chain of messages of which each waits for the one before."""
    clocks, left = [0] * len(logs), [log[::-1] for log in logs]
    flying: dict[tuple[int, int], list[int]] = {}
    while any(left):
        for rank, log in enumerate(left):
            while log and (log[-1][1] or flying.get((log[-1][0], rank))):
                peer, sent = log.pop()
                if sent:
                    flying.setdefault((rank, peer), []).append(clocks[rank] + 1)
                else:
                    clocks[rank] = max(clocks[rank], flying[peer, rank].pop(0))
    return max(clocks)


def totals(logs: list[Log]) -> torch.Tensor:
    sizes = [sent for log in logs for _, sent in log if sent]
    return torch.tensor([len(sizes), sum(sizes) / 1e3, hops(logs), max(map(len, logs))])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--most", type=int, default=11, help="processes")
    print("messages / kB / hops / messages in and out of the busiest rank")
    print(f"| processes | {' | '.join(GRAPHS)} |\n|{'---|' * (1 + len(GRAPHS))}")
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["torchpds.distributed"])
    for size in range(2, parser.parse_args().most + 1):
        with tempfile.TemporaryDirectory() as folder, context.Pool(size) as pool:
            ranks = pool.starmap(record, [(r, size, f"{folder}/store") for r in range(size)], 1)
        cells = []
        for name in GRAPHS:  # a difference of two runs, which leaves out their start and end
            short, long = (totals([logs[name, count] for logs in ranks]) for count in (13, 25))
            cells.append(" / ".join(f"{value:.3g}" for value in (long - short) / 12))
        print(f"| {size} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
