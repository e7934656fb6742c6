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
        for balance in (False, True):
            spy = mock.Mock(side_effect=dist.isend)
            with mock.patch.object(dist, "isend", spy), torch.no_grad():
                for iterations in (2, 3):  # the second has one review
                    spy.reset_mock()
                    distributed.DistributedPDS(network, iterations, balance=balance)(own, b)
                    sent = [(v.shape == b.shape, v.numel()) for (v, _), _ in spy.call_args_list]
                    logs[f"{name}, balance={balance}", iterations] = sent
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


def of_a_review(ranks: list[dict[tuple[str, int], Log]], name: str) -> str:
    """The vectors, the small messages, and the numbers in each, that it adds."""
    added = torch.zeros(3)
    for balance, iterations, sign in [(True, 3, 1), (True, 2, -1), (False, 3, -1), (False, 2, 1)]:
        for logs in ranks:
            for vector, numbers in logs[f"{name}, balance={balance}", iterations]:
                added += sign * torch.tensor([1, 0, 0] if vector else [0, 1, numbers])
    return f"{added[0]:.0f} / {added[1]:.0f} / {added[2] / added[1]:.0f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--most", type=int, default=11, help="processes")
    parser.add_argument("--fewest", type=int, default=2)
    options = parser.parse_args()
    print("messages / kB / hops / messages in and out of the busiest rank")
    print(f"| processes | {' | '.join(GRAPHS)} |\n|{'---|' * (1 + len(GRAPHS))}")
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["torchpds.distributed"])
    for size in range(options.fewest, options.most + 1):
        with tempfile.TemporaryDirectory() as folder, context.Pool(size) as pool:
            ranks = pool.starmap(record, [(r, size, f"{folder}/store") for r in range(size)], 1)
        cells = []
        for name in GRAPHS:  # a difference of two runs, which leaves out their start and end
            short, long = (totals([logs[name, count] for logs in ranks]) for count in (13, 25))
            cells.append(" / ".join(f"{value:.3g}" for value in (long - short) / 12))
        print(f"| {size} | {' | '.join(cells)} |")
        reviews = " | ".join(of_a_review(ranks, name) for name in GRAPHS)
        print(f"| {size}, a review | {reviews} |", flush=True)


if __name__ == "__main__":
    main()
