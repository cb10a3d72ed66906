"""Pictures of one episode: the site's curves, each charger's power and each car's charge."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.patches import Patch

from agents.plots.figure import Plot, plain
from baselines import Solution, make_policy
from baselines.evaluation.study import OPTIMAL, UNCONTROLLED
from baselines.evaluation.table import amount
from v2g_gym import InputError, Scenario
from v2g_gym.engine.simulate import simulate, stored_energy_kwh
from v2g_gym.env import V2GEnv
from v2g_gym.render import style
from v2g_gym.render.snapshot import battery_chargers

Schedules = Mapping[str, np.ndarray]

_LINES = ((style.BLUE, "-"), (style.GREEN, "--"), (style.PURPLE, "-."), (style.SKY, "-"))
_UNCONTROLLED_LINE = style.VERMILION, ":"
_LIMIT_COLOURS = style.ORANGE, style.PURPLE, style.SKY
_IDLE, _VACANT = "0.82", "white"
_POWER_COLOURS = LinearSegmentedColormap.from_list(
    "power", ["#7A3000", style.ORANGE, _IDLE, style.SKY, "#003A70"], N=255
).with_extremes(bad=_VACANT)
_LONG_HOURS = 60  # a longer episode needs the full width for each panel


def plot_solution(scenario: Scenario, solution: Solution, site: str | None = None) -> Figure:
    """The optimum beside uncontrolled charging, as `v2g solve --plot` draws it.

    Args:
        scenario: the episode.
        solution: what `solve(scenario)` returned.
        site: its name, for the title.
    """
    name = OPTIMAL if solution.exact else "best schedule found"
    schedules = {name: solution.power_kw, UNCONTROLLED: _uncontrolled_kw(scenario)}
    return plot_day(scenario, schedules, site)


def plot_schedule(scenario: Scenario, power_kw: np.ndarray, name: str = "schedule") -> Figure:
    """One schedule, drawn as by `plot_day`.

    Args:
        scenario: the episode.
        power_kw: the applied power, of shape (slots, chargers).
        name: its label.

    Raises:
        InputError: the schedule has another shape.
    """
    return plot_day(scenario, {name: power_kw})


def plot_day(scenario: Scenario, schedules: Schedules, site: str | None = None) -> Figure:
    """Schedules of one episode, a day or longer, side by side with their costs.

    It shows the load and the price, a map of each charger's power, each car's state of charge,
    and the load on the tightest grid limits.

    Args:
        scenario: the episode.
        schedules: by name, the applied power in kW, each of shape (slots, chargers).
        site: its name, for the title.

    Raises:
        InputError: there is no schedule, or one has another shape.
    """
    shape, count = (scenario.slots, scenario.chargers), len(schedules)
    if not schedules or any(np.shape(power_kw) != shape for power_kw in schedules.values()):
        raise InputError(f"give one or more schedules of shape {shape}")
    schedules = {name: np.asarray(power_kw, float) for name, power_kw in schedules.items()}
    panels = 3 + bool(battery_chargers(scenario).any())
    each = [2.4, 1.4] + [1.4] * bool(scenario.grid)  # the heights of a schedule's own panels
    if stacked := scenario.slots * scenario.slot_hours > _LONG_HOURS:
        heights = [1.5] * panels + each * count
        figure = Plot(figsize=(12, 1 + sum(heights)), layout="constrained")
        rows = figure.subplots(len(heights), sharex=True, height_ratios=heights)
        curves, own = rows[:panels], rows[panels:].reshape(count, -1).T
    else:
        figure = Plot(figsize=(12, 3.2 + 2.8 * len(each)), layout="constrained")
        parts = figure.subfigures(2, 1, height_ratios=(1, 0.95 * len(each)), squeeze=False)
        curves = parts[0, 0].subplots(1, panels)
        own = parts[1, 0].subplots(len(each), count, sharey="row", squeeze=False)
    maps, charges, *grids = own
    _draw_curves(curves, scenario, schedules)

    chargers = np.flatnonzero(~battery_chargers(scenario))
    most_kw = max(np.abs(kw[:, chargers]).max(initial=0) for kw in schedules.values()) or 1.0
    for index, (name, power_kw) in enumerate(schedules.items()):
        energy_kwh = stored_energy_kwh(scenario, power_kw)
        shown_kw = np.where(np.isnan(energy_kwh), np.nan, power_kw)
        image = _draw_map(maps[index], scenario, shown_kw, chargers, most_kw)
        maps[index].set_title(f"{plain(name)}: cost {amount(simulate(scenario, power_kw).cost)}")
        _draw_charge(charges[index], scenario, energy_kwh, _line(index, name)["color"])
        if stacked or index == 0:
            maps[index].set_ylabel("charger")
            charges[index].set_ylabel("state of charge (%)")
        if stacked or index == count - 1:
            bar = maps[index].inset_axes((1.01, 0, 0.012 * (1 if stacked else count), 1))
            figure.colorbar(image, cax=bar, label="power (kW; below 0: discharge)")
    for row in grids:
        _draw_grid(row, scenario, schedules)
    for axes in (*curves, *own.ravel()):
        labelled = axes is own[-1, -1] or not (stacked or axes in own[:-1].ravel())
        style.time_axis(axes, scenario, label=labelled)
    figure.suptitle(_title(scenario, site))
    _add_legend(figure, [*curves, charges[0]])
    return figure


def _title(scenario: Scenario, site: str | None) -> str:
    cars = sum(not session.stationary for session in scenario.sessions)
    day = style.day_name(scenario)
    parts = [
        plain(site, 60) if site else None,
        f"problem {scenario.problem.kind}",
        f"from {day}" if day and scenario.slots * scenario.slot_hours > 24 else day,
        f"{cars:,} {'car' if cars == 1 else 'cars'}",
    ]
    return ", ".join(filter(None, parts))


def _add_legend(figure: Figure, panels: Sequence[Axes]) -> None:
    handles = [handle for axes in panels for handle in axes.get_legend_handles_labels()[0]]
    for colour, label in ((_IDLE, "plugged in, idle"), (_VACANT, "vacant")):
        handles.append(Patch(facecolor=colour, edgecolor=style.GREY, lw=0.5, label=label))
    columns = len(handles) if len(handles) <= 7 else min(6, (len(handles) + 1) // 2)
    figure.legend(handles=handles, loc="outside lower center", ncols=columns, frameon=False)


def _line(index: int, name: str) -> dict[str, Any]:
    """Uncontrolled charging looks the same in every picture."""
    colour, dashes = _UNCONTROLLED_LINE if name == UNCONTROLLED else _LINES[index % len(_LINES)]
    return {"color": colour, "ls": dashes, "lw": 1.6}


def _draw_curves(panels: Sequence[Axes], scenario: Scenario, schedules: Schedules) -> None:
    load, chargers, *battery, price = panels
    base_kw, is_battery = scenario.base_load_kw, battery_chargers(scenario)
    style.draw_series(load, scenario, base_kw, color=style.GREY, lw=1.2, label="base load")
    for index, (name, power_kw) in enumerate(schedules.items()):
        line, sum_kw = _line(index, name), power_kw.sum(axis=1)
        style.draw_series(load, scenario, base_kw + sum_kw, label=plain(name), **line)
        style.draw_series(chargers, scenario, sum_kw, **line)
        for axes in battery:
            style.draw_series(axes, scenario, power_kw[:, is_battery].sum(axis=1), **line)
            axes.set_ylabel("site battery (kW)")
    style.draw_meter_limits(load, scenario)
    style.draw_limits(chargers, scenario)
    style.draw_prices(price, scenario)
    load.set_ylabel("total load (kW)")
    chargers.set_ylabel(style.sum_label(scenario))
    price.set_ylabel("price (per kWh)")
    for axes in panels:
        style.tidy(axes)


def _draw_map(
    axes: Axes, scenario: Scenario, power_kw: np.ndarray, chargers: np.ndarray, most_kw: float
) -> AxesImage:
    """The power of `chargers` over time; NaN is vacant."""
    edges, count = style.slot_edges_hours(scenario), chargers.max(initial=0) + 1
    shown_kw = np.full((count, scenario.slots), np.nan)
    shown_kw[chargers] = power_kw.T[chargers]
    axes.yaxis.set_major_locator(style.whole_ticks())
    return axes.imshow(
        shown_kw,
        cmap=_POWER_COLOURS,
        vmin=-most_kw,
        vmax=most_kw,
        aspect="auto",
        interpolation="nearest",
        extent=(edges[0], edges[-1], count - 0.5, -0.5),
    )


def _draw_charge(axes: Axes, scenario: Scenario, energy_kwh: np.ndarray, colour: str) -> None:
    """A line for each car, and a mark at its target if it leaves within the episode."""
    edges, rows, lines = style.slot_edges_hours(scenario), scenario.rows, []
    for car in scenario.sessions:
        path_kwh = np.append(car.initial_kwh, energy_kwh[car.arrival : car.departure, car.charger])
        hours, percent = edges[car.arrival : car.departure + 1], 100 * path_kwh / car.capacity_kwh
        if car.stationary:
            axes.plot(hours, percent, color=style.BLACK, lw=2, label="site battery's charge")
        else:
            lines.append(np.column_stack([hours, percent]))
    alpha = float(np.clip(25 / max(len(lines), 1), 0.12, 0.8))
    axes.add_collection(LineCollection(lines, colors=colour, linewidths=1, alpha=alpha))
    leaving = rows[(rows["departure"] <= scenario.slots) & (rows["stationary"] == 0)]
    axes.plot(
        edges[leaving["departure"]],
        100 * leaving["target_kwh"] / leaving["capacity_kwh"],
        "o",
        ms=2.5 if len(lines) <= 200 else 1.2,
        color=style.BLACK,
        alpha=max(alpha, 0.4),
        label="target at departure",
    )
    axes.set_ylim(0, 103)
    style.tidy(axes)


def _draw_grid(panels: Sequence[Axes], scenario: Scenario, schedules: Schedules) -> None:
    """For each schedule, its load on the limits that are most loaded in any of them."""
    rows, shares = scenario.grid_rows, []
    for power_kw in schedules.values():
        load = scenario.grid_load(power_kw)[0] + np.outer(
            rows.base_load_weight, scenario.base_load_kw
        )
        shares.append(100 * load / np.where(rows.max > 0, rows.max, np.nan))
    tightness = np.nan_to_num(shares).clip(0, 100) ** 8
    tightest = np.argsort(-tightness.sum(axis=(0, 2)), kind="stable")[: len(_LIMIT_COLOURS)]
    for axes, share in zip(panels, shares, strict=True):
        for row, colour in zip(np.sort(tightest), _LIMIT_COLOURS, strict=False):
            label = plain(scenario.grid[row].name, 28)
            style.draw_series(axes, scenario, share[row], color=colour, lw=1.2, label=label)
        axes.axhline(100, color=style.BLACK, ls="--", lw=1)
        style.tidy(axes)
    panels[0].set_ylabel("tightest grid limits (% used)")
    panels[0].legend(fontsize=8, framealpha=0.7)


def _uncontrolled_kw(scenario: Scenario) -> np.ndarray:
    env = V2GEnv(scenario=scenario, forecast_slots=1)
    policy, observation, rows = make_policy(UNCONTROLLED, env), env.reset(seed=0)[0], []
    for _ in range(scenario.slots):
        observation, *_, info = env.step(policy(observation))
        rows.append(info["power_kw"])
    return np.array(rows)
