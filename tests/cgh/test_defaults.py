"""`torchpds denoise` with no options: right, or open about what it does not know."""

import bz2
import io
import lzma
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import segmentation
import torch

import torchpds as pds
from torchpds import cgh


def bins(*pieces, noise=0.1, width=1000):
    """Pieces are (height, count), on one chromosome."""
    levels = np.repeat(*zip(*pieces)).astype(float)
    value = levels + noise * np.random.default_rng(0).normal(size=len(levels))
    start = width * np.arange(len(value))
    return pd.DataFrame({"chromosome": "chr1", "start": start, "end": start + width, "log2": value})


@pytest.fixture
def run(cli):
    """Returns the fitted table and the segments, whose calls it adds."""

    def denoise(table, *options, head="", fails=False, **layout):
        text = table if isinstance(table, str) else table.to_csv(sep="\t", index=False, **layout)
        Path("probes.txt").write_text(head + text)
        output = cli("denoise", "probes.txt", "--segments", "a.seg", *options, fails=fails)
        if fails:
            return output
        fit = pd.read_csv(io.StringIO(output), dtype={"call": str}).fillna({"call": ""})
        return fit, pd.read_csv("a.seg", sep="\t")

    return denoise


GAIN = ((0, 100), (0.6, 60), (0, 140))
GAIN_CALLS = np.repeat(["neutral", "gain", "neutral"], [100, 60, 140]).tolist()


@pytest.mark.parametrize(
    "kind, least", [("broad", 0.95), ("outliers", 0.95), ("waves", 0.8), ("focal", 0.95)]
)
@pytest.mark.slow
def test_simulated_breaks_are_found(kind, least, tmp_path):
    table, truth = segmentation.simulated(kind, 10 if kind == "focal" else 60, seed=1)
    table.to_csv(tmp_path / "probes.csv", index=False)
    found, _ = segmentation.ours(tmp_path / "probes.csv")
    assert min(segmentation.precision_and_recall(found, truth)) >= least


@pytest.mark.slow
def test_nine_in_ten_labels_are_right(data):
    labels = pd.read_csv(
        data / "neuroblastoma/labels.csv", dtype={"profile_id": str, "chromosome": str}
    )
    found, _ = segmentation.ours(data / "neuroblastoma/profiles.csv.gz")
    assert segmentation.wrong(labels, found).mean() <= 0.1


@pytest.mark.parametrize("scale", [1e-4, 1, 1e4])
@pytest.mark.parametrize("noise", [0, 0.1])
def test_a_plain_column_of_any_scale_is_denoised(run, scale, noise):
    _, seg = run(scale * (5 + bins(*GAIN, noise=noise)[["log2"]]), header=False)
    assert seg["loc.end"].tolist() == [100, 160, 300]


@pytest.mark.parametrize("fault", ["outlier", "tiny weights", "copies", "bare copies", "contigs"])
def test_noise_is_not_called(run, fault):
    table = bins((0, 20 if fault == "outlier" else 600), noise=0.1 if fault == "outlier" else 0.3)
    if fault == "outlier":
        table.loc[7, "log2"] = -5
    elif fault == "tiny weights":
        table["weight"] = 1.0
        table.loc[50:60, ["log2", "weight"]] = -12, 1e-5
    elif fault == "contigs":
        table["chromosome"] = [f"contig{i}" for i in range(600)]
    else:
        table = (
            pd.concat([table] * 2)
            if fault == "copies"
            else table.loc[table.index.repeat(2), ["log2"]]
        )
    fit, seg = run(table)
    assert set(fit["call"]) == {"neutral"} and len(seg) == (600 if fault == "contigs" else 1)


@pytest.mark.parametrize("options", [[], ["--nu", 0.05]])
def test_segments_neither_overlap_nor_span_a_gap(run, options):
    table = bins(*GAIN, width=100_000)
    table["end"] += 250_000
    table.loc[220:, ["start", "end"]] += 25_000_000
    table.loc[99:101, "start"] = table.loc[99, "start"]
    _, seg = run(table, *options)
    assert (seg["loc.start"].to_numpy()[1:] > seg["loc.end"].to_numpy()[:-1]).all()
    assert (seg["loc.end"] >= seg["loc.start"]).all() and 47_000_001 in set(seg["loc.start"])


