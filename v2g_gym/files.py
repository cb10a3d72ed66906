"""Reading settings files however they were saved, and writing files whole or not at all."""

import json
import os
import re
import secrets
import shutil
import sys
import tempfile
import tomllib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from v2g_gym.errors import InputError

PathLike = str | os.PathLike[str]
MAX_SETTINGS_BYTES = 512 * 2**20
MAX_DEPTH = 50  # of lists and tables; printing a much deeper value would overflow the stack
_MAX_BITS = 4096  # of an integer; Python refuses to print much longer ones
_DRAFT = re.compile(r"\.[0-9a-f]{12}\.part(\.[^.]*)?")
# What a line that TOML refuses, followed by the parser's message, may show; and the remedy.
_TOML_SLIPS = {
    r"\A[^#\n]*\\": "write paths with / or in 'single quotes'",
    r"\A[^#\n]*[“”„‘’]": 'use straight quotes, as in "18:00"',
    r"\A[^#\n]*\{[^}\n]*\n": "put { ... } on one line, or write it as a table like [prices.daily]",
    r"\A[^#\n]*, *\}": "remove the comma before }",
    r"\A([^#\n]*[\s={,])?\d\d?:\d\d": 'put times in quotes, as in "18:00"',
    r"Cannot (declare|overwrite)": "give each key and table once; only [[double]] brackets repeat",
    r"\A[^#\n]*= *(True|False)": "write true and false in lower case",
    r"\A[^#\n]*= *-?\d+,\d": "write a decimal point, and no mark for thousands",
    r"\A[^#\n]*= *-?[\d.]+ *[a-zA-Z%€$]": "write the number without its unit",
    "": "write each setting as key = value, with any text in quotes",
}


def read_text(path: PathLike) -> str:
    """The text of a scenario or site file: UTF-8, UTF-16, UTF-32 or Windows' Western code page."""
    try:
        if Path(path).stat().st_size > MAX_SETTINGS_BYTES:
            raise InputError(f"{path}: larger than the limit of {MAX_SETTINGS_BYTES >> 20} MiB")
        raw = Path(path).read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}); check the path") from None
    try:
        # JSON's rule serves TOML too: a byte-order mark, or the zero bytes of an ASCII start.
        text = raw.decode(json.detect_encoding(raw))
    except UnicodeError:  # a code page; a name it garbles matches nothing, and so is reported
        text = raw.decode("cp1252", errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_json(path: PathLike) -> Any:
    """The content of a JSON file, or an `InputError` that says where it is wrong."""

    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        table = dict(pairs)
        if len(table) < len(pairs):
            keys = [key for key, _ in pairs]
            twice = next(key for key in keys if keys.count(key) > 1)
            raise InputError(f"{path}: the field {twice!r} is given twice; keep one")
        return table

    text = read_text(path)
    try:
        return _parse(lambda: json.loads(text, object_pairs_hook=unique), str(path))
    except json.JSONDecodeError as error:
        raise InputError(
            f"{path}, line {error.lineno}, column {error.colno}: not valid JSON ({error.msg})"
        ) from None


def read_toml(path: PathLike) -> dict[str, Any]:
    """The content of a TOML file, or an `InputError` that says where it is wrong."""
    text = read_text(path)
    try:
        return parse_toml(text, str(path))
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"line (\d+)", str(error))
        line = text.rstrip().split("\n")[: int(place[1]) if place else None][-1].strip()
        slip = next(slip for slip in _TOML_SLIPS if re.search(slip, f"{line}\n{error}"))
        problem = f"not valid TOML: {error}, in {line!r:.80}"
        raise InputError(f"{path}: {problem}; {_TOML_SLIPS[slip]}") from None


def parse_toml(text: str, where: str) -> dict[str, Any]:
    """`tomllib.loads`, with an `InputError` about `where` for absurd nesting or integers."""
    return _parse(lambda: tomllib.loads(text), where)


