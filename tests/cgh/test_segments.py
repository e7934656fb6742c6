import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from problems import cvxpy_lasso

import torchpds as pds
from torchpds.cgh import labels, learning


@pytest.fixture
def probes(cli):
    """Two chromosomes, shuffled: the first has a gain in its middle, and the second is lost."""
    random = np.random.default_rng(0)
    table = pd.DataFrame(
        {
            "sample": "=A1",
            "chromosome": np.repeat(["chr1", "chrX"], [90, 30]),
            "position": 100 * np.arange(1, 121),
            "log2": np.repeat([0, 1, 0, -0.7], 30) + 0.05 * random.normal(size=120),
            "weight": random.uniform(0.5, 1.5, 120),
        }
    )
    table.loc[10, "log2"], table.loc[70, ["log2", "weight"]] = np.nan, (9.0, 0.0)
    table = table.sample(frac=1, random_state=0).reset_index(drop=True)
    table.to_csv("probes.csv", index=False)
    return table


def test_the_fit_is_each_chromosomes_weighted_minimiser_in_input_order(cli, probes):
    fit = pd.read_csv(io.StringIO(cli("denoise", "probes.csv", "--mu", 0.01, "--nu", 0.1)))
    assert fit["position"].equals(probes["position"]) and fit["fitted"].notna().all()
    seen = fit[fit["log2"].notna() & (fit["weight"] > 0)].sort_values("position")
    for _, part in seen.groupby("chromosome"):
        expected = cvxpy_lasso(part["log2"], 0.01, 0.1, part["weight"])
        np.testing.assert_allclose(part["fitted"], expected, atol=1e-6)


def test_segments_calls_and_picture(cli, probes):
    cli("denoise", "probes.csv", "--out", "fit.csv", "--segments", "a.seg", "--plot", "a.png")
    fit, seg = pd.read_csv("fit.csv").sort_values("position"), pd.read_csv("a.seg", sep="\t")
    assert list(seg) == ["ID", "chrom", "loc.start", "loc.end", "num.mark", "seg.mean"]
    assert set(seg["ID"]) == set(fit["sample"]) == {"'=A1"}  # no formula
    calls = np.repeat(["neutral", "gain", "neutral", "loss"], 30)
    calls[[10, 70]] = ""  # which have no data
    assert fit["call"].fillna("").tolist() == calls.tolist() and len(seg) == 4
    seen = probes[probes["weight"] > 0].dropna()
    for _, chromosome, start, end, count, mean in seg.itertuples(index=False):
        raw = seen[(seen["chromosome"] == chromosome) & seen["position"].between(start, end)]
        assert len(raw) == count and np.average(
            raw["log2"], weights=raw["weight"]
        ) == pytest.approx(mean)
    assert seg["num.mark"].sum() == len(seen) and Path("a.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    "arguments, cause",
    [
        (["--nu", -1], "nu must be"),
        (["--column", "depth"], "choose from sample"),
        (["--segments", "absent/a.seg"], "create the folder"),
        (["--plot", "probes.csv"], "--plot"),
        (["--segments", "probes.csv"], "overwrite"),
        (["--model", "absent.pt"], "absent.pt"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_no_file(cli, probes, arguments, cause):
    assert cause in cli("denoise", "probes.csv", "--out", "fit.csv", *arguments, fails=True)
    assert [path.name for path in Path().iterdir()] == ["probes.csv"]


def test_bins_without_coverage_keep_their_rows_and_do_not_pull(cli, data):
    path = data / "formats/amplicon.cnr"
    fit = pd.read_csv(io.StringIO(cli("denoise", path)))
    assert len(fit) == len(pd.read_csv(path, sep="\t"))
    assert fit["log2"].min() < -19 and fit["fitted"].min() > -10


def test_gbm_has_its_gains_and_its_long_loss(cli, data):
    calls = pd.read_csv(io.StringIO(cli("denoise", data / "gbm.csv")))["call"]
    assert (calls[[85, 128]] == "gain").all() and (calls[300:700] == "loss").mean() > 0.9


def test_a_label_is_wrong_if_its_region_has_the_other_kind():
    regions = pd.DataFrame({"chain": [0, 0, 1, 1], "min": [0, 50] * 2, "max": [40, 90] * 2})
    regions["breakpoint"] = [True, True, False, False]
    wrong = labels.mistakes(regions, np.array([0, 1, 1]), np.array([20, 45, 60]))
    assert wrong.tolist() == [False, True, False, True]


def test_training_on_labels_finds_steps_that_the_starting_rule_misses(cli, monkeypatch):
    monkeypatch.setattr(learning.Breakpoints, "log", lambda *_: None)
    random, stepped = np.random.default_rng(0), np.arange(40) % 2
    values = 0.01 * random.normal(size=(40, 60)) + 0.08 * stepped[:, None] * (np.arange(60) >= 30)
    sample, position = np.indices(values.shape).reshape(2, -1)
    table = {"sample": sample, "chromosome": 1, "position": position, "log2": values.ravel()}
    pd.DataFrame(table).to_csv("probes.csv", index=False)
    kinds = np.array(["normal", "breakpoint"])[stepped]
    table = {
        "profile_id": range(40),
        "chromosome": "chr1",
        "min": 20,
        "max": 40,
        "annotation": kinds,
    }
    pd.DataFrame(table).to_csv("labels.csv", index=False)
    cli(
        "train",
        "--task",
        "breakpoints",
        "--data",
        "probes.csv",
        "--labels",
        "labels.csv",
        "--steps",
        100,
        "--out",
        "run",
    )
    for options, expected in [
        (["--nu", 0.03 * 60], 0 * stepped),
        (["--model", "run/model.pt"], stepped),
    ]:
        cli("denoise", "probes.csv", *options, "--segments", "a.seg")
        seg = pd.read_csv("a.seg", sep="\t")
        assert seg["loc.start"].between(21, 40).groupby(seg["ID"]).any().tolist() == list(expected)


@pytest.mark.parametrize("seed", range(3))
def test_penalties_that_denoise_best_leave_no_staircase(cli, seed):
    levels = np.repeat([0, 0.5, 0, -0.5, 0], [150, 150, 350, 150, 200])
    np.savetxt("probes.txt", levels + np.random.default_rng(seed).normal(0, 0.15, 1000))
    pds.save(pds.FusedLassoDenoiser(0.005, 0.7, 50), "model.pt")
    cli("denoise", "probes.txt", "--model", "model.pt", "--segments", "out.seg")
    counts = pd.read_csv("out.seg", sep="\t")["num.mark"].to_numpy()
    assert len(counts) == 5 and abs(counts.cumsum() - [150, 300, 650, 800, 1000]).max() <= 2
