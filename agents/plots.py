"""Pictures of schedules and of evaluations. Each function returns a Matplotlib figure."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from baselines import Evaluation
from baselines.evaluation.table import percent
from v2g_gym import InputError, Scenario
from v2g_gym.files import PathLike, replacing
from v2g_gym.render import style
from v2g_gym.simulate import stored_energy_kwh

_LINES = ((style.BLUE, "-"), (style.GREEN, "--"), (style.VERMILION, ":"), (style.PURPLE, "-."))
_TERM_COLOURS = (style.BLUE, style.ORANGE, style.GREEN)
_VACANT = "0.8"


def plot_schedule(scenario: Scenario, power_kw: np.ndarray, name: str = "schedule") -> Figure:
    """One (T, N) schedule: load, price, each charger's power and each car's state of charge."""
    return plot_day(scenario, {name: power_kw})


def plot_day(scenario: Scenario, schedules: Mapping[str, np.ndarray]) -> Figure:
    """Applied (T, N) schedules of one scenario, side by side."""
    shape = scenario.slots, scenario.chargers
    if not schedules or any(np.shape(power_kw) != shape for power_kw in schedules.values()):
        raise InputError(f"give one or more schedules of shape {shape}")
    figure = Figure(figsize=(12, 8.4), layout="constrained")
    (top,), (bottom,) = figure.subfigures(2, 1, height_ratios=(1, 1.75), squeeze=False)
    _draw_curves(top, scenario, schedules)
    heat, charge = bottom.subplots(2, len(schedules), sharey="row", squeeze=False)
    most_kw = max(np.abs(power_kw).max() for power_kw in schedules.values()) or 1.0
    colours = colormaps["PuOr"].with_extremes(bad=_VACANT)
    edges = style.slot_edges_hours(scenario)
    for column, (name, power_kw) in enumerate(schedules.items()):
        energy_kwh = stored_energy_kwh(scenario, power_kw)
        image = heat[column].imshow(
            np.where(np.isnan(energy_kwh), np.nan, power_kw).T,
            cmap=colours,
            vmin=-most_kw,
            vmax=most_kw,
            aspect="auto",
            interpolation="nearest",
            extent=(edges[0], edges[-1], scenario.chargers - 0.5, -0.5),
        )
        heat[column].set_title(_label(name))
        heat[column].yaxis.set_major_locator(style.whole_ticks())
        style.time_axis(heat[column], scenario, label=False)
        _draw_charge(charge[column], scenario, energy_kwh, _LINES[column % len(_LINES)][0])
    heat[0].set_ylabel("charger (grey: vacant)")
    charge[0].set_ylabel("state of charge (%)")
    charge[0].legend(loc="lower left", frameon=False, ncols=2)
    bottom.colorbar(image, ax=list(heat), label="power (kW; below 0: discharge)", pad=0.01)
    return figure


def _draw_curves(figure: Any, scenario: Scenario, schedules: Mapping[str, np.ndarray]) -> None:
    load, chargers, price = figure.subplots(1, 3)
    edges, base_kw = style.slot_edges_hours(scenario), scenario.base_load_kw
    load.stairs(base_kw, edges, baseline=None, color=style.GREY, lw=1.2, label="base load")
    for index, (name, power_kw) in enumerate(schedules.items()):
        colour, dashes = _LINES[index % len(_LINES)]
        line = {"baseline": None, "color": colour, "ls": dashes, "lw": 1.8}
        load.stairs(base_kw + power_kw.sum(axis=1), edges, label=_label(name), **line)
        chargers.stairs(power_kw.sum(axis=1), edges, **line)
    style.draw_limits(chargers, scenario)
    price.stairs(scenario.price, edges, baseline=None, color=style.BLACK, lw=1.2)
    if scenario.export_price is not None:
        line = {"baseline": None, "color": style.ORANGE, "lw": 1.2}
        price.stairs(scenario.discharge_price, edges, label="export price", **line)
    names = "total load (kW)", "all chargers (kW)", "price (per kWh)"
    for axes, name in zip((load, chargers, price), names, strict=True):
        axes.set_ylabel(name)
        style.tidy(axes)
        style.time_axis(axes, scenario)
    figure.legend(loc="outside upper center", ncols=6, frameon=False)


def _draw_charge(axes: Axes, scenario: Scenario, energy_kwh: np.ndarray, colour: str) -> None:
    """A line for each car, and a mark at its target if it leaves within the episode."""
    edges, rows, lines = style.slot_edges_hours(scenario), scenario.rows, []
    for car in scenario.sessions:
        path_kwh = np.append(car.initial_kwh, energy_kwh[car.arrival : car.departure, car.charger])
        hours = edges[car.arrival : car.departure + 1]
        lines.append(np.column_stack([hours, 100 * path_kwh / car.capacity_kwh]))
    alpha = float(np.clip(25 / max(len(lines), 1), 0.05, 0.8))
    axes.add_collection(LineCollection(lines, colors=colour, linewidths=1, alpha=alpha))
    leaving = rows[rows["departure"] <= scenario.slots]
    targets = 100 * leaving["target_kwh"] / leaving["capacity_kwh"]
    marks: dict[str, Any] = {
        "ls": "",
        "marker": "o",
        "ms": 2.5,
        "color": style.BLACK,
        "alpha": max(alpha, 0.3),
    }
    axes.plot(edges[leaving["departure"]], targets, label="target at departure", **marks)
    axes.set_ylim(0, 102)
    style.tidy(axes)
    style.time_axis(axes, scenario)


def plot_gaps(evaluation: Evaluation, problem: str | None = None) -> Figure:
    """Each policy's gap with its 95% interval."""
    rows = [row for row in _rows(evaluation, problem) if row["gap"] is not None]
    figure, (axes,) = _by_policy(rows, 1)
    for place, row in enumerate(rows):
        ends = [row["gap"] if row[end] is None else row[end] for end in ("gap_low", "gap_high")]
        axes.plot(100 * np.array(ends), [place, place], color=style.BLUE, lw=2, marker="|", ms=8)
        axes.plot(100 * row["gap"], place, "o", color=style.BLUE, ms=5)
        beside: dict[str, Any] = {"xytext": (8, 0), "textcoords": "offset points", "va": "center"}
        axes.annotate(percent(row["gap"]), (100 * max(ends), place), **beside)
    axes.axvline(100, color=style.GREY, lw=1, ls="--")
    axes.set_xscale("symlog", linthresh=1, linscale=0.5)
    ends = [100 * row[k] for row in rows for k in ("gap", "gap_low", "gap_high") if row[k]]
    axes.set_xlim(min([0, *ends]) * 1.5 - 0.1, 3 * max([100, *ends]))
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.0f}"))
    axes.set_xlabel("gap (%; 0 is the optimum, 100 is uncontrolled; logarithmic above 1)")
    return figure


