"""A snapshot as a picture."""

import logging
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from v2g_gym.model.problem import full_power_kw
from v2g_gym.render import style
from v2g_gym.render.snapshot import Snapshot, battery_chargers

_INCHES, _DPI = (12.8, 7.2), 100
_LEGEND: dict[str, Any] = {"loc": "lower right", "bbox_to_anchor": (1, 0.97), "frameon": False}


class Canvas:
    """Three curves over the episode, and below them every charger's power and charge."""

    def __init__(self, window: bool, fps: float) -> None:
        self.window, self.fps = window, fps
        if window:
            from matplotlib import pyplot

            self.figure = pyplot.figure(figsize=_INCHES, dpi=_DPI)
            if self.figure.canvas.required_interactive_framework is None:
                logging.getLogger("v2g_gym").warning(
                    'Matplotlib has no screen to show a window on; use render_mode="rgb_array"'
                )
        else:
            self.figure = Figure(figsize=_INCHES, dpi=_DPI)
            FigureCanvasAgg(self.figure)
        margins = {"left": 0.07, "right": 0.98, "top": 0.89, "bottom": 0.07}
        grid = self.figure.add_gridspec(
            3, 3, hspace=0.55, wspace=0.25, height_ratios=(3, 2, 2), **margins
        )
        places = grid[0, 0], grid[0, 1], grid[0, 2], grid[1, :], grid[2, :]
        self.axes = [self.figure.add_subplot(place) for place in places]
        for axes in self.axes:
            style.tidy(axes)

    def draw(self, snapshot: Snapshot) -> np.ndarray | None:
        for axes in self.axes:
            # Not `clear`, which would rebuild every tick in every frame.
            for artist in filter(
                None, (*axes.patches, *axes.lines, *axes.collections, axes.get_legend())
            ):
                artist.remove()
            axes.relim()
        self.figure.suptitle(snapshot.title)
        _draw_site(snapshot, *self.axes[:3])
        _draw_chargers(snapshot, *self.axes[3:])
        canvas = self.figure.canvas
        if not self.window:
            canvas.draw()
            return np.array(canvas.buffer_rgba())[..., :3].copy()  # type: ignore[attr-defined]
        if canvas.required_interactive_framework is not None:
            from matplotlib import pyplot

            pyplot.pause(1 / self.fps)
        return None

    def close(self) -> None:
        if self.window:
            from matplotlib import pyplot

            pyplot.close(self.figure)


def _draw_site(snapshot: Snapshot, load: Axes, chargers: Axes, price: Axes) -> None:
    scenario, done = snapshot.scenario, len(snapshot.total_kw)
    edges, base_kw = style.slot_edges_hours(scenario), scenario.base_load_kw
    sum_kw = np.concatenate([snapshot.total_kw, np.full(scenario.slots - done, np.nan)])
    style.draw_series(load, scenario, base_kw, color=style.GREY, lw=1.5, label="base")
    style.draw_meter_limits(load, scenario)
    style.draw_limits(chargers, scenario)
    if done:
        style.draw_series(load, scenario, base_kw + sum_kw, color=style.BLUE, lw=2, label="total")
        style.draw_series(chargers, scenario, sum_kw, color=style.BLUE, lw=2, label="sum")
    chargers.plot(edges[[0, -1]], [0, 0], color=style.GREY, lw=0.5)
    style.draw_prices(price, scenario)
    for axes, name in (
        (load, "load (kW)"),
        (chargers, style.sum_label(scenario)),
        (price, "price (per kWh)"),
    ):
        axes.set_ylabel(name)
        axes.autoscale_view()
        axes.axvline(edges[done], color=style.GREY, lw=0.8)
        style.time_axis(axes, scenario)
        if axes.get_legend_handles_labels()[0]:
            axes.legend(ncols=2, labelspacing=0.1, **_LEGEND)


def _draw_chargers(snapshot: Snapshot, power: Axes, charge: Axes) -> None:
    count, rows = snapshot.scenario.chargers, snapshot.scenario.rows
    # Bars as one outline with gaps, which stays quick and crisp for hundreds of chargers.
    half = 0.4 if count <= 120 else 0.5
    edges = (np.arange(count)[:, None] + [-half, half]).ravel()

    def bars(axes: Axes, values: np.ndarray, color: str, label: str) -> None:
        heights = np.column_stack([np.nan_to_num(values), np.zeros(count)]).ravel()[:-1]
        axes.stairs(heights, edges, fill=True, color=color, lw=0, label=label)

    bars(power, snapshot.power_kw.clip(min=0), style.BLUE, "charging")
    bars(power, snapshot.power_kw.clip(max=0), style.ORANGE, "discharging")
    # The axis fits the cars. A site battery's bar may be cut off, so its power is also written.
    most_kw = 1.05 * (full_power_kw(rows[rows["stationary"] == 0]).max(initial=0) or 1)
    power.set(ylabel="power (kW)", ylim=(-most_kw, most_kw))
    is_battery = battery_chargers(snapshot.scenario)
    bars(charge, 100 * snapshot.soc * ~is_battery, style.SKY, "car")
    battery = (
        f"site battery: {snapshot.power_kw[is_battery].sum():+.1f} kW" if is_battery.any() else ""
    )
    power.set_title(battery, loc="left", fontsize="medium")
    if battery:
        bars(charge, 100 * snapshot.soc * is_battery, style.GREEN, "site battery")
    charge.hlines(
        100 * snapshot.target_soc, edges[::2], edges[1::2], style.BLACK, lw=2, label="target"
    )
    charge.set(ylabel="state of charge (%)", ylim=(0, 102), xlabel="charger")
    for axes in (power, charge):
        axes.set_xlim(-0.6, count - 0.4)
        axes.xaxis.set_major_locator(style.whole_ticks())
        axes.legend(ncols=3, **_LEGEND)
