"""The genome, with its fit and calls."""

import warnings
from typing import IO, Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from .profiles import Profiles, chromosome_key

MOST_SAMPLES = 8
COLOURS = {"gain": "#d62728", "loss": "#1f77b4"}


def plot(
    file: IO[bytes], kind: str, profiles: Profiles, fitted: Any, segments: pd.DataFrame
) -> None:
    """One panel for each of the first few samples, with the chromosomes side by side."""
    samples = list(dict.fromkeys(profiles.samples))
    shown = samples[:MOST_SAMPLES]
    figure = Figure(figsize=(11, 0.8 + 2.4 * len(shown)), layout="constrained")
    calls = np.repeat(segments["call"].to_numpy(), segments["num.mark"].to_numpy())
    for sample, axes in zip(shown, figure.subplots(len(shown), squeeze=False)[:, 0]):
        _panel(axes, profiles, sample, fitted, calls)
    handles = dict(zip(*reversed(figure.axes[0].get_legend_handles_labels())))
    figure.legend(handles.values(), handles, loc="outside upper right", ncols=4, frameon=False)
    if len(samples) > len(shown):
        figure.suptitle(f"The first {len(shown)} of {len(samples)} samples")
    with warnings.catch_warnings(action="ignore"):  # of letters that the font lacks
        figure.savefig(file, format=kind, dpi=110)


def _order(name: str) -> tuple[int, str]:
    key = chromosome_key(name)
    return (int(key), "") if key.isdecimal() else (10**9, key)


def _panel(axes: Any, profiles: Profiles, sample: str, fitted: Any, calls: Any) -> None:
    chains, left, centres = profiles.chains, 0.0, []
    own = sorted(
        np.flatnonzero(profiles.samples == sample), key=lambda i: _order(profiles.chromosomes[i])
    )
    for chain in own:
        probes = slice(*chains.offsets[chain : chain + 2])
        x = chains.start[probes] + (left - chains.start[probes][0] if len(own) > 1 else 0)
        axes.plot(
            x, chains.value[probes], ".", color="0.65", ms=2.5, rasterized=True, label="probes"
        )
        axes.plot(x, fitted[probes], color="black", lw=1.2, drawstyle="steps-mid", label="fit")
        edges = np.concatenate([x[:1], (x[1:] + x[:-1]) / 2, x[-1:]])
        for call, colour in COLOURS.items():
            runs = edges[
                np.flatnonzero(np.diff(calls[probes] == call, prepend=False, append=False))
            ]
            bars = list(zip(runs[::2], runs[1::2] - runs[::2]))
            band = {"transform": axes.get_xaxis_transform(), "alpha": 0.2, "lw": 0.5}
            axes.broken_barh(bars, (0, 1), color=colour, label=call, **band)
        if left:
            axes.axvline(left, color="0.8", lw=0.6)
        centres.append((x[0] + x[-1]) / 2)
        left = x[-1] + 1
    if len(own) > 1:
        names = [chromosome_key(name) for name in profiles.chromosomes[own]]
        axes.set_xticks(centres, names, fontsize=7, parse_math=False)
    axes.set_title(sample, loc="left", parse_math=False)
    axes.set(xlabel="chromosome" if len(own) > 1 else "position", ylabel="log ratio")
    axes.margins(x=0.005)