def plot_terms(evaluation: Evaluation, problem: str | None = None) -> Figure:
    """Each cost term by policy, as its distance from the optimum's."""
    rows = _rows(evaluation, problem)
    best = rows[0]["terms"]
    figure, panels = _by_policy(rows, len(best))
    for index, (axes, term) in enumerate(zip(panels, best, strict=True)):
        values = np.array([row["terms"][term] - best[term] for row in rows])
        colour = style.VERMILION if term == "shortfall" else _TERM_COLOURS[index]
        bars = axes.barh(range(len(rows)), values, color=colour, height=0.6)
        labels = [
            f"{value:+,.0f}" if abs(value) >= 100 else f"{round(value, 1) + 0:+.1f}"
            for value in values
        ]
        axes.bar_label(bars, labels, padding=3, fontsize=8)
        axes.axvline(0, color=style.BLACK, lw=0.8)
        spread = max(values.max() - values.min(), 1.0)
        axes.set_xlim(values.min() - 0.35 * spread, values.max() + 0.35 * spread)
        axes.locator_params(axis="x", nbins=4)
        axes.set_title(f"{term}\n(optimum: {best[term]:,.1f})", fontsize=10)
    figure.supxlabel("mean cost an episode, less the optimum's (units of J)", fontsize=10)
    return figure


def save_figure(figure: Figure, path: PathLike, dpi: int = 100) -> None:
    """Write it whole or not at all; the suffix chooses the format."""
    with replacing(path) as draft:
        figure.savefig(draft, dpi=dpi)


def _rows(evaluation: Evaluation, problem: str | None) -> list[dict[str, Any]]:
    problems = [trial.problem for trial in evaluation.trials]
    if problem is None and len(problems) == 1:
        return evaluation.results
    if problems.count(problem or "") != 1:
        raise InputError(f"name one problem of this evaluation: {', '.join(problems)}")
    return [row for row in evaluation.results if row["problem"] == problem]


def _by_policy(rows: Sequence[dict[str, Any]], panels: int) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(12, 1.3 + 0.3 * len(rows)), layout="constrained")
    all_axes = list(figure.subplots(1, panels, sharey=True, squeeze=False)[0])
    all_axes[0].set_yticks(range(len(rows)), [_label(row["policy"]) for row in rows])
    all_axes[0].set_ylim(max(len(rows), 1) - 0.4, -0.6)
    for axes in all_axes:
        style.tidy(axes)
    return figure, all_axes


def _label(name: str) -> str:
    """A user's name as plain text: not mathematics, not hidden from the legend, not endless."""
    short = name if len(name) <= 40 else f"…{name[-39:]}"
    return (" " if short.startswith("_") else "") + short.replace("$", r"\$")
