"""How the kernel is compiled."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba

Record = Any  # one row of a structured array, whose fields read as attributes

_SOURCES = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
_DIGEST = hashlib.sha256(_SOURCES).hexdigest()[:10]

# The kernel allocates nothing, so it runs without Numba's reference counting (`_nrt`), whose
# atomic updates would cost more than the arithmetic and make threads wait for each other.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "_nrt": False}
_NO_WRAPPERS: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}


def inner(function: Callable[..., Any]) -> Any:
    """Compile a function that other compiled functions call."""
    return numba.njit(**_OPTIONS, **_NO_WRAPPERS)(function)


def inline(function: Callable[..., Any]) -> Any:
    """Like `inner`, for small functions of the hot loops."""
    return numba.njit(forceinline=True, **_OPTIONS)(function)


def entry(function: Any) -> Any:
    """Compile a function that Python calls, and cache it on disk where that is possible."""
    # Numba only notices edits to the function's own file; a new name covers the files it calls.
    function.__qualname__ += f"_{_DIGEST}"
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # neither the install nor the user's cache folder is writable
        return numba.njit(**_OPTIONS)(function)