def _parse(parse: Callable[[], Any], where: str) -> Any:
    too_long = InputError(f"{where}: holds a number of over a thousand digits; correct it")
    too_deep = InputError(f"{where}: lists or tables are nested too deeply; correct it")
    try:
        parsed = parse()
    except (InputError, json.JSONDecodeError, tomllib.TOMLDecodeError):
        raise
    except RecursionError:
        raise too_deep from None
    except ValueError:  # Python's limit on the digits of an integer
        raise too_long from None
    level = [parsed]
    for _ in range(MAX_DEPTH):
        if any(type(value) is int and value.bit_length() > _MAX_BITS for value in level):
            raise too_long
        groups = [value for value in level if isinstance(value, dict | list)]
        level = [v for g in groups for v in (g.values() if isinstance(g, dict) else g)]
        if not level:
            return parsed
    raise too_deep


def check_format(table: Any, newest: int, what: str) -> None:
    """Refuse a later format before its unknown fields are taken for misspellings."""
    version = table.get("format", newest) if isinstance(table, Mapping) else newest
    if isinstance(version, bool) or version not in range(1, newest + 1):
        raise InputError(
            f"{what} format {version!r} is unknown: this release reads up to format {newest}; "
            "correct the field or upgrade v2g-gym"
        )


def same_file(first: PathLike, second: PathLike) -> bool:
    """Whether two paths lead to one file, through any link; or would, if it is yet to be made."""
    try:
        return Path(first).samefile(second)
    except OSError:
        return os.path.realpath(first) == os.path.realpath(second)


def check_writable(path: PathLike) -> None:
    """Refuse an output path before the work that would fill it."""
    target = Path(path)
    if target.is_dir():
        raise InputError(f"{path} is a folder; give a file name")
    if is_stream(path):
        if not os.access(target, os.W_OK):
            raise InputError(f"{path} is not writable; choose another")
        return
    folder = Path(os.path.realpath(target)).parent if target.is_symlink() else target.parent
    if not folder.is_dir():
        raise InputError(f"{path}: the folder {folder} does not exist; create it")
    if not os.access(folder, os.W_OK):
        raise InputError(f"{path}: the folder {folder} is not writable; choose another")


def is_stream(path: PathLike) -> bool:
    """Whether `path` is a pipe, a device, or the file that stdout or stderr goes to."""
    target = Path(path)
    return target.exists() and (not target.is_file() or _own_stream(target) is not None)


def _own_stream(path: Path) -> int | None:
    for descriptor in (1, 2):
        with suppress(OSError):
            if os.path.samestat(path.stat(), os.fstat(descriptor)):
                return descriptor
    return None


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path with the same suffix, which becomes `path` if the block succeeds.

    A pipe or device stays what it is, and receives the content.
    """
    check_writable(path)
    if is_stream(path):
        with tempfile.TemporaryDirectory() as folder:
            draft = Path(folder, f"draft{Path(path).suffix}")
            yield draft
            _send(draft, Path(path))
        return
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".{secrets.token_hex(6)}.part{Path(path).suffix}")
    try:
        yield draft
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def _send(draft: Path, stream: Path) -> None:
    sys.stdout.flush()
    own = _own_stream(stream)  # opening it anew would write over what was printed
    with draft.open("rb") as content, open(own or stream, "wb", closefd=own is None) as sink:
        shutil.copyfileobj(content, sink)


def remove_drafts(folder: PathLike) -> None:
    """Delete what `replacing` left in `folder` when its process was killed.

    Call it only where no other process is writing.
    """
    for path in Path(folder).glob(".*.part*"):
        if _DRAFT.fullmatch(path.name):
            with suppress(OSError):
                path.unlink()


def write_text(path: PathLike, text: str) -> None:
    with replacing(path) as draft:
        # A file name that is not valid Unicode may have found its way into the text.
        draft.write_text(text, encoding="utf-8", errors="backslashreplace", newline="")