def test_bins_without_coverage_are_not_neutral(run, cli):
    table = bins((0, 200)).assign(depth=100.0)
    table.loc[90:109, ["log2", "depth"]] = -20, 0
    fit, seg = run(table)
    assert set(fit["call"][90:110]) == {""} and seg["loc.end"].tolist() == [90_000, 200_000]
    assert "homozygous" in cli.stderr and "chr1:90001" in cli.stderr


@pytest.mark.parametrize("log_factor, depth", [(-0.3, -0.6), (0.7, -1.5)])
def test_a_models_breaks_sit_where_the_defaults_do(run, log_factor, depth):
    """The larger penalty leaves only the loss."""
    model = cgh.BreakpointModel()
    torch.nn.init.constant_(model.network[-1].bias, log_factor)
    pds.save(model, "model.pt")
    table = bins((0, 150), (0.5, 150), (0, 350), (depth, 150), (0, 200))
    assert run(table, "--model", "model.pt")[1]["num.mark"].tolist() == [150, 150, 350, 150, 200]


def test_it_says_what_it_read_and_warns_of_an_uncentred_profile(run, cli):
    run(bins((-0.4, 300)))
    assert "300 probes, 1 sample, 1 chromosome" in cli.stderr and "position in start" in cli.stderr
    assert "log2 ratios; starts count from 0" in cli.stderr and "is -0.4" in cli.stderr


def renamed(**names):
    return lambda table: table.rename(columns=names)


def with_values(name, convert):
    return lambda table: table.assign(**{name: convert(table.pop("log2"))})


def from_1(table):
    return table.assign(start=table["start"] + 1)


def grouped(mark):
    return lambda t: t.assign(
        **{k: [f"{v:,}".replace(",", mark) for v in t[k]] for k in ("start", "end")}
    )


def regions(t):
    return pd.DataFrame(
        {"bin": "chr1:" + t["start"].astype(str) + "-" + t["end"].astype(str), "log2": t["log2"]}
    )


