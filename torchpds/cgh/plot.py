"""The genome, with its fit and calls."""

import warnings
from typing import IO, Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from .profiles import Profiles, chromosome_key

MOST_SAMPLES, MOST_LINES = 8, 100
LETTERS_ACROSS = 150  # of the labels' size, in the width of a panel
COLOURS = {"gain": "#d62728", "loss": "#1f77b4"}


def plot(
    file: IO[bytes], kind: str, profiles: Profiles, fitted: np.ndarray, segments: pd.DataFrame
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


def _panel(axes: Any, profiles: Profiles, sample: str, fitted: np.ndarray, calls: Any) -> None:
    chains, left, centres = profiles.chains, 0.0, []
    own = sorted(
        np.flatnonzero(profiles.samples == sample), key=lambda i: _order(profiles.chromosomes[i])
    )
    low, high = _limits(profiles, own, fitted)
    for chain in own:
        probes = slice(*chains.offsets[chain : chain + 2])
        x = chains.start[probes] + (left - chains.start[probes][0] if len(own) > 1 else 0)
        value, dots = chains.value[probes], {"ls": "", "color": "0.6", "rasterized": True}
        axes.plot(x, value, marker=".", ms=2.5, label="probes", **dots)
        for marker, edge, beyond in [("v", low, value < low), ("^", high, value > high)]:
            axes.plot(x[beyond], 0 * x[beyond] + edge, marker=marker, ms=4, clip_on=False, **dots)
        after_gaps = np.flatnonzero(profiles.gaps[probes][:-1]) + 1
        line = (np.insert(v, after_gaps, np.nan) for v in (x, fitted[probes].clip(low, high)))
        axes.plot(*line, color="black", lw=1.2, drawstyle="steps-mid", label="fit")
        for call, colour in COLOURS.items():
            bars: list[tuple[float, float]] = []
            for part in np.split(np.arange(len(x)), after_gaps):
                edges = np.concatenate(
                    [x[part[:1]], (x[part[1:]] + x[part[:-1]]) / 2, x[part[-1:]]]
                )
                called = calls[probes][part] == call
                runs = edges[np.flatnonzero(np.diff(called, prepend=False, append=False))]
                bars += zip(runs[::2], runs[1::2] - runs[::2])
            band = {"transform": axes.get_xaxis_transform(), "alpha": 0.2, "lw": 0.5}
            axes.broken_barh(bars, (0, 1), color=colour, label=call, **band)
        if left and len(own) <= MOST_LINES:
            axes.axvline(left, color="0.8", lw=0.6)
        centres.append((x[0] + x[-1]) / 2)
        left = x[-1] + 1
    if len(own) > 1:
        names = [chromosome_key(name) for name in profiles.chromosomes[own]]
        axes.set_xticks(*_with_room(centres, names, left), fontsize=7, parse_math=False)
    axes.set_title(sample, loc="left", parse_math=False)
    axes.set(xlabel="chromosome" if len(own) > 1 else "position", ylim=(low, high))
    axes.set_ylabel("log2 ratio" if profiles.log_ratios else "value")
    axes.margins(x=0.005)


def _limits(profiles: Profiles, own: list[np.intp], fitted: np.ndarray) -> tuple[float, float]:
    """Room for nearly all probes, and for the fit within reason. The rest is marked at the edge."""
    chains, index = profiles.chains.select(np.array(own))
    low, high = np.percentile(chains.value, [2, 98])
    span = high - low or np.ptp(chains.value) or 1.0
    bottom, top = np.clip([fitted[index].min(), fitted[index].max()], low - span, high + span)
    return min(low, bottom) - 0.3 * span, max(high, top) + 0.3 * span


def _with_room(
    centres: list[float], names: list[str], width: float
) -> tuple[list[float], list[str]]:
    """The labels that do not run into the one before."""
    kept, free = [], -np.inf
    for i, (centre, name) in enumerate(zip(centres, names)):
        half = (len(name) + 0.5) / 2 * width / LETTERS_ACROSS
        if centre - half >= free:
            kept.append(i)
            free = centre + half
    return [centres[i] for i in kept], [names[i] for i in kept]
