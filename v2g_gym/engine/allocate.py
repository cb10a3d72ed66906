"""Building the kernel's arrays for a source of episodes."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from v2g_gym.engine.layouts import grid_varies
from v2g_gym.kernel import state as st
from v2g_gym.kernel.forecast import NOISE_STARTS
from v2g_gym.kernel.grid import new_active_set
from v2g_gym.kernel.levels import LEVELS
from v2g_gym.kernel.observe import CHANGING_VALUES, LIMIT_VALUES
from v2g_gym.kernel.rows import new_rows
from v2g_gym.limits import check_state_size
from v2g_gym.model.feeder import feeder_limits_kw, feeder_tree
from v2g_gym.model.grid import GridRows
from v2g_gym.model.layout import Layout
from v2g_gym.model.series import PRICES_AND_LOADS
from v2g_gym.model.session import SESSION_ROW
from v2g_gym.sites.knowledge import LAST, OWN, YESTERDAY, kernel_rows, slots_in_a_day
from v2g_gym.sites.profiles import clock_hours
from v2g_gym.sites.source import Shape, set_limits, set_objective

NOISE_MEMORY_HOURS = 3.0


def new_state(
    shape: Shape, layout: Layout, envs: int, shaped: bool, violation: bool = False
) -> st.State:
    chargers, slots = shape.chargers, shape.slots
    padded_slots = slots + layout.forecast_slots
    built_in_shown = len({*layout.series_values} & {*PRICES_AND_LOADS})
    of_one_env: dict[str, tuple[Any, tuple[int, ...]]] = {
        "episodes": (st.EPISODE, ()),
        "sessions": (SESSION_ROW, (shape.max_sessions,)),
        "series": (np.float64, (st.SERIES + len(shape.own_series), slots)),
        "encoded": (np.float32, (built_in_shown, padded_slots)),
        "occupant": (np.int32, (chargers,)),
        "plugged": (np.uint32, (chargers,)),
        "encoded_cars": (np.float32, (chargers, len(layout.charger_values) - CHANGING_VALUES)),
        "cars": (st.CAR, (chargers,)),
        "energy_kwh": (np.float64, (chargers,)),
        "own_cost": (np.float64, (chargers,)),
    }
    sizes = [envs * np.dtype(kind).itemsize * math.prod(axes) for kind, axes in of_one_env.values()]
    limit_rows = envs if shape.varies or shape.capped else 1
    passing_bytes = envs * 8 * (layout.size + 2 * chargers)
    feeder_rows, grid_rows = envs if shape.feeders_vary else 1, envs if shape.grid_varies else 1
    passing_bytes += 32 * (feeder_rows * len(shape.feeders) * slots + limit_rows * padded_slots)
    grid_slots = slots if grid_varies(shape) else 1
    if shape.grid:  # its limits, and the rows that can be active at once
        active = min(chargers, len(shape.grid) + len(shape.feeders))
        passing_bytes += 8 * (grid_rows * len(shape.grid) * grid_slots + 2 * active * chargers)
    known_shapes = _known_shapes(shape, envs)
    passing_bytes += 8 * sum(map(math.prod, known_shapes))
    check_state_size(sum(sizes) + passing_bytes, envs, chargers, slots)
    # One block, which is large enough for the system to give it huge pages and so faster steps.
    starts = np.cumsum([0, *(-(-size // 64) * 64 for size in sizes)])
    block = np.zeros(starts[-1] + 64, np.uint8)
    block = block[-block.ctypes.data % 64 :]  # from the start of a cache line
    arrays = {
        name: block[starts[k] : starts[k] + sizes[k]].view(kind).reshape(envs, *axes)
        for k, (name, (kind, axes)) in enumerate(of_one_env.items())
    }
    arrays["occupant"][:] = st.VACANT
    options = np.zeros(1, st.OPTIONS)
    own = {"shaped": shaped, "violation": violation, "charger_values": len(layout.charger_values)}
    for name in st.OPTIONS.names or ():
        options[name] = own[name] if name in own else getattr(layout, name)
    wiring, spans = wire(layout.feeders, chargers)
    noise = np.zeros((2, 0), np.float32)
    if shape.forecast_error:
        noise = forecast_noise(shape.slot_minutes / 60, padded_slots)
    state = st.State(
        options=options,
        limits_kw=np.empty((limit_rows, st.LIMITS, slots)),
        encoded_limits=np.zeros((limit_rows, 2, padded_slots), np.float32),
        feeder_kw=feeder_limits_kw(shape.feeders, slots)[None].repeat(feeder_rows, axis=0),
        feeder_spans=spans,
        wiring=wiring,
        noise=noise,
        **arrays,
    )
    if shape.grid:
        rows = GridRows.of(shape.grid, chargers, grid_slots)
        units = np.array([layout.grid_kw_per_unit, layout.grid_kw_per_unit * rows.base_load_weight])
        most = rows.max[None].repeat(grid_rows, axis=0)
        state = state._replace(grid_weights=layout.grid_weights, grid_max=most, grid_units=units)
    if layout.known or layout.past_slots or layout.own_series:
        state = state._replace(known=tuple(_new_known(shape, layout, *map(np.zeros, known_shapes))))
    set_objective(state, slice(None), shape)
    set_limits(state, slice(None), shape)
    return state


def _known_shapes(shape: Shape, envs: int) -> list[tuple[int, int, int]]:
    """Those of `Known.past` and `Known.forecasts`."""
    rows = 1 + max(kernel_rows(shape.own_series).values())
    own = any(rule.forecast == OWN for rule in shape.rules.values())
    past_slots = shape.knowledge.past_needed(shape.slot_minutes / 60)
    return [(envs, rows, past_slots), (envs, rows, own * shape.slots)]


def _new_known(shape: Shape, layout: Layout, past: np.ndarray, forecasts: np.ndarray) -> st.Known:
    rows, rules = kernel_rows(shape.own_series), np.zeros(past.shape[1], st.RULE)
    periods = {YESTERDAY: slots_in_a_day(shape.slot_minutes), LAST: 1, OWN: 0}
    rules["ahead_slots"], rules["published_hour"] = st.NO_RULE, -1
    for name, row in rows.items():
        rules["unit"][row] = layout.unit_of(name) or 0.0
        if rule := shape.rules.get(name):
            rules["ahead_slots"][row] = rule.ahead_slots(shape.slot_minutes / 60)
            rules["published_hour"][row] = (
                clock_hours(rule.published_at) if rule.published_at else -1
            )
            rules["period_slots"][row] = periods[rule.forecast]
    shown = layout.series_values[len(LIMIT_VALUES) :], layout.past_values
    shown_rows, past_rows = (np.array([rows[name] for name in names], np.int64) for names in shown)
    return st.Known(rules, past, forecasts, np.ones(len(past)), shown_rows, past_rows)


def new_work(layout: Layout, slack_kw: float) -> tuple[Any, ...]:
    """A `Scratch` as a plain tuple, with the working space of the options in use."""
    chargers, feeders = layout.chargers, len(layout.feeders)
    work = st.new_scratch(chargers)
    if layout.discrete:
        work = work._replace(levels=st.private(chargers, LEVELS))
    if layout.grid:
        work = work._replace(grid=tuple(new_active_set(chargers, len(layout.grid) + feeders + 1)))
    if layout.discrete or layout.grid:
        work = work._replace(rows=tuple(new_rows(layout.grid_weights, feeders, slack_kw)))
    return tuple(work)


def wire(feeders: Sequence[Sequence[int]], chargers: int) -> tuple[np.ndarray, np.ndarray]:
    """Order the chargers so that each feeder's are adjacent, and give each feeder's span."""
    _, inner_first, innermost = feeder_tree(feeders, chargers)
    wiring = np.argsort(-np.argsort(inner_first)[innermost], kind="stable")
    place, spans = np.argsort(wiring), np.zeros((len(feeders), 3), np.int64)
    for row, feeder in enumerate(inner_first[:-1]):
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
