"""A shortcut through Numba's private API, which halves the time to compile.

Numba optimises and assembles a helper with all that it calls, at each level of the call tree and
for each kind of caller. Here a helper is translated once, and only its entry is optimised. Versions
of Numba that this was not tried with take the usual way, to the same results.
"""

from types import SimpleNamespace
from typing import Any

import numba

TRIED = ("0.68",)


def helper_options(version: str = numba.__version__) -> dict[str, Any]:
    """Options for functions that only compiled code calls."""
    if ".".join(version.split(".")[:2]) not in TRIED:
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
