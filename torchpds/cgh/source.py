"""From a path to bytes or text: standard input, compression, the size limit and encodings."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import sys
import zlib
from pathlib import Path
from typing import IO, Any

LIMIT = 2 * 2**30  # bytes, after decompression
COMPRESSIONS = {b"\x1f\x8b": ("gzip", gzip), b"BZh": ("bz2", bz2), b"\xfd7zXZ": ("xz", lzma)}
# Formats that we do not read, by how they start.
FOREIGN = {
    rb"PK\x03\x04|\xd0\xcf\x11\xe0": "a workbook or an archive; save the table as CSV",
    rb"(?s:.{257})ustar": "a tar archive; unpack it",
    rb"\x28\xb5\x2f\xfd": "compressed by zstd; unpack it, or use gzip, bz2 or xz",
    rb"BAM\x01|CRAM|(@.*\n)+(\S+\t){5}(\d+[MIDNSHP=X])+\t": "BAM, CRAM or SAM, which holds reads; "
    "count them in bins first",
    rb"##fileformat=VCF|BCF\x02": "VCF; export its log ratios as a table",
    rb"##gff-version": "GFF; export its values as a table",
    rb"\x26\xfc\x8f\x88": "bigWig; convert it to bedGraph",
    rb"(.*\n){0,200}?(fixed|variable)Step\s": "WIG; convert it to bedGraph",
    rb"\x89HDF": "HDF5; export the table as CSV",
    rb"PAR1|ARROW1": "Parquet or Feather; export the table as CSV",
    rb"RD[XA]\d\n|X\n\0\0\0": "R's own format; export the table with write.csv",
    rb">.*\r?\n[ACGTNacgtn]{20}": "FASTA, which holds sequences; give a table of log ratios",
    rb"\s*(\{\s*\"|\[\s*[\[{\d-]|<[?!a-z])": "JSON, XML or HTML; export the table as CSV",
    rb"%PDF": "a PDF; export the table as CSV",
}
WESTERN = set("µ°±–—’“”·×² \xa0äöüßéèêëàâçñáíóúîïôûùåøæãõÄÖÜÉÀÅØÁ€")


def read_bytes(path: str) -> bytes:
    """The contents of a file, or of standard input for "-", decompressed."""
    if path == "-":
        data = _limited(sys.stdin.buffer)
    else:
        _check_size(Path(path).stat().st_size)
        with open(path, "rb") as file:
            data = _limited(file)
    for start, (name, module) in COMPRESSIONS.items():
        if data.startswith(start):
            return _decompressed(data, name, module)
    return data


def _decompressed(data: bytes, name: str, module: Any) -> bytes:
    try:
        with module.open(io.BytesIO(data)) as stream:
            # Count before keeping much, so that a small file cannot fill the memory.
            if len(contents := stream.read(1 << 28)) < 1 << 28:
                _check_size(len(contents))
                return contents
            del contents
            if module is gzip:  # which ends with its size
                _check_size(int.from_bytes(data[-4:], "little"))
            while stream.read(1 << 24):
                _check_size(stream.tell())
            stream.seek(0)
            return stream.read()
    except (EOFError, OSError, zlib.error, lzma.LZMAError):
        raise ValueError(f"the {name} file is damaged or cut short; copy it again") from None


def _limited(stream: IO[bytes]) -> bytes:
    kept = io.BytesIO()
    while chunk := stream.read(1 << 24):
        kept.write(chunk)
        _check_size(kept.tell())
    return kept.getvalue()


def _check_size(size: int) -> None:
    if size > LIMIT:
        raise ValueError(
            f"it is larger than the limit of {LIMIT / 2**30:g} GiB after decompression; "
            "split it by sample"
        )


def decode(data: bytes) -> str:
    """Text with Unix line ends."""
    for start, what in FOREIGN.items():
        if re.match(start, data[: 1 << 20].removeprefix(codecs.BOM_UTF8)):
            raise ValueError(f"it is {what}")
    try:
        text = data.decode(_encoding(data))
    except UnicodeError:
        raise ValueError("its text is damaged; save it again as UTF-8") from None
    if "\0" in text:
        raise ValueError(
            "it is no text table, .npy file or known picture; save a table as CSV, and a picture "
            "as PNG or TIFF"
        )
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _encoding(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    head = data[:4096]
    for name, high in [("utf-16-le", head[1::2]), ("utf-16-be", head[::2])]:
        if high.count(0) > 0.7 * len(high):
            return name
    try:
        data.decode()
        return "utf-8"
    except UnicodeError:
        pass
    from charset_normalizer import from_bytes

    # A table is nearly all digits, which tell a detector nothing: show it the other lines.
    lines = (line for line in io.BytesIO(data) if not line.isascii())
    sample = b"".join(line for line, _ in zip(lines, range(200)))
    western = sample.decode("cp1252", "replace")
    if all(letter.isascii() or letter in WESTERN for letter in western):
        return "cp1252"
    pages = [f"cp{page}" for page in (1252, 1250, 1251, 1253, 1254, 1257, 932, 936, 949, 950)]
    guess = from_bytes(sample, cp_isolation=pages).best()
    return guess.encoding if guess else "latin-1"
