"""Colours and axes that all pictures share."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator, MultipleLocator

from v2g_gym.model.problem import full_power_kw, site_costs
from v2g_gym.model.scenario import Scenario
from v2g_gym.render.snapshot import battery_chargers, start_hour

# Okabe and Ito's palette, which people with any common colour blindness can tell apart.
BLUE, ORANGE, GREEN, VERMILION = "#0072B2", "#E69F00", "#009E73", "#D55E00"
SKY, PURPLE, BLACK, GREY = "#56B4E9", "#CC79A7", "#000000", "#8C8C8C"


def slot_edges_hours(scenario: Scenario) -> np.ndarray:
    return start_hour(scenario) + scenario.slot_hours * np.arange(scenario.slots + 1)


def time_axis(axes: Axes, scenario: Scenario, label: bool = True) -> None:
    first, last = slot_edges_hours(scenario)[[0, -1]]
    axes.set_xlim(first, last)
    if last - first <= 60:
        step = next(hours for hours in (0.25, 1, 2, 3, 6, 12) if (last - first) / hours <= 5)
        axes.xaxis.set_major_locator(MultipleLocator(step))
        ticks = FuncFormatter(lambda hour, _: f"{int(hour) % 24:02}:{round(hour % 1 * 60):02}")
        name = "time of day (h:min)"
    else:
        axes.xaxis.set_major_locator(MultipleLocator(24 * np.ceil((last - first) / (24 * 7))))
        ticks, name = FuncFormatter(lambda hour, _: f"{hour / 24:.0f}"), "days (ticks at midnight)"
    axes.xaxis.set_major_formatter(ticks)
    if label:
        axes.set_xlabel(name)


def whole_ticks() -> MaxNLocator:
    return MaxNLocator(integer=True, min_n_ticks=1)


def tidy(axes: Axes) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="0.92")
    axes.set_axisbelow(True)


def day_name(scenario: Scenario) -> str:
    """The date of a recorded episode, or the weekday of a generated one."""
    if scenario.start is None:
        return ""
    return f"{scenario.start:%A %Y-%m-%d}" if scenario.start.tzinfo else f"a {scenario.start:%A}"


def sum_label(scenario: Scenario) -> str:
    return "cars + battery (kW)" if battery_chargers(scenario).any() else "all chargers (kW)"


def draw_series(axes: Axes, scenario: Scenario, values: Any, **line: Any) -> None:
    """Draw a constant or a series as a step curve."""
    values = np.broadcast_to(values, scenario.slots)
    axes.stairs(values, slot_edges_hours(scenario), baseline=None, **line)


def draw_limits(axes: Axes, scenario: Scenario) -> None:
    """The limits on the chargers' sum, unless they lie far beyond what the cars can draw."""
    total_kw, label = _total_power_kw(scenario), "limits"
    for limit_kw in scenario.limits_kw:
        near = np.abs(limit_kw) <= 2 * total_kw
        if near.any():
            shown_kw = np.where(near, limit_kw, np.nan)
            draw_series(axes, scenario, shown_kw, color=BLACK, ls="--", lw=1, label=label)
            label = "_"


def draw_meter_limits(axes: Axes, scenario: Scenario) -> None:
    """The import cap, and the peak above which demand is charged, unless they are far too high."""
    charged = site_costs(scenario.problem, scenario, scenario.slot_hours).per_peak_kw
    highest_shown_kw = scenario.base_load_kw.max() + 2 * _total_power_kw(scenario)
    for level_kw, label, colour in (
        (scenario.max_import_kw, "import cap", BLACK),
        (
            scenario.previous_peak_kw if charged and scenario.previous_peak_kw else None,
            "previous peak",
            ORANGE,
        ),
    ):
        if level_kw is not None and np.any(near := level_kw <= highest_shown_kw):
            shown_kw = np.where(near, level_kw, np.nan)
            draw_series(axes, scenario, shown_kw, color=colour, ls="-.", lw=1, label=label)


def draw_prices(axes: Axes, scenario: Scenario) -> None:
    """The price, and beside it the export price and the cost of carbon where they count."""
    hours = scenario.slot_hours
    draw_series(axes, scenario, scenario.price, color=BLACK, lw=1.2)
    if scenario.export_price is not None:
        draw_series(
            axes, scenario, scenario.export_price, color=ORANGE, lw=1.2, label="export price"
        )
    per_kg = site_costs(scenario.problem, scenario, hours).per_carbon / hours
    if per_kg and scenario.carbon_kg_per_kwh is not None:
        with_carbon = scenario.price + per_kg * scenario.carbon_kg_per_kwh
        draw_series(axes, scenario, with_carbon, color=PURPLE, lw=1.2, label="price + carbon")


def _total_power_kw(scenario: Scenario) -> float:
    """The most that all chargers could draw together."""
    rows, most_kw = scenario.rows, np.zeros(scenario.chargers)
    np.maximum.at(most_kw, rows["charger"], full_power_kw(rows))
    return most_kw.sum() or float(scenario.chargers)
