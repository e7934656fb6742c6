"""Classifies the papers of Cora with GraphDenoiser, beside PyTorch Geometric's APPNP.

    python train/cora.py cora.npz

The file holds `features`, `labels`, `edge_index`, and the nodes of `train`, `validation` and
`test`. Both methods spread the scores of the same small network. Each takes the setting, and the
epoch, that is best on the validation nodes. The penalties are not learned, since the labelled nodes
are fitted best with none.
"""

import argparse
import functools
import itertools
from collections.abc import Callable
from pathlib import Path
from typing import cast

import matplotlib.pyplot as plt
import numpy as np
import torch
from torch import Tensor, nn
from torch_geometric.nn import APPNP

import torchpds as pds

K, WARM_UP = 10, 75
SETTINGS: dict[str, dict[str, Callable[[], nn.Module]]] = {
    "APPNP": {f"alpha {a}": functools.partial(APPNP, K, a) for a in (0.05, 0.1, 0.2, 0.4)},
    "GraphDenoiser": {
        f"weight {w}, quadratic {q}": functools.partial(pds.GraphDenoiser, w, K, q, normalise=True)
        for w, q in itertools.product((0.1, 1.0), (2.0, 6.0))
    },
}


def with_random_edges(edge_index: Tensor, nodes: int, share: float) -> Tensor:
    more = torch.randint(nodes, (2, int(share * edge_index.shape[1] / 2)))
    return torch.cat([edge_index, more, more.flip(0)], 1).unique(dim=1)


def trained(spread: nn.Module, data: dict[str, Tensor], edges: Tensor, epochs: int) -> list[float]:
    """The accuracies on the validation and test nodes, at the best epoch for the former."""
    words, labels = data["features"], data["labels"]
    first, second = nn.Linear(words.shape[1], 64), nn.Linear(64, int(labels.max()) + 1)
    parameters, best = [*first.parameters(), *second.parameters()], [0.0, 0.0]
    optimiser = torch.optim.Adam(parameters, 0.01, weight_decay=5e-4)
    weight = getattr(spread.requires_grad_(False), "weight", None)

    def scores(dropout: float) -> Tensor:
        kept = nn.functional.dropout(words.values(), dropout)
        x = torch.sparse_coo_tensor(words.indices(), kept, words.shape, check_invariants=False)
        hidden = (x @ first.weight.T + first.bias).relu()
        return spread(second(nn.functional.dropout(hidden, dropout)), edges)

    for epoch in range(epochs):
        if isinstance(spread, pds.GraphDenoiser):  # which would erase the first, small scores
            spread.weight = cast(Tensor, weight) * min(1, (epoch + 1) / WARM_UP) ** 2
        optimiser.zero_grad()
        nn.functional.cross_entropy(scores(0.5)[data["train"]], labels[data["train"]]).backward()
        optimiser.step()
        if epoch % 5 == 4:
            with torch.no_grad():
                right = (scores(0.0).argmax(1) == labels).float()
            found = [100 * float(right[data[part]].mean()) for part in ("validation", "test")]
            best = found if found[0] > best[0] else best
    return best


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--epochs", type=int, default=150)
    parser.add_argument("--added", type=float, nargs="+", default=[0.0, 0.5, 1.0])
    parser.add_argument("--out", type=Path, default=Path("runs/cora.png"))
    options = parser.parse_args()
    data = {name: torch.tensor(values) for name, values in np.load(options.data).items()}
    data["features"] = nn.functional.normalize(data["features"].float(), 1).to_sparse()
    data["labels"], nodes = data["labels"].long(), len(data["labels"])

    def run(build: Callable[[], nn.Module], share: float, seed: int) -> list[float]:
        torch.manual_seed(seed)
        edges = with_random_edges(data["edge_index"].long(), nodes, share)
        return trained(build(), data, edges, options.epochs)

    figure, plot = plt.subplots(figsize=(5, 3.2), layout="constrained")
    for method, settings in SETTINGS.items():
        tests = []
        for share in options.added:
            results = {
                name: np.array([run(build, share, seed) for seed in range(options.seeds)])
                for name, build in settings.items()
            }
            name, chosen = max(results.items(), key=lambda item: item[1][:, 0].mean())
            tests.append(test := chosen[:, 1])
            print(
                f"{method}, {share:.0%} more edges: {test.mean():.1f} ± {test.std():.1f} ({name})"
            )
        plot.errorbar(options.added, np.mean(tests, 1), np.std(tests, 1), label=method, capsize=3)
    plot.set(xlabel="random edges added, for each true one", ylabel="test accuracy, %")
    plot.legend()
    options.out.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.out, dpi=90)
    print("Wrote", options.out)


if __name__ == "__main__":
    main()
