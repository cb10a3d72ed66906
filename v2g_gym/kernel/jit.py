"""How the kernel is compiled."""

import functools
import hashlib
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core import event
from numba.extending import register_jitable

Record = Any  # one row of a structured array, whose fields read as attributes

# The kernel allocates nothing, so it runs without Numba's reference counting (`_nrt`), whose
# atomic updates would cost more than the arithmetic and make threads wait for each other.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "_nrt": False}
# Wrappers for calls from Python would take a third of the time to compile.
_INNER: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}


def inner(function: Callable[..., Any]) -> Any:
    """Compile a function for its compiled callers. Called from Python, it stays plain Python."""
    # Unless told, Numba hands a caller's `forceinline` down to all that it calls.
    return register_jitable(forceinline=False, **_INNER)(function)


def inline(function: Callable[..., Any]) -> Any:
    """Like `inner`, for small functions of the hot loops."""
    return register_jitable(forceinline=True, **_INNER)(function)


def entry(function: Any, **options: Any) -> Any:
    """Compile a function that Python calls, at its first call, and cache it where possible."""
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return np.errstate(all="ignore")(function)  # the random numbers overflow on purpose
    # Numba only notices edits to the function's own file; a new name covers the files it calls.
    folders = Path(__file__).parent, Path(function.__code__.co_filename).parent
    function.__qualname__ += f"_{_digest(folders)}"
    _NOTICE.entries.add(function)
    options |= _OPTIONS | {"no_cfunc_wrapper": True}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # neither the install nor the user's cache folder is writable
        return numba.njit(**options)(function)


@functools.cache
def _digest(folders: tuple[Path, ...]) -> str:
    paths = sorted({path for folder in folders for path in folder.glob("*.py")})
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()[:10]


class _Notice(event.Listener):
    """Says once why the first use is slow."""

    def __init__(self) -> None:
        self.entries: set[Any] = set()
        self.said = False

    def on_start(self, compiling: Any) -> None:
        if not self.said and compiling.data["dispatcher"].py_func in self.entries:
            self.said = True
            print("v2g-gym: compiling for this machine; later runs skip this", file=sys.stderr)

    def on_end(self, compiling: Any) -> None:
        pass


_NOTICE = _Notice()
event.register("numba:compile", _NOTICE)