LAYOUTS = {
    "longer names": renamed(
        chromosome="Chr_ID", start="Chromosomal.Start", end="binEnd", log2="T.Log R Ratio"
    ),
    "an unknown name over chr1": renamed(chromosome="molecule"),
    "kb": lambda t: t.assign(start=t["start"] / 1e3, end=t["end"] / 1e3).rename(
        columns={"start": "start (kb)", "end": "end_kb"}
    ),
    "Mb": lambda t: t.assign(start=t["start"] / 1e6, end=t["end"] / 1e6).rename(
        columns={"start": "startMb", "end": "End [Mb]"}
    ),
    "commas in thousands": grouped(","),
    "dots in thousands": grouped("."),
    "regions": regions,
    "from 1": from_1,
    "ratios": with_values("Ratio", np.exp2),
    "copy ratios about 2": with_values("LINEAR_COPY_RATIO", lambda v: 2 * np.exp2(v)),
    "copy numbers": with_values("copy_number", lambda v: 2 * np.exp2(v)),
    "log10": with_values("log10 ratio", lambda v: v * np.log10(2)),
    "alleles": lambda t: t.assign(**{"T.B Allele Freq": t["log2"] % 1}).rename(
        columns={"log2": "T"}
    ),
    "a total": lambda t: pd.concat(
        [t, pd.DataFrame({"chromosome": ["Total"], "start": 0, "end": 9, "log2": 36})]
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_other_layouts_give_the_same_segments(run, layout):
    expected = run(bins(*GAIN))[1].iloc[:, 1:]
    fit, seg = run(LAYOUTS[layout](bins(*GAIN)))
    pd.testing.assert_frame_equal(seg.iloc[:, 1:], expected)
    assert fit["call"][:300].tolist() == GAIN_CALLS


@pytest.mark.parametrize("line", ["@SQ\tSN:{0}\tLN:9\n", "#key{0}=0.5\n", "setting {0}\t0.5\n"])
def test_a_header_may_be_thousands_of_lines_long(run, line):
    head = "".join(map(line.format, range(8000)))
    assert run(from_1(bins(*GAIN)), head=head)[1]["loc.start"].tolist() == [1, 100_001, 160_001]


def test_the_file_or_a_flag_says_where_starts_count_from(run):
    table = bins(*GAIN).assign(start=lambda t: t["start"] + 7, end=lambda t: t["end"] - 503)
    assert run(table)[1]["loc.start"][0] == 8
    assert run(table, head="#track coords=1\n")[1]["loc.start"][0] == 7
    assert run(table, "--starts-from", 1)[1]["loc.start"][0] == 7


def test_coverage_is_fitted_but_called_only_when_a_flag_says_what_it_is(run, cli):
    table = with_values("T", lambda v: 80 * np.exp2(v))(bins(*GAIN))
    fit, seg = run(table)
    assert set(fit["call"]) == {""} and "--scale" in cli.stderr and seg["seg.mean"][1] > 100
    assert run(table, "--scale", "coverage")[0]["call"].tolist() == GAIN_CALLS


@pytest.mark.parametrize(
    "change, cause",
    [
        (lambda t: t.drop(columns="end").rename(columns={"start": "offset"}), "offset looks like"),
        (lambda t: t.assign(LG=t.pop("chromosome").index // 150 + 1), "LG looks like the chrom"),
        (lambda t: pd.concat([t.assign(case=c) for c in "AB"]), "case looks like the sample"),
        (lambda t: t.assign(probes=50), "holds segments"),
        (renamed(log2="Segment_Mean"), "holds segments"),
        (lambda t: "fixedStep chrom=6 start=1 step=10\n" + "0.5\n" * 50, "WIG"),
        (lambda t: "##fileformat=VCFv4.2\n#CHROM\tPOS\tQUAL\n1\t5\t0.5\n", "VCF"),
    ],
)
def test_what_cannot_be_known_stops_the_run_by_name(run, change, cause):
    assert cause in run(change(bins(*GAIN)), fails=True)


def test_a_suspected_column_can_be_named_or_left_out(run):
    table = bins(*GAIN).drop(columns="end").rename(columns={"start": "offset"})
    assert run(table, "--position-column", "offset")[1]["loc.start"][1] == 100_000
    assert run(table, "--position-column", "none")[1]["loc.start"][1] == 101


@pytest.mark.parametrize("module", [bz2, lzma])
def test_other_compressions(module, tmp_path):
    (tmp_path / "probes").write_bytes(contents := module.compress(b"0.5\n-0.25\n"))
    assert cgh.read(tmp_path / "probes").chains.value.tolist() == [0.5, -0.25]
    (tmp_path / "probes").write_bytes(contents[:-9])
    with pytest.raises(ValueError, match="cut short"):
        cgh.read(tmp_path / "probes")


@pytest.mark.parametrize(
    "name, said",
    [
        ("Affy_snp6_cnchp.txt.bz2", "position in Chromosomal.Position"),
        ("GT1068.cnv.txt.adjusted", " 1 sample,"),
        ("example_gatk4_denoised_cr.tsv.gz", "count from 1"),
        ("tumour.logR.txt", " 2 samples,"),
        ("denoised_copy_ratios_SAMPLE_000.tsv", "normally 2"),
        ("full-wgs.regions.bed.gz", "no calls"),
        ("tumour.wig", "error: "),
        ("tr95t.cns", "error: "),
        ("cw-tr-log2.seg", "error: "),
    ],
)
def test_files_of_other_tools(cli, data, name, said):
    cli("denoise", data / "formats" / name, fails=said == "error: ")
    assert said in cli.stderr


def test_the_version_and_whole_help(cli):
    assert (
        cli("--version") == f"torchpds {pds.__version__}\n"
        and "..." not in cli("--help").split("\n", 1)[1]
    )
