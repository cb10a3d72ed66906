"""Caches compiled code on disk, and tells the user when there is a wait for the compiler.

Numba's own cache notices only edits to a function's own file. So each compiled function is stored
under a hash of all the code and constants that it uses. They are read from memory, because a
source file can change after it was imported.
"""

import contextlib
import dis
import gc
import hashlib
import sys
import threading
from collections.abc import Iterator
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
from numba.core import errors, event

from v2g_gym.kernel.linking import NEWEST, PRIVATE_API_IS_KNOWN

# The name of each part in the notice, by the start of its modules' names.
_PARTS = {
    "v2g_gym.kernel.guard": "the guard",
    "v2g_gym.kernel.own_costs": "the cost terms",
    "v2g_gym.kernel": "the environment",
    "v2g_gym.learn": "the learning views",
    "baselines": "the solver",
    "agents": "the agent's planner",
}
_OUTLOOK = "later runs skip this"
if not PRIVATE_API_IS_KNOWN:
    _OUTLOOK = "to skip this in later runs, install numba=={}.{}.*".format(*NEWEST)
_compiling = threading.RLock()


def keep_compiled(dispatcher: Any) -> Any:
    """Let a Numba function cache each signature in files of its own, and replace damaged ones."""
    function, load_or_compile = dispatcher.py_func, dispatcher.compile
    _NOTICE.entries.add(function)
    if not PRIVATE_API_IS_KNOWN:  # it may not name its files after `__qualname__`
        return dispatcher

    def compile_cached(signature: Any) -> Any:
        function.__qualname__ = name = f"{function.__name__}_{digest(function, str(signature))}"
        with contextlib.suppress(RuntimeError):  # neither the install nor the home is writable
            dispatcher.enable_caching()
        try:
            return load_or_compile(signature)
        except Exception as error:  # unpickling a damaged file can raise anything
            if isinstance(error, errors.NumbaError) or not dispatcher.stats.cache_path:
                raise
            for path in Path(dispatcher.stats.cache_path).glob(f"*{name}*"):
                path.unlink(missing_ok=True)
            return load_or_compile(signature)

    def compile_alone(signature: Any) -> Any:
        with _compiling, contextlib.ExitStack() as afterwards:
            if gc.isenabled():  # the compiler makes millions of objects, and frees few
                afterwards.callback(gc.enable)
                gc.disable()
            return compile_cached(signature)

    dispatcher.compile = compile_alone
    return dispatcher


def digest(*values: Any) -> str:
    """A hash of values, and of all that the functions among them call or read."""
    seen: dict[Any, int] = {}

    def describe(value: Any) -> Any:
        value = getattr(value, "py_func", value)
        if isinstance(value, FunctionType):
            if value in seen or value.__module__.startswith(("numba.", "numpy.")):
                return seen.get(value, value.__name__)
            seen[value] = len(seen)
            cells = [cell.cell_contents for cell in value.__closure__ or ()]
            read = list(_globals_read(value.__code__, value.__globals__))
            return describe([value.__code__, value.__defaults__, vars(value), cells, read])
        if isinstance(value, CodeType):
            return value.co_code, value.co_names, describe(value.co_consts)
        if isinstance(value, np.ndarray):
            return repr(value.dtype), value.shape, value.tobytes()
        if isinstance(value, dict | frozenset):
            return describe(sorted(value.items() if isinstance(value, dict) else value, key=str))
        if isinstance(value, list | tuple):
            return [describe(item) for item in value], getattr(value, "_fields", ())
        if isinstance(value, int | float | complex | str | np.generic | np.dtype | None):
            return repr(value)
        return getattr(value, "__name__", type(value).__name__), getattr(value, "_fields", ())

    return hashlib.sha256(repr(describe(values)).encode()).hexdigest()[:16]


def _globals_read(code: CodeType, names: dict[str, Any]) -> Iterator[Any]:
    """The global values, and the attributes of modules, that a piece of code reads."""
    value = None
    for step in dis.get_instructions(code):
        if step.opname == "LOAD_GLOBAL":
            yield (value := names.get(step.argval))
        elif step.opname in ("LOAD_ATTR", "LOAD_METHOD") and isinstance(value, ModuleType):
            yield (value := getattr(value, step.argval, None))
        elif step.opname != "EXTENDED_ARG":
            value = None
            if isinstance(step.argval, CodeType):
                yield from _globals_read(step.argval, names)


class _Notice(event.Listener):
    """Says which part is being compiled, once for each part."""

    def __init__(self) -> None:
        self.entries: set[Any] = set()
        self.announced: set[str] = set()

    def on_start(self, compiling: Any) -> None:
        if (function := compiling.data["dispatcher"].py_func) in self.entries:
            module = function.__module__
            part = next((_PARTS[start] for start in _PARTS if module.startswith(start)), module)
            if part not in self.announced:
                from tqdm import tqdm  # it writes above a progress bar, if there is one

                self.announced.add(part)
                tqdm.write(f"v2g-gym: compiling {part}; {_OUTLOOK}", sys.stderr, nolock=True)

    def on_end(self, compiling: Any) -> None:
        pass


_NOTICE = _Notice()
event.register("numba:compile", _NOTICE)
