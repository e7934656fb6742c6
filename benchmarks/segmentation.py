"""The default segmentation beside CBS and PELT, on simulated profiles and on labelled tumours.

    python benchmarks/segmentation.py [--labelled PROFILES LABELS] [--alone]

CBS needs R with DNAcopy. It runs as its manual does: smooth.CNA, then segment, with their defaults.
PELT has no default penalty in ruptures, so it gets the usual one, 2σ² log n.
"""

import argparse
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchpds import cgh

NOISE, WITHIN = 0.2, 2
KINDS = ("broad", "outliers", "waves", "focal")
# For each sample and chromosome, the positions halfway between its segments.
Boundaries = dict[tuple[str, str], Any]
CBS = """
suppressMessages(library(DNAcopy)); set.seed(0); paths <- commandArgs(TRUE); seconds <- 0
probes <- read.csv(paths[1]); found <- list()
for (own in split(probes, probes[[1]])) {
  cna <- suppressWarnings(CNA(own[[4]], own[[2]], own[[3]], "logratio"))
  seconds <- seconds + system.time(fit <- segment(smooth.CNA(cna), verbose = 0), FALSE)[["elapsed"]]
  fit$output$ID <- own[[1]][1]; found[[length(found) + 1]] <- fit$output
}
write.csv(do.call(rbind, found), paths[2], row.names = FALSE); cat(seconds)
"""


def simulated(kind: str, profiles: int, seed: int) -> tuple[pd.DataFrame, Boundaries]:
    """Profiles with three events each: 3 to 10 probes among 10,000, or 50 to 250 among 2,000."""
    random, parts, truth = np.random.default_rng(seed), [], {}
    points = 10_000 if kind == "focal" else 2000
    (shortest, longest), heights = (
        ((3, 10), [-1, 1, 2]) if kind == "focal" else ((50, 250), [-1, -0.42, 0.32, 0.58])
    )
    for sample in range(profiles):
        value, edges, third = NOISE * random.normal(size=points), [], points // 3
        for slot in range(3):
            length = random.integers(shortest, longest + 1)
            first = slot * third + random.integers(50, third - length - 50)
            value[first : first + length] += random.choice(heights)
            edges += [first + 0.5, first + length + 0.5]
        if kind == "outliers":
            sizes = random.uniform(1.5, 4, points) * random.choice([-1, 1], points)
            value += sizes * (random.random(points) < 0.005)
        for height, periods in [(0.1, (80, 160)), (0.05, (25, 50))] if kind == "waves" else []:
            value += height * np.sin(
                2 * np.pi * (np.arange(points) / random.uniform(*periods) + random.random())
            )
        columns = {"chromosome": 1, "position": np.arange(1, points + 1), "log2": value}
        parts.append(pd.DataFrame({"sample": sample, **columns}))
        truth[str(sample), "1"] = np.array(edges)
    return pd.concat(parts), truth


def boundaries(segments: pd.DataFrame) -> Boundaries:
    return {
        (str(sample), str(chromosome)): (
            own["loc.end"].to_numpy()[:-1] + own["loc.start"].to_numpy()[1:]
        )
        / 2
        for (sample, chromosome), own in segments.groupby(["ID", "chrom"])
    }


def ours(path: Path) -> tuple[Boundaries, float]:
    profiles = cgh.read(path)
    cgh.fit(profiles)  # loads the kernel
    began = time.perf_counter()
    segments = cgh.segment(profiles, cgh.fit(profiles))
    return boundaries(segments), time.perf_counter() - began


def cbs(path: Path) -> tuple[Boundaries, float]:
    found = path.with_name("cbs.csv")
    command = [
        "Rscript",
        "-e",
        " ".join(CBS.replace("\n", ";").replace("{;", "{").split()).strip(";"),
        str(path),
        str(found),
    ]
    seconds = float(subprocess.run(command, check=True, capture_output=True).stdout)
    return boundaries(pd.read_csv(found, dtype={"ID": str, "chrom": str})), seconds


def pelt(path: Path) -> tuple[Boundaries, float]:
    import ruptures

    profiles, found = cgh.read(path), {}
    chains, began = profiles.chains, time.perf_counter()
    for i, key in enumerate(zip(profiles.samples, profiles.chromosomes)):
        value, at = (
            v[chains.offsets[i] : chains.offsets[i + 1]] for v in (chains.value, chains.start)
        )
        penalty = 2 * (np.median(np.abs(np.diff(value))) / 0.9539) ** 2 * np.log(len(value))
        ends = np.array(ruptures.KernelCPD("linear").fit(value).predict(pen=penalty)[:-1], int)
        found[key] = (at[ends - 1] + at[ends]) / 2
    return found, time.perf_counter() - began


def precision_and_recall(found: Boundaries, truth: Boundaries) -> tuple[float, float]:
    """Each true break counts once."""
    hits = sum((np.abs(found[key][:, None] - truth[key]) <= WITHIN).any(0).sum() for key in truth)
    return hits / max(sum(map(len, found.values())), 1), hits / sum(map(len, truth.values()))


def events_found(found: Boundaries, truth: Boundaries) -> float:
    """The share of events that have both their edges."""
    near = [(np.abs(found[key][:, None] - truth[key]) <= WITHIN).any(0) for key in truth]
    return float(np.concatenate(near).reshape(-1, 2).all(1).mean())


def wrong(labels: pd.DataFrame, found: Boundaries) -> Any:
    """For each label, whether its region has the other kind."""
    has_break = [
        ((cuts := found[sample, chromosome]) >= low)[cuts <= high].any()
        for sample, chromosome, low, high, _ in labels.itertuples(index=False)
    ]
    return np.array(has_break) != (labels["annotation"] == "breakpoint").to_numpy()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--labelled", nargs=2, metavar=("PROFILES", "LABELS"))
    parser.add_argument("--alone", action="store_true", help="leave the peers out")
    options = parser.parse_args()
    methods: dict[str, Callable[[Path], tuple[Boundaries, float]]] = {"torchpds": ours}
    methods |= {} if options.alone else {"CBS": cbs, "PELT": pelt}
    print("| |", " | ".join(methods), "|\n" + "|---" * (len(methods) + 1) + "|")

    def row(title: str, path: Path, score: Callable[[Boundaries], str]) -> None:
        results = [method(path) for method in methods.values()]
        cells = [f"{score(found)} ({seconds:.3g} s)" for found, seconds in results]
        print(f"| {title} |", " | ".join(cells), "|", flush=True)

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "probes.csv")
        for kind in KINDS:
            table, truth = simulated(kind, 20 if kind == "focal" else 100, seed=2026)
            table.to_csv(path, index=False)

            def score(found: Boundaries, kind: str = kind, truth: Boundaries = truth) -> str:
                if kind == "focal":
                    return f"{events_found(found, truth):.0%}"
                return "{:.2f}, {:.2f}".format(*precision_and_recall(found, truth))

            row(kind, path, score)
        if options.labelled:
            names = {"profile_id": str, "chromosome": str}
            probes, labels = (pd.read_csv(name, dtype=names) for name in options.labelled)
            probes.merge(labels[list(names)].drop_duplicates()).to_csv(path, index=False)
            row("labels wrong", path, lambda found: f"{wrong(labels, found).mean():.1%}")


if __name__ == "__main__":
    main()
