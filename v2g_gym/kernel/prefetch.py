"""Asking the processor for the next environment's data while it works on this one.

A large batch does not fit the fast caches, and which chargers are in use is too irregular for the
processor to foresee. It can only wait for so many lines at once, so the requests are spread over
the step. None of this changes a result.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, overload

from v2g_gym.kernel.jit import INLINED, inline
from v2g_gym.kernel.state import BASE_LOAD, EXPORT_PRICE, PRICE, State

_LINE_BYTES = 64
_MOST = 64  # cars, and lines of one array; more would push out what is in use


@intrinsic
def _llvm_prefetch(_: Any, address: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        whole, pointer = ir.IntType(32), cgutils.voidptr_t
        kind = ir.FunctionType(ir.VoidType(), [pointer, whole, whole, whole])
        function = builder.module.declare_intrinsic("llvm.prefetch", [pointer], kind)
        to_read, keep_close, is_data = whole(0), whole(3), whole(1)
        builder.call(
            function, [builder.inttoptr(arguments[0], pointer), to_read, keep_close, is_data]
        )

    return types.void(types.int64), emit


def prefetch(values: np.ndarray, first: int, count: int) -> None:
    """Ask for so many items of a contiguous array. Uncompiled, there is nothing to gain."""


@overload(prefetch, jit_options=INLINED, strict=False)
def _compiled_prefetch(values: Any, first: Any, count: Any) -> Any:
    def fetch(values: np.ndarray, first: int, count: int) -> None:
        address = np.int64(values.ctypes.data) + first * values.itemsize
        for line in range(min((count * values.itemsize + _LINE_BYTES - 1) // _LINE_BYTES, _MOST)):
            _llvm_prefetch(address + line * _LINE_BYTES)  # type: ignore[call-arg]

    return fetch


@inline
def prefetch_cars(state: State, env: int) -> None:
    episode, (_, rows, slots) = state.episodes[env], state.series.shape
    for k in range(min(episode.cars, _MOST)):
        prefetch(state.cars, env * len(state.wiring) + state.plugged[env, k], 1)
    for row in (PRICE, BASE_LOAD, EXPORT_PRICE):
        prefetch(state.series, (env * rows + row) * slots + episode.slot, 1)


@inline
def prefetch_observed(state: State, env: int) -> None:
    (_, rows, padded_slots), (_, chargers, fixed) = state.encoded.shape, state.encoded_cars.shape
    slot, window = state.episodes[env].slot, state.options[0].forecast_slots
    for row in range(rows):
        prefetch(state.encoded, (env * rows + row) * padded_slots + slot, window + 1)
    prefetch(state.encoded_cars, env * chargers * fixed, chargers * fixed)
    prefetch(state.energy_kwh, env * chargers, chargers)
    prefetch(state.own_cost, env * chargers, chargers)
