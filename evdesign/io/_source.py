"""Open a file: unpack it, tell its kind from its content, and decode its text."""

import bz2
import codecs
import gzip
import lzma
import re
from collections.abc import Callable
from dataclasses import dataclass
from io import BytesIO
from pathlib import Path
from typing import Any

from evdesign._base.types import PathLike
from evdesign.io._messages import damaged, option

MAX_BYTES = 2**30
CHUNK = 2**20

_PACKERS: dict[bytes, Callable[..., Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d(1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}
# UTF-32 comes first, because its little-endian mark begins like that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_FOREIGN_BYTES = {
    rb"MATLAB 7\.3|\x89HDF": "an HDF5 or MATLAB v7.3 file; in MATLAB, save it again with -v7",
    rb"\x80[\x02-\x05]": "a pickle, which can run code and is never loaded; save it as .npz or CSV",
    rb"\xd0\xcf\x11\xe0": "an Excel workbook; save the sheet as CSV",
    rb"(?s).{257}ustar[\x00 ]": "a tar archive; unpack it and name the file inside",
    rb"RD[XA]\d\n|X\n\x00\x00": "an R data file; write it with write.csv or Matrix::writeMM",
    rb"PAR1|ARROW1": "a Parquet or Arrow file; save it as CSV",
}
_FOREIGN_TEXT = {
    r"(?im)^\*(vertices|network)\s": "a Pajek file; export it as GraphML or as an edge list",
    r"(?im)^\s*(strict\s+)?(di)?graph\b[^\n,;]*\s*\{\s*(?!['}])": "a DOT file; export it as GML",
    r"(?i)\A\s*(dl\s+n\s*=|nodedef>)": "a UCINET or GDF file; export it as GraphML",
    r"(?m)^p (sp|edge|col|max|min) +\d+ +\d+": "a DIMACS file; export it as an edge list",
    r'\A\s*(\{\s*"|\[\s*[\[{])': "JSON; save it as CSV or GraphML",
    r"(?m)^# name: .*\s+# type: ": "Octave's text format; in Octave, save it again with -v7",
    r"\Aversion https://git-lfs": "a Git LFS pointer, not the data; run `git lfs pull`",
    r"(?i)\A\s*<(!doctype html|html)": "a web page; download the raw file instead",
}
_GML_START = re.compile(r'(?m)(^|["\d]\s)\s*graph\s*\[', re.IGNORECASE)


@dataclass(frozen=True)
class Source:
    """A file's content: `data` for npy, npz and mat; `text` for mtx, xml, gml and table."""

    kind: str
    data: bytes = b""
    text: str = ""
    encoding: str = "utf-8"


def open_source(path: PathLike, encoding: str | None = None) -> Source:
    """Read a file whole. Its content decides what it is, whatever its extension."""
    data = _unpacked(path)
    for pattern, what in _FOREIGN_BYTES.items():
        if re.match(pattern, data):
            raise ValueError(f"this is {what}")
    if data.startswith(b"\x93NUMPY"):
        return Source("npy", data)
    if data.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return Source("npz", data)
    version4 = Path(path).suffix.lower() == ".mat" and data[:20].count(0) > 10
    if version4 or data.startswith(b"MATLAB 5") or data[124:128] in (b"\0\1IM", b"\1\0MI"):
        return Source("mat", data)
    text, encoding = _decode(data, encoding)
    return Source(_text_kind(text[:20_000]), text=text, encoding=encoding)


def check_bytes(size: int) -> None:
    """Refuse content that would unpack to more than the limit."""
    if size > MAX_BYTES:
        raise ValueError(f"its unpacked size is more than the limit of {MAX_BYTES:,} bytes")


def _unpacked(path: PathLike) -> bytes:
    check_bytes(Path(path).stat().st_size)
    chunks = []
    with open(path, "rb") as stream:
        while chunk := stream.read(CHUNK):  # a pipe does not tell its size
            chunks.append(chunk)
            check_bytes((len(chunks) - 1) * CHUNK + len(chunk))
    data = b"".join(chunks)
    for magic, unpack in _PACKERS.items():
        if re.match(magic, data):
            with unpack(BytesIO(data)) as stream:
                with damaged("compressed file"):
                    size = stream.seek(MAX_BYTES + 1)  # measures, and keeps nothing
                check_bytes(size)
                stream.seek(0)
                return bytes(stream.read())
    return data


def _decode(data: bytes, stated: str | None) -> tuple[str, str]:
    if stated is not None:
        try:
            "".encode(stated)
        except LookupError:
            raise ValueError(f"unknown encoding {stated!r}; try cp1252 or utf-16") from None
    encoding = _marked_encoding(data)
    if encoding is None and (b"\0" in data[:200] or not _is_utf8(data)):
        encoding = stated or _declared_encoding(data)
    if encoding is None:
        # No code page is guessed. Odd bytes are kept, and are an error only if they are in a label.
        text, encoding = data.decode("utf-8", "surrogateescape"), "utf-8"
    else:
        try:
            text = data.decode(encoding)
        except (UnicodeError, LookupError) as error:
            raise ValueError(
                f"the text is not valid {encoding} ({error}); name its encoding with --encoding"
            ) from None
    if (position := text.find("\0")) >= 0:
        line = text.count("\n", 0, position) + 1
        raise ValueError(
            f"line {line} holds a NUL byte, so this is not text, nor any binary format that is "
            f"read. If it is UTF-16, pass {option('encoding', 'utf-16-le')}"
        )
    return text.lstrip("\ufeff").rstrip("\x1a"), encoding


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    if re.match(rb"([^\0]\0){4}", data):
        return "utf-16-le"
    return "utf-16-be" if re.match(rb"(\0[^\0]){4}", data) else None


def _declared_encoding(data: bytes) -> str | None:
    declared = re.match(rb"\s*<\?xml[^>]*encoding=[\"']([\w.-]+)", data)
    return declared[1].decode() if declared else None


def _is_utf8(data: bytes) -> bool:
    try:
        data.decode("utf-8")
    except UnicodeDecodeError:
        return False
    return True


def _text_kind(start: str) -> str:
    if re.match(r"\s*%+\s*MatrixMarket", start, re.IGNORECASE):
        return "mtx"
    if re.match(r"\s*<(\?xml|!--|!DOCTYPE (?!html)|(\w+:)?(graphml|gexf))", start, re.IGNORECASE):
        return "xml"
    start = re.sub(r"\s{2,}", lambda run: "\n" if "\n" in run[0] else " ", start)
    if _GML_START.search(start) and "{" not in start.partition("[")[0]:
        return "gml"
    for pattern, what in _FOREIGN_TEXT.items():
        if re.search(pattern, start):
            raise ValueError(f"this is {what}")
    return "table"
