"""Keeping a command from writing over a file that it reads."""

import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from typing import Any

from v2g_gym import InputError
from v2g_gym.files import check_writable, is_stream, same_file

# The existing files that the running command is going to replace.
_to_replace: ContextVar[list[Path] | None] = ContextVar("to_replace", default=None)


@contextmanager
def guarding_inputs() -> Iterator[None]:
    """The span of one command, within which `check_outputs` watches what is opened."""
    token = _to_replace.set([])
    try:
        yield
    finally:
        _to_replace.reset(token)


def check_outputs(
    outputs: Iterable[Path | None], inputs: Iterable[Any], *, appended: Path | None = None
) -> None:
    """Refuse, before any work, outputs that cannot be written or would replace another file.

    Inputs lead to more files: a site file names its exports, a folder holds a model. So from
    here on, opening an output for reading is refused as well.

    Args:
        outputs: the files to be replaced; None for one not asked for.
        inputs: the paths and names that the command was given.
        appended: a file that the command both reads and extends.
    """
    taken = [Path(path) for path in inputs if path is not None]
    # Weights are opened outside Python, where `_refuse_reading` does not see it.
    taken += [weights for path in taken for weights in _weights_in(path)]
    to_replace = _to_replace.get()
    for path in filter(None, [*outputs, appended]):
        check_writable(path)
        if is_stream(path) and not path.is_file():
            continue
        if any(same_file(path, other) for other in taken):
            raise _taken(path)
        taken.append(path)
        if to_replace is not None and path is not appended and path.exists():
            _watch_opening()
            to_replace.append(path)


def check_picture(path: Path | None) -> None:
    if path is not None and path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise InputError(f"{path}: give a name that ends in .png, .svg or .pdf")


def _weights_in(path: Path) -> list[Path]:
    return list(path.glob("*.safetensors")) if path.is_dir() else []


def _taken(path: Path) -> InputError:
    return InputError(f"{path} is already an input or output of this command; name another")


@cache
def _watch_opening() -> None:
    sys.addaudithook(_refuse_reading)  # Python calls it whenever any code opens a file


def _refuse_reading(event: str, arguments: tuple[Any, ...]) -> None:
    if event == "open" and (to_replace := _to_replace.get()):
        opened, _, flags = arguments
        if not isinstance(opened, int) and not flags & os.O_WRONLY:
            for path in to_replace:
                if same_file(os.fsdecode(opened), path):
                    raise _taken(path)
