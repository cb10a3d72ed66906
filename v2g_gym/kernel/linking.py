"""Which parts of Numba's private API we may use, and a shortcut that halves the time to compile.

pyproject.toml allows Numba up to `NEWEST`. If a newer one is installed anyway, the kernel uses the
public API alone. It then gives the same results, but is slower and is not cached.
"""

from types import SimpleNamespace
from typing import Any

import numba

NEWEST = (0, 68)
INSTALLED = tuple(int(part) for part in numba.__version__.split(".")[:2])
PRIVATE_API_IS_KNOWN = INSTALLED <= NEWEST


def helper_options() -> dict[str, Any]:
    """Options for functions that only compiled code calls.

    Numba optimises a helper again at each level of the call tree, and for each kind of caller.
    With these options it translates a helper once, and optimises only the outermost function.
    """
    if INSTALLED != NEWEST:  # this shortcut was tested with that version alone
        return {}
    from numba.core.codegen import JITCodeLibrary
    from numba.core.compiler import Compiler

    class LinkedOnly(JITCodeLibrary):
        codegen = SimpleNamespace(set_env=lambda *_: None)  # it never runs by itself

        def _optimize_final_module(self) -> None:
            pass

        def _finalize_final_module(self) -> None:
            self._finalized = True

    translated: dict[Any, Any] = {}

    class Once(Compiler):
        def compile_extra(self, func: Any) -> Any:
            state = self.state
            key = func, tuple(state.args), state.flags.forceinline, bool(state.flags.fastmath)
            if key not in translated:
                state.library = LinkedOnly(state.targetctx.codegen(), func.__qualname__)
                translated[key] = super().compile_extra(func)
            return translated[key]._replace(metadata={})  # each caller notes its timings there

    return {"pipeline_class": Once}
