import gzip
import io
import re
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from torchpds import cgh
from torchpds.cgh import source
from torchpds.cgh.labels import read_labels

VALUES = [0.25, -0.5, 1.125, -0.75, 0.5, 0.375]
ROWS = [f"tumeur é,{7 + i // 3},{1000 * (1 + i % 3)},{value}" for i, value in enumerate(VALUES)]
HEADER = "sample,chromosome,position,logratio"
CLEAN = "\n".join([HEADER, *ROWS, ""])
SEMICOLONS = CLEAN.replace(",", ";")
QUOTED = re.sub(r"[^,\n]+", r'"\g<0>"', CLEAN)
AS_SAVED = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "Windows": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode()),
    "decimal commas": SEMICOLONS.replace(".", ","),
    "spaces": QUOTED.replace(",", "   "),
    "a space after each comma": CLEAN.replace(",", ", "),
    "typeset minus": CLEAN.replace("-", "−"),
    "title and comments": "Array CGH, 2024\n\n# by R\ntrack name=x\n" + CLEAN + "# end\n",
    "blank rows": CLEAN.replace("\n", "\n\n,,,\n"),
    "quotes": QUOTED,
    "R's row names": "\n".join([HEADER, *(f'"{i + 1}",{row}' for i, row in enumerate(ROWS))]),
    "an index": "\n".join([f",{HEADER}", *(f"{i},{row}" for i, row in enumerate(ROWS))]),
    "no header": "\n".join(ROWS),
    "other names": CLEAN.replace(HEADER, "Sample ID,CHROM,Pos (bp),Log2 Ratio"),
    "chr7 and 7": CLEAN.replace(",7,1", ",chr7,1"),
    "unsorted": "\n".join([HEADER, *(ROWS[i] for i in (2, 5, 0, 4, 1, 3))]),
    "missing values": CLEAN
    + "".join(f"tumeur é,7,1500,{na}\n" for na in ("NA", "", "#N/A", "nan")),
}


@pytest.fixture
def read(tmp_path):
    def run(contents, *values, **names):
        path = tmp_path / "probes.txt"
        path.write_bytes(contents if isinstance(contents, bytes) else contents.encode())
        return cgh.read(path, values, **names)

    return run


@pytest.mark.parametrize("form", AS_SAVED)
def test_a_file_as_people_save_it_reads_like_a_clean_one(read, form):
    profiles = read(AS_SAVED[form])
    assert profiles.chains.value.tolist() == VALUES
    assert profiles.chains.start.tolist() == [1000, 2000, 3000] * 2
    assert profiles.chains.sizes.tolist() == [3, 3] and set(profiles.samples) == {"tumeur é"}


@pytest.mark.parametrize("form", ["plain", "header", "title", "decimal commas", "npy", "bedGraph"])
def test_one_signal(read, form):
    array, column = io.BytesIO(), "\n".join(map(str, VALUES))
    np.save(array, VALUES)
    bins = (f"chr1\t{10 * i}\t{10 * i + 10}\t{value}\n" for i, value in enumerate(VALUES))
    forms = {
        "plain": column,
        "header": "y\n" + column,
        "title": 'A report\n""\ny\n' + column,
        "decimal commas": column.replace(".", ","),
        "npy": array.getvalue(),
        "bedGraph": "track type=bedGraph\n" + "".join(bins),
    }
    assert read(forms[form]).chains.value.tolist() == VALUES


def test_a_comma_and_a_space_part_whole_numbers(read):
    profiles = read("sample, chr, pos, log2\n4, 1, 10, 0.5\n4, 1, 20, 0.25\n")
    assert (profiles.samples.tolist(), profiles.chromosomes.tolist()) == (["4"], ["1"])


def test_labels_without_a_profile_are_reported(read, tmp_path, caplog):
    rows = ["sample,chr,min,max,label", "tumeur é,7,0,9,normal", "tumeur é,,0,9,normal"]
    (tmp_path / "labels.csv").write_bytes("\n".join(rows).encode())
    assert len(read_labels(str(tmp_path / "labels.csv"), read(CLEAN))) == 1
    assert "line 3" in caplog.text


def test_a_name_is_one_sample_however_its_accent_is_encoded(read):
    assert set(read(CLEAN.replace("é", "e\u0301", 1)).samples) == {"tumeur e\u0301"}


@pytest.mark.parametrize("slip", ["TUMEUR É", "tumeur é.", "ｔumeur é"])
def test_samples_that_differ_by_a_slip_stay_apart_with_a_warning(read, caplog, slip):
    assert len(set(read(CLEAN.replace("tumeur é", slip, 1)).samples)) == 2
    assert slip in caplog.text and "spell them alike" in caplog.text


def test_standard_input(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(AS_SAVED["gzip"])))
    assert cgh.read("-").chains.value.tolist() == VALUES


def test_a_wide_table_has_a_sample_in_each_column(read):
    table = "index,position,depth,A,B\n1,10,30.5,0.5,-0.25\n2,20,31.5,-0.5,0.75\n"
    assert read(table).samples.tolist() == ["A", "B"]
    assert read(table).chains.value.tolist() == [0.5, -0.5, -0.25, 0.75]
    assert read("17,23\n0.5,-0.25\n-0.5,0.75\n").samples.tolist() == ["17", "23"]
    assert read(table, "b").chains.value.tolist() == [-0.25, 0.75]


