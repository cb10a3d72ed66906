"""From a path to bytes and text: size limits, compression and encodings."""

import bz2
import codecs
import gzip
import io
import json
import lzma
import re
import zipfile
import zlib
from pathlib import Path
from typing import Any

import charset_normalizer

from v2g_gym.errors import InputError

MAX_BYTES = 512 * 2**20  # of one file, once decompressed
MAX_WORKBOOK_BYTES = 128 * 2**20  # of a workbook's XML, which is far slower to read than CSV
_STREAMS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError)
_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "an old (.xls) or password-protected workbook; save it as xlsx or CSV",
    b"PAR1": "a Parquet file; pass pandas.read_parquet(path) instead, or save it as CSV",
    b"%PDF": "a PDF; export the table as CSV",
}


def read_bytes(path: Path, member: Any) -> bytes:
    """The content of a file, decompressed. A workbook is returned as it is."""
    try:
        if not path.is_file():
            problem = "not a file" if path.exists() else "no such file"
            raise InputError(f"{path}: cannot be read ({problem}); check the path")
        _check_size(path, path.stat().st_size)
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}); check the path") from None
    try:
        for magic, opener in _STREAMS.items():
            if raw.startswith(magic):
                raw = _inflate(path, opener(io.BytesIO(raw)))
        if is_zip(raw):
            raw = _unzip(path, raw, member)
    except _DAMAGE as error:
        raise InputError(f"{path}: a damaged archive ({error}); download it again") from None
    for magic, problem in _FOREIGN.items():
        if raw.startswith(magic):
            raise InputError(f"{path}: {problem}")
    return raw


def is_zip(raw: bytes) -> bool:
    return raw.startswith(b"PK\x03\x04")


def _check_size(path: Path, size: int, limit: int | None = None) -> None:
    limit = limit or MAX_BYTES
    if size > limit:
        raise InputError(
            f"{path}: its content is larger than the limit of {limit / 2**20:g} MiB; "
            "export fewer rows or columns, or split it into a list of CSV files"
        )


def _inflate(path: Path, stream: Any) -> bytes:
    """Measure first, so that refusing a file takes no memory."""
    with stream:
        size = 0
        while chunk := stream.read(2**22):
            size += len(chunk)
            _check_size(path, size)
        stream.seek(0)
        return stream.read()


def _unzip(path: Path, raw: bytes, member: str | None, nested: bool = False) -> bytes:
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        sizes = {info.filename: info.file_size for info in archive.infolist() if not info.is_dir()}
        if "xl/workbook.xml" in sizes:
            _check_size(path, sum(sizes.values()), MAX_WORKBOOK_BYTES)
            return raw
        if nested or "mimetype" in sizes:
            raise InputError(f"{path}: not a workbook or a zipped table; save it as xlsx or CSV")
        names = [name for name in sizes if not name.startswith(("__MACOSX", "."))]
        if len(names) != 1 and member not in names:
            raise InputError(
                f"{path}: holds {len(names)} files ({', '.join(names[:20])}); "
                'choose one with sheet = "its name", or unzip it'
            )
        name = member if member in names else names[0]
        _check_size(path, sizes[name])
        content = archive.read(name)
    return _unzip(path, content, None, nested=True) if is_zip(content) else content


def find_encoding(raw: bytes, source: str, given: str | None) -> str:
    """The encoding of `raw`. In UTF-8, a few bytes may be damaged."""
    marked = json.detect_encoding(raw)  # a byte-order mark, or the zero bytes of an ASCII start
    if given and not _decodes(raw, given):
        raise InputError(f"{source}: not {given} text; correct or remove encoding")
    if given:
        return given
    if marked.startswith("utf-8") and raw[:4096].count(0) > 2:
        raise InputError(f"{source}: not a text file; export it as CSV, JSON or xlsx")
    if _decodes(raw, marked):
        return marked
    if not marked.startswith("utf-8"):
        raise InputError(f"{source}: not a text file, or damaged {marked}; export it again")
    start = raw[: 2**20].decode(errors="replace")
    accents, damaged = len(re.findall(r"[^\0-\x7f\ufffd]", start)), start.count("\ufffd")
    if accents > 3 * damaged or marked == "utf-8-sig":
        return marked
    # Statistics tell other alphabets apart, but a few accents in a table of digits mislead them.
    # They get whole lines, as a cut may split a character.
    words = [line for line in raw[: 2**15].splitlines()[:-1] if re.search(rb"[\x80-\xff]{4}", line)]
    guess = charset_normalizer.from_bytes(b"\n".join(words)).best() if words else None
    choices = [guess.encoding] if guess else []
    return next(name for name in (*choices, "cp1252", "latin-1") if _decodes(raw, name))


def _decodes(raw: bytes, encoding: str) -> bool:
    decoder = codecs.getincrementaldecoder(encoding)()
    try:
        for start in range(0, len(raw), 2**22):
            decoder.decode(raw[start : start + 2**22])
        decoder.decode(b"", final=True)
    except UnicodeError:
        return False
    return True
