"""Files that could be read, or written, wrongly and in silence."""

import io
import os
import signal
import struct
import subprocess
import sys
import time
import zlib

import numpy as np
import pytest
import tifffile
from PIL import Image

from torchpds import cgh
from torchpds._support.files import replacing, replacing_all
from torchpds.pictures import photographs, png
from torchpds.pictures.kernels import read_kernel

RANDOM = np.random.default_rng(0)
SMALL = np.array([[1, 2, 1], [2, 5, 3], [1, 2, 1]]) / 20
GAUSSIAN = np.exp(-np.square(np.indices((21, 21)) - 10).sum(0) / 4.5)


def rows(between, end="\n", cell="{}", mark="."):
    return end.join(between.join(cell.format(v).replace(".", mark) for v in row) for row in SMALL)


@pytest.mark.parametrize(
    "text",
    [
        rows("\t", mark=","),
        rows(" ", mark=","),
        rows(";", mark=","),
        rows(",", cell='"{}"', mark=","),
        rows(" ", "; "),
        rows(",", ";"),
        rows(", ", ";\n"),
        f"[{rows(' ', ';')}];",
    ],
)
def test_a_kernel_in_any_spelling(text, tmp_path):
    (tmp_path / "k.txt").write_text(text)
    assert np.allclose(read_kernel(tmp_path / "k.txt"), SMALL / SMALL.sum())


@pytest.mark.parametrize("text", ["0,.1,.2\n1,.2,.4\n2,.1,.2", "1 1 2 1\n2 2 4 2\n3 1 2 1"])
def test_a_kernel_with_an_index_column_is_refused(text, tmp_path):
    (tmp_path / "k.txt").write_text(text)
    with pytest.raises(ValueError, match="numbers the rows"):
        read_kernel(tmp_path / "k.txt")


@pytest.mark.parametrize(
    ("kernel", "said"),
    [
        (2000 * GAUSSIAN + 100 + RANDOM.normal(size=(21, 21)), "flat background"),
        (np.fft.ifftshift(GAUSSIAN), "centred on its corner"),
    ],
)
def test_a_measured_kernel_is_mended(kernel, said, tmp_path, caplog):
    np.save(tmp_path / "k.npy", kernel)
    assert abs(read_kernel(tmp_path / "k.npy") - GAUSSIAN / GAUSSIAN.sum()).sum() < 0.02
    assert said in caplog.text


@pytest.mark.parametrize(
    "kernel", [np.ones((9, 9)), np.eye(15), GAUSSIAN, GAUSSIAN[7:14, 7:14] ** 0.2]
)
def test_an_ordinary_kernel_is_left_alone(kernel, tmp_path, caplog):
    np.save(tmp_path / "k.npy", kernel)
    assert np.allclose(read_kernel(tmp_path / "k.npy"), kernel / kernel.sum()) and not caplog.text


@pytest.mark.parametrize("names", ['a,"b\nx",c', 'a,b,"c\r\nx"', '"a\n\nx","b\ny",c'])
def test_a_line_break_in_a_heading_moves_no_column(names, tmp_path):
    lines = "".join(f"1,{1000 * i + 1},0.1{i},0.2{i},0.3{i}\n" for i in range(20))
    (tmp_path / "t.csv").write_text(f"chromosome,position,{names}\n{lines}")
    table = cgh.table.read_table(str(tmp_path / "t.csv"))
    assert [(n[0], c[0]) for n, c in zip(table.names, table.columns)][2:] == [
        ("a", "0.10"),
        ("b", "0.20"),
        ("c", "0.30"),
    ]
    assert table.line(0) == 2 + names.count("\n")


def test_missing_compressed_pixels_are_refused(tmp_path):
    pixels, buffer = RANDOM.integers(150, 250, (64, 64, 3), np.uint8), io.BytesIO()
    tifffile.imwrite(buffer, pixels, compression="jpeg")
    (tmp_path / "cut.tif").write_bytes(buffer.getvalue()[: buffer.tell() // 2])
    Image.fromarray(pixels).save(tmp_path / "big.jpg")
    contents = (tmp_path / "big.jpg").read_bytes()
    at = contents.index(b"\xff\xc0") + 5
    (tmp_path / "big.jpg").write_bytes(contents[:at] + b"\1\0\1\0" + contents[at + 4 :])
    for name, cause in [("cut.tif", "cut short"), ("big.jpg", "end before")]:
        with pytest.raises(ValueError, match=cause):
            photographs.read(tmp_path / name)
    Image.new("RGB", (40, 40), (128, 128, 128)).save(tmp_path / "grey.jpg")
    assert (photographs.read(tmp_path / "grey.jpg").pixels == 128).all()


def test_a_float_tiff_with_differences_is_written_back(tmp_path):
    values = RANDOM.random((40, 50), np.float32)
    Image.fromarray(values).save(tmp_path / "a.tif", compression="tiff_lzw", tiffinfo={317: 2})
    picture, buffer = photographs.read(tmp_path / "a.tif"), io.BytesIO()
    photographs.write(buffer, "TIFF", picture._replace(pixels=picture.pixels / 2))
    assert np.array_equal(Image.open(buffer), values / 2)


def test_a_png_drops_chunks_that_depend_on_its_pixels(caplog):
    def chunk(name):
        return struct.pack(">I4s4sI", 4, name, b"body", zlib.crc32(name + b"body"))

    Image.new("L", (8, 8), 9).save(before := io.BytesIO(), "PNG")
    head, rest = before.getvalue()[:33], before.getvalue()[33:]
    pictures = png.read(head + chunk(b"caBX") + chunk(b"gAMA") + chunk(b"prVt") + rest)
    png.write(after := io.BytesIO(), pictures)
    kept = [name for name in (b"caBX", b"gAMA", b"prVt") if name in after.getvalue()]
    assert kept == [b"gAMA", b"prVt"] and "caBX" in caplog.text


@pytest.mark.skipif(os.name != "posix", reason="needs modes and signals")
class TestReplacing:
    def test_a_private_file_stays_private(self, tmp_path):
        (path := tmp_path / "private").touch(0o600)
        with replacing(path) as file:
            assert os.fstat(file.fileno()).st_mode & 0o777 == 0o600
        assert path.stat().st_mode & 0o777 == 0o600

    @pytest.mark.parametrize("failing", [0, 1])
    def test_a_failed_flush_replaces_no_file(self, failing, tmp_path, monkeypatch):
        paths, calls = [tmp_path / "a", tmp_path / "b"], iter(range(2))

        def fsync(_):
            if next(calls) == failing:
                raise OSError("full")

        monkeypatch.setattr(os, "fsync", fsync)
        with pytest.raises(OSError, match="full"), replacing_all(paths) as files:
            files[0].write(b"new")
        assert not list(tmp_path.iterdir())

    @pytest.mark.slow
    def test_termination_leaves_no_partial_file(self, tmp_path):
        command = [sys.executable, "-m", "torchpds", "denoise", "-", "--out", tmp_path / "out.csv"]
        with subprocess.Popen(command, stdin=subprocess.PIPE) as process:
            while process.poll() is None and not list(tmp_path.iterdir()):
                time.sleep(0.05)
            process.send_signal(signal.SIGTERM)
            assert process.wait(60) == 143 and not list(tmp_path.iterdir())
