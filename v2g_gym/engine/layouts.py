"""The layout that shows a source's episodes, and whether another scenario fits it."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from v2g_gym.errors import InputError, check_integer
from v2g_gym.limits import MAX_SLOTS
from v2g_gym.model.layout import Layout
from v2g_gym.sites.knowledge import slots_in_a_day
from v2g_gym.sites.source import Shape


def layout_for(shape: Shape, settled: Mapping[str, Any]) -> Layout:
    ahead = settled["forecast_slots"]
    ahead = slots_in_a_day(shape.slot_minutes) if ahead is None else ahead
    ahead = max(1, check_integer(ahead, "forecast_slots", 0, MAX_SLOTS))  # the present is shown
    rules, feeder_slots = shape.knowledge.rules, ahead if _feeders_vary(shape) else 1
    if "feeders" in rules:  # a policy holds the last limits that it is shown
        feeder_slots = min(feeder_slots, 1 + rules["feeders"].ahead_slots(shape.slot_minutes / 60))
    return Layout(
        chargers=shape.chargers,
        forecast_slots=ahead,
        slot_minutes=shape.slot_minutes,
        problem=shape.problem,
        action_units=settled["action_units"],
        battery=shape.battery,
        export=shape.export or shape.problem.definition.shows_tariff,
        feeders=tuple(feeder.chargers for feeder in shape.feeders),
        feeder_slots=feeder_slots,
        guard=bool(settled["guard"]),
        stationary=shape.stationary,
        discrete=shape.discrete,
        grid=shape.grid,
        grid_slots=ahead if grid_varies(shape) else 1,
        costs=shape.costs,
        known=tuple((name, str(rule)) for name, rule in rules.items()),
        past_slots=shape.knowledge.past_slots,
        own_series=shape.own_series,
        hidden_departures=shape.hidden_departures,
    )


def check_shows(layout: Layout, shape: Shape) -> None:
    """Refuse a scenario of which the observation would hide something."""
    grids: tuple[Any, ...] = shape.grid, layout.grid
    if layout.grid_slots == layout.forecast_slots:  # the room ahead shows another `max`
        grids = tuple(tuple(dataclasses.replace(row, max=0) for row in grid) for grid in grids)
    feeders_ahead = layout.feeder_slots == layout.forecast_slots or "feeders" in layout.ruled
    misfits = {
        f"{shape.chargers} chargers, not {layout.chargers}": shape.chargers != layout.chargers,
        "losses or taper": shape.battery and not layout.battery,
        "an export price": shape.export and not layout.export,
        "a bill": shape.problem.definition.shows_tariff and not layout.tariff,
        "other feeders": tuple(f.chargers for f in shape.feeders) != layout.feeders,
        "feeder limits that vary": _feeders_vary(shape) and not feeders_ahead,
        "a minimum current or steps": shape.discrete and not layout.discrete,
        "another grid": grids[0] != grids[1],
        f"the series {[*shape.own_series]}, not {[*layout.own_series]}": shape.own_series
        != layout.own_series,
    }
    for misfit, found in misfits.items():
        if found:
            raise InputError(
                f"this env's observation cannot show the scenario, which has {misfit}; "
                'use gym.make("V2G-v0", scenario=...)'
            )


def _feeders_vary(shape: Shape) -> bool:
    limits = (limit for f in shape.feeders for limit in (f.min_power_kw, f.max_power_kw))
    return shape.feeders_vary or any(isinstance(limit, np.ndarray) for limit in limits)


def grid_varies(shape: Shape) -> bool:
    """Whether a row's `max` changes. What the base load takes follows from its forecast."""
    return shape.grid_varies or any(isinstance(limit.max, np.ndarray) for limit in shape.grid)
