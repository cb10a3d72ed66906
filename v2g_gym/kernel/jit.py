"""How the kernel is compiled."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba import types
from numba.extending import overload, register_jitable

from v2g_gym.kernel.cache import keep_compiled
from v2g_gym.kernel.linking import PRIVATE_API_IS_KNOWN, helper_options

Record = Any  # one row of a structured array, whose fields read as attributes
Function = Callable[..., Any]

# The kernel allocates nothing, so it runs without Numba's reference counting (`_nrt`), whose
# atomic updates would cost more than the arithmetic and make threads wait for each other.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy"}
_OPTIONS |= {"_nrt": False} if PRIVATE_API_IS_KNOWN else {}
# Wrappers for calls from Python would take a third of the time to compile.
_INNER: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_INNER |= helper_options()
INLINED: Any = _INNER | {"forceinline": True}


def inner(function: Function, **options: Any) -> Any:
    """Compile a function for its compiled callers. Called from Python, it stays plain Python."""
    # By default, a function would inherit `forceinline` from its caller.
    options = _INNER | {"forceinline": False} | options
    vars(function)["options"] = options  # for the cache's digest
    return register_jitable(**options)(function)


def inline(function: Function) -> Any:
    """Like `inner`, for small functions of the hot loops."""
    return inner(function, forceinline=True)


def entry(function: Function, **options: Any) -> Any:
    """Compile a function that Python calls, at its first call, and cache it where possible."""
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return np.errstate(all="ignore")(function)  # the random numbers overflow on purpose
    vars(function)["options"] = options = options | _OPTIONS | {"no_cfunc_wrapper": True}
    return keep_compiled(numba.njit(**options)(function))


def _nothing(*_: Any) -> bool:
    return False


def option(field: str, otherwise: Function = _nothing) -> Callable[[Function], Any]:
    """Like `inline`, for code that only an option needs.

    Where `field` of the first argument is None, `otherwise` is called in its place, which by
    default gives False. Numba tells the two apart by type, and so compiles only the one in use.
    """

    def decorate(function: Function) -> Function:
        def either(holder: Any, *rest: Any) -> Any:
            return (otherwise if getattr(holder, field) is None else function)(holder, *rest)

        def choose(holder: Any, *_: Any, **__: Any) -> Function:
            if holder.types[holder.fields.index(field)] != types.none:
                return function
            return otherwise.choose(holder) if hasattr(otherwise, "choose") else otherwise

        vars(either)["choose"] = choose
        overload(either, jit_options=INLINED, strict=False)(choose)
        return either

    return decorate
