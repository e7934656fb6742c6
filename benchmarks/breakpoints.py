"""Cross-validated label error of `torchpds train --task breakpoints`, beside two simple rules.

    python benchmarks/breakpoints.py PROFILES LABELS

Folds are by profile. Our method runs through its two commands, and is scored from the SEG file.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import ruptures
from segmentation import boundaries, wrong

from torchpds import cgh

FOLDS = 5


def network(data: str, training: pd.DataFrame, held_out: pd.DataFrame) -> np.ndarray:
    with tempfile.TemporaryDirectory() as folder:
        labels, run, seg, fit = (Path(folder, name) for name in ("l.csv", "run", "s.seg", "f.csv"))
        training.to_csv(labels, index=False)
        for command in (
            ["train", "--task", "breakpoints", "--data", data, "--labels", labels, "--out", run],
            ["denoise", data, "--model", run / "model.pt", "--segments", seg, "--out", fit],
        ):
            began = time.perf_counter()
            arguments = [sys.executable, "-m", "torchpds", *map(str, command)]
            subprocess.run(arguments, check=True, capture_output=True)
            print(f"{command[0]}: {time.perf_counter() - began:.0f} s", file=sys.stderr)
        segments = pd.read_csv(seg, sep="\t", dtype={"ID": str, "chrom": str})
    return wrong(held_out, boundaries(segments))


def rule_errors(data: str, labels: pd.DataFrame) -> dict[str, np.ndarray]:
    """For each rule, the errors of every label under each of a grid of constants."""
    import torch

    from torchpds.prox import TotalVariation

    def fused(signal: np.ndarray, scale: float) -> np.ndarray:
        return (
            TotalVariation(scale * len(signal))(torch.tensor(signal)).diff().nonzero()[:, 0].numpy()
        )

    def pelt(signal: np.ndarray, scale: float) -> np.ndarray:
        ends = ruptures.KernelCPD("linear", min_size=2).fit(signal).predict(pen=scale * len(signal))
        return np.array(ends[:-1], dtype=int) - 1

    profiles, wanted = cgh.read(data), set(zip(labels.iloc[:, 0], labels.iloc[:, 1]))
    values, positions = (
        np.split(v, profiles.chains.offsets[1:-1])
        for v in (profiles.chains.value, profiles.chains.start)
    )
    chains = [
        c
        for c in zip(zip(profiles.samples, profiles.chromosomes), values, positions)
        if c[0] in wanted
    ]
    rules = {
        "fused LASSO, ν = c × probes": (fused, np.geomspace(0.01, 0.08, 13)),
        "ruptures' PELT, penalty = c × probes": (pelt, np.geomspace(0.002, 0.02, 9)),
    }
    return {
        name: np.array(
            [
                wrong(
                    labels,
                    {
                        key: ((at[1:] + at[:-1]) / 2)[rule(signal, scale)]
                        for key, signal, at in chains
                    },
                )
                for scale in grid
            ]
        )
        for name, (rule, grid) in rules.items()
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("profiles")
    parser.add_argument("labels")
    arguments = parser.parse_args()
    labels = pd.read_csv(arguments.labels, dtype={"profile_id": str, "chromosome": str})
    samples = np.random.default_rng(0).permutation(labels["profile_id"].unique())
    fold = labels["profile_id"].map({s: i % FOLDS for i, s in enumerate(samples)}).to_numpy()
    held = [fold == k for k in range(FOLDS)]
    results = {"torchpds": [network(arguments.profiles, labels[~out], labels[out]) for out in held]}
    for name, errors in rule_errors(arguments.profiles, labels).items():
        results[name] = [errors[errors[:, ~out].mean(1).argmin(), out] for out in held]
    print("| method | labels wrong | standard deviation over folds | by fold |\n|---|---|---|---|")
    for name, folds in results.items():
        rates = 100 * np.array([errors.mean() for errors in folds])
        each = ", ".join(f"{rate:.1f}" for rate in rates)
        print(f"| {name} | {np.concatenate(folds).mean():.2%} | {rates.std(ddof=1):.2f} | {each} |")


if __name__ == "__main__":
    main()
