"""Reading settings files however they were saved, and writing files whole or not at all."""

import json
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from v2g_gym.errors import InputError

PathLike = str | os.PathLike[str]
MAX_SETTINGS_BYTES = 512 * 2**20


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
    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        table = dict(pairs)
        if len(table) < len(pairs):
            keys = [key for key, _ in pairs]
            twice = next(key for key in keys if keys.count(key) > 1)
            raise InputError(f"{path}: the field {twice!r} is given twice; keep one")
        return table

    try:
        return json.loads(read_text(path), object_pairs_hook=unique)
    except json.JSONDecodeError as error:
        raise InputError(
            f"{path}, line {error.lineno}, column {error.colno}: not valid JSON ({error.msg})"
        ) from None
    except RecursionError:
        raise InputError(f"{path}: nested too deeply to be one of our files") from None


def check_writable(path: PathLike) -> None:
    """Refuse an output path before the work that would fill it."""
    target = Path(path)
    if target.is_dir():
        raise InputError(f"{path} is a folder; give a file name")
    if not target.parent.is_dir():
        raise InputError(f"{path}: the folder {target.parent} does not exist; create it")
    if not os.access(target.parent, os.W_OK):
        raise InputError(f"{path}: the folder {target.parent} is not writable; choose another")


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path with the same suffix, which becomes `path` if the block succeeds."""
    check_writable(path)
    target = Path(path).resolve()
    draft = target.with_name(f".{secrets.token_hex(6)}.part{target.suffix}")
    try:
        yield draft
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def write_text(path: PathLike, text: str) -> None:
    with replacing(path) as draft:
        draft.write_text(text, encoding="utf-8", newline="")
