"""Sparse logistic regression on rows that are split between ranks, with learned steps.

    torchrun --nproc-per-node 2 train/federated.py

Each rank keeps its own patients of the Wisconsin breast cancer data (Wolberg et al., 1995), as
scikit-learn ships it. The steps learn to lower the joint objective in 20 iterations, on random
subsets of each rank's rows. The error is the distance to the minimiser on all of them.
"""

import argparse

import torch
import torch.distributed as dist
from sklearn.datasets import load_breast_cancer
from torch import Tensor

import torchpds as pds
from torchpds import distributed, fields, prox, schemes

K, SPARSITY, RIDGE = 20, 0.01, 0.02


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=100, help="of the optimiser")
    options = parser.parse_args()
    dist.init_process_group("gloo")
    rank, size = dist.get_rank(), dist.get_world_size()
    network = distributed.Network(schemes.complete(size + 1), [0, *range(size)])
    table, labels = (torch.tensor(v).double() for v in load_breast_cancer(return_X_y=True))
    table = (table - table.mean(0)) / table.std(0)  # with figures that all ranks know
    rows, labels = table[rank::size], labels[rank::size]
    penalty = prox.ElasticNet(SPARSITY / size, RIDGE / size)
    torch.manual_seed(rank)

    def own(weight: Tensor) -> pds.Problem:
        return pds.Problem([penalty], [], [fields.Logistic(labels, rows, weight / len(table))])

    whole, x0 = own(torch.ones(1, 1).double()), torch.zeros(1, table.shape[1]).double()
    exact = distributed.solve(whole, x0, network, tol=1e-7, balance=True).x

    def report(name: str, layer: distributed.DistributedPDS) -> None:
        with torch.no_grad():
            error = (layer(whole, x0) - exact).norm() / exact.norm()
        if rank == 0:
            print(f"{name}: error {error:.3f}")

    report("constant steps", distributed.DistributedPDS(network, K))
    layer = distributed.DistributedPDS(network, K, per_iteration=True, balance=True)
    report("balanced", layer)
    optimiser = torch.optim.Adam(layer.parameters(), 0.1)
    for _ in range(options.steps):
        problem = own(2.0 * (torch.rand(8, len(rows)) < 0.5).double())
        x = layer(problem, x0.expand(8, -1))
        optimiser.zero_grad()
        # Each rank's own share of the objective. The layer sums the steps' gradients.
        (penalty.value(x) + problem.fields[0].value(x)).mean().backward()  # type: ignore[attr-defined]
        optimiser.step()
    report("balanced and learned", layer)
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
