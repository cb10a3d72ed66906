"""Building the kernel's arrays for a source of episodes."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from v2g_gym.feeder import feeder_limits_kw
from v2g_gym.kernel import state as st
from v2g_gym.kernel.observe import (
    FIXED_VALUES,
    NOISE_STARTS,
    SITE_KW_PER_CHARGER,
    UNLIMITED,
    squash,
)
from v2g_gym.layout import Layout
from v2g_gym.limits import check_state_size
from v2g_gym.series import limit_series
from v2g_gym.session import SESSION_ROW
from v2g_gym.source import Shape

NOISE_MEMORY_HOURS = 3.0


def new_state(shape: Shape, layout: Layout, envs: int, shaped: bool) -> st.State:
    chargers, slots = shape.chargers, shape.slots
    padded_slots = slots + layout.forecast_slots
    of_one_env: dict[str, tuple[Any, tuple[int, ...]]] = {
        "episodes": (st.EPISODE, ()),
        "sessions": (SESSION_ROW, (shape.max_sessions,)),
        "series": (np.float64, (st.SERIES, slots)),
        "encoded": (np.float32, (2 + layout.export, padded_slots)),
        "occupant": (np.int32, (chargers,)),
        "plugged": (np.uint32, (chargers,)),
        "encoded_cars": (np.float32, (chargers, FIXED_VALUES)),
        "energy_kwh": (np.float64, (chargers,)),
        "own_cost": (np.float64, (chargers,)),
    }
    sizes = [envs * np.dtype(kind).itemsize * math.prod(axes) for kind, axes in of_one_env.values()]
    passing_bytes = envs * 8 * (layout.size + 2 * chargers) + 32 * len(shape.feeders) * slots
    check_state_size(sum(sizes) + passing_bytes, envs, chargers, slots)
    # One block, which is large enough for the system to give it huge pages and so faster steps.
    starts = np.cumsum([0, *(-(-size // 64) * 64 for size in sizes)])
    block = np.zeros(starts[-1], np.uint8)
    arrays = {
        name: block[start : start + size].view(kind).reshape(envs, *axes)
        for (name, (kind, axes)), start, size in zip(
            of_one_env.items(), starts, sizes, strict=False
        )
    }
    arrays["occupant"][:] = st.VACANT
    episodes = arrays["episodes"]
    episodes["slot_hours"], episodes["rho"] = shape.slot_minutes / 60, shape.problem.rho
    episodes["user_friendly"] = shape.problem.kind == "user_friendly"
    episodes["priority_departure"] = shape.problem.priority == "departure"
    episodes["forecast_error"] = shape.forecast_error

    options = shaped, layout.forecast_slots, len(layout.charger_values), layout.feeder_slots
    limits_kw = limit_series(shape.min_power_kw, shape.max_power_kw, slots)
    encoded_limits = np.zeros((2, padded_slots), np.float32)
    unit_kw = SITE_KW_PER_CHARGER * chargers
    encoded_limits[:, :slots] = squash.py_func(limits_kw.clip(-UNLIMITED, UNLIMITED), unit_kw)
    wiring, spans = wire(layout.feeders, chargers)
    noise = np.zeros((2, 0), np.float32)
    if shape.forecast_error:
        noise = forecast_noise(shape.slot_minutes / 60, padded_slots)
    return st.State(
        options=np.array([options], st.OPTIONS),
        limits_kw=limits_kw,
        encoded_limits=encoded_limits,
        feeder_kw=feeder_limits_kw(shape.feeders, slots),
        feeder_spans=spans,
        wiring=wiring,
        noise=noise,
        **arrays,
    )


def wire(feeders: Sequence[Sequence[int]], chargers: int) -> tuple[np.ndarray, np.ndarray]:
    """Order the chargers so that each feeder's are adjacent, and give each feeder's span."""
    outer_first = sorted(range(len(feeders)), key=lambda f: -len(feeders[f]))
    wiring = np.arange(chargers)
    if feeders:
        paths: list[list[int]] = [[] for _ in range(chargers)]
        for feeder in outer_first:
            for charger in feeders[feeder]:
                paths[charger].append(feeder)
        wiring = np.array(sorted(range(chargers), key=paths.__getitem__))
    place = np.argsort(wiring)
    spans = np.zeros((len(feeders), 3), np.int64)
    for row, feeder in enumerate(reversed(outer_first)):
        first = place[list(feeders[feeder])].min()
        spans[row] = feeder, first, first + len(feeders[feeder])
    return wiring.astype(np.uint32), spans


@lru_cache(maxsize=8)
def forecast_noise(slot_hours: float, slots: int) -> np.ndarray:
    """Row 0: smooth noise of variance 1, which seeds index into. Row 1: growth by lead."""
    kept = np.exp(-slot_hours / NOISE_MEMORY_HOURS)
    # RandomState's stream is frozen across NumPy versions, so seeded episodes are too.
    path = np.random.RandomState(0).standard_normal(NOISE_STARTS + slots).tolist()
    for k in range(1, len(path)):
        path[k] = kept * path[k - 1] + (1 - kept**2) ** 0.5 * path[k]
    growth = np.sqrt(np.arange(len(path)) * slot_hours / 24)
    usual = path[:NOISE_STARTS]
    return np.array([(path - np.mean(usual)) / np.std(usual), growth], np.float32)