@pytest.mark.parametrize(
    "contents, message",
    [
        ("# note\n\n" + CLEAN.replace("1.125", "1.1.25"), "line 6: '1.1.25'"),
        ("log2,logratio\n0.5,0.25\n", "--column: log2, logratio"),
        ("index,position,depth\n1,10,30.5\n2,20,31.5\n", "cannot tell"),
        ("log2,weight\n0.5,1\n0.5,-1\n", "line 3.*negative"),
        ("log2\nNA\n", "no observed"),
        ("", "no data"),
        (b"PK\x03\x04", "workbook"),
        (AS_SAVED["gzip"][:-9], "cut short"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(read, contents, message):
    with pytest.raises(ValueError, match=message):
        read(contents)


def test_the_size_limit_counts_after_decompression(read, monkeypatch):
    monkeypatch.setattr(source, "LIMIT", 1000)
    with pytest.raises(ValueError, match="larger than the limit"):
        read(gzip.compress(b"0.5\n" * 300))


@pytest.mark.parametrize(
    "name, samples, rows",
    [("gbm.csv", 1, 990), ("coriell.csv", 2, 2271), ("bladder.csv.gz", 43, 2215)],
)
def test_public_files(data, name, samples, rows):
    profiles = cgh.read(Path(data, name))
    assert profiles.source.shape == (samples, rows) and len(set(profiles.samples)) == samples


@pytest.mark.parametrize("seed", range(4))
def test_random_tables_come_back_as_they_were_written(read, seed):
    random = np.random.default_rng(seed)

    def pick(*choices):
        return choices[random.integers(len(choices))]

    for _ in range(40):
        rows = pick(2, 5, 40, 400)
        position = pick(1, 100, 10**6) + pick(1, 7, 10**4) * np.arange(rows)
        values = (pick(0, 0, 3) + pick(0.2, 2) * random.normal(size=rows)).round(pick(1, 3, 12))
        keys = {"sample": pick(1, "T1"), "chr": pick(1, 12, "X", "chr2"), "pos": position}
        keys = dict(list(keys.items())[pick(0, 1, 2, 3) :])
        separator, mark = pick(",.", ",.", ";,", ";.", "\t.", "\t,", " .", " ,")
        text = pd.DataFrame(keys | {pick("log2", "value", "y"): values}).to_csv(
            sep=separator, decimal=mark, index=False, header=pick(True, True, False)
        )
        chains = read(text).chains
        assert chains.value.tolist() == values.tolist(), text[:200]
        assert not keys or chains.start.tolist() == position.tolist(), text[:200]


def wide(names, last):
    noise = np.random.default_rng(0).normal(2, 0.1, (60, 2))
    rows = [
        f"1\t{100 * i + 1}\t{a:.3f}\t{b:.3f}\t{last(2 + 2 * (i > 29))}"
        for i, (a, b) in enumerate(noise)
    ]
    return "\n".join(["\t".join(["chromosome", "position", *names]), *rows])


@pytest.mark.parametrize(
    ("names", "last"),
    [
        (["ann", "bob", "cy"], "{:.3f}".format),
        (["S1", "S2", "S3"], str),
        (["a_A", "a_B", "a_C"], float),
    ],
)
def test_a_sample_of_whole_numbers_is_a_sample(tmp_path, names, last):
    (tmp_path / "wide.tsv").write_text(wide(names, last))
    profiles = cgh.read(tmp_path / "wide.tsv", scale="copies")
    assert profiles.samples.tolist() == names
    assert profiles.chains.value[120:].tolist() == [0] * 30 + [1] * 30


def test_whole_numbers_that_may_be_no_sample_get_a_warning(tmp_path, caplog):
    (tmp_path / "wide.tsv").write_text(wide(["ann", "bob", "cy"], str))
    assert cgh.read(tmp_path / "wide.tsv").samples.tolist() == ["ann", "bob"]
    assert "whole numbers: cy" in caplog.text


SETTINGS = "TYPE\ttext\ttext\nFEPARAMS\tProtocol_Name\tScan_Date\nDATA\tCGH_107\t01-01-2020\n*\n"
SETTINGS += "TYPE\tfloat\nSTATS\tgDarkOffsetAverage\nDATA\t23.5\n*\nTYPE" + "\tinteger" * 10 + "\n"


@pytest.mark.parametrize("preamble", [SETTINGS, ""])
def test_agilents_ratios_are_log10_and_its_controls_no_probes(tmp_path, preamble):
    header = "FEATURES FeatureNum Row Col ControlType ProbeName SystematicName PositionX PositionY"
    rows = [f"{header} LogRatio LogRatioError"]
    for i in range(40):
        kind, name = (
            (1, "DarkCorner")
            if i % 4 == 0
            else (0, f"chr2:{9000 - 100 * i:09}-{9059 - 100 * i:09}")
        )
        rows.append(
            f"DATA {i + 1} 1 {i + 1} {kind} A_{i} {name} {20.5 * i} 7.25 {0.13 + kind:e} 0.06"
        )
    (tmp_path / "fe.txt").write_text(preamble + "\n".join(rows).replace(" ", "\t"))
    chains = cgh.read(tmp_path / "fe.txt").chains
    assert np.allclose(chains.value, [np.log2(10**0.13)] * 30) and chains.start[0] == 5100
    (tmp_path / "fe.txt").write_text((tmp_path / "fe.txt").read_text().replace("chr2:", "NM_"))
    with pytest.raises(ValueError, match="Agilent Feature Extraction"):
        cgh.read(tmp_path / "fe.txt")


def test_agilents_ratios_are_known_though_few_of_its_columns_are_left(tmp_path):
    rows = [f"{i + 1},chr2,{100 * i + 1},{100 * i + 60},0.13" for i in range(30)]
    (tmp_path / "fe.csv").write_text("\n".join(["FeatureNum,Chr,Start,Stop,LogRatio", *rows]))
    assert np.allclose(cgh.read(tmp_path / "fe.csv").chains.value, [np.log2(10**0.13)] * 30)
