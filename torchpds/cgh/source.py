"""From a path to bytes or text: standard input, gzip, the size limit and encodings."""

import codecs
import gzip
import io
import sys
import zlib
from pathlib import Path
from typing import IO

LIMIT = 2 * 2**30  # bytes, after decompression
WESTERN = set("µ°±–—’“”·×² \xa0äöüßéèêëàâçñáíóúîïôûùåøæãõÄÖÜÉÀÅØÁ€")


def read_bytes(path: str) -> bytes:
    """The contents of a file, or of standard input for "-", decompressed."""
    if path == "-":
        data = _limited(sys.stdin.buffer)
    else:
        _check_size(Path(path).stat().st_size)
        with open(path, "rb") as file:
            data = _limited(file)
    if not data.startswith(b"\x1f\x8b"):
        return data
    try:
        with gzip.open(io.BytesIO(data)) as stream:
            # Count before keeping, so that a small file cannot fill the memory.
            while stream.read(1 << 24):
                _check_size(stream.tell())
                if stream.tell() == 1 << 28:  # large: trust the size that the file ends with
                    _check_size(int.from_bytes(data[-4:], "little"))
            stream.seek(0)
            return stream.read()
    except (EOFError, zlib.error, gzip.BadGzipFile):
        raise ValueError("the gzip file is damaged or cut short; copy it again") from None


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
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError("it is a workbook or an archive; save the table as CSV")
    try:
        text = data.decode(_encoding(data))
    except UnicodeError:
        raise ValueError("its text is damaged; save it again as UTF-8") from None
    if "\0" in text:
        raise ValueError("it is not a text table or a .npy file; save it as CSV")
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
