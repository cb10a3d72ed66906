"""Learning curves, from the logs that `v2g train` writes."""

import csv
import os
from collections.abc import Mapping, Sequence
from itertools import cycle
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, LogLocator

from agents.plots.figure import Plot, plain
from agents.plots.results import gap_axis, rows_of
from agents.runs import seed_folders
from baselines import Evaluation
from baselines.evaluation.study import OPTIMAL
from baselines.evaluation.table import Row, gap_text
from v2g_gym import InputError
from v2g_gym.errors import check_choice
from v2g_gym.files import PathLike
from v2g_gym.render import style

_AXES = {"steps": "environment steps", "seconds": "training time (s)"}
_COLOURS = style.BLUE, style.VERMILION, style.GREEN, style.PURPLE, style.ORANGE, style.SKY
_LABEL_HEIGHT = 0.042  # as a share of the axes


def plot_learning_curves(
    runs: PathLike | Mapping[str, PathLike | Sequence[PathLike]],
    baselines: Evaluation | None = None,
    *,
    problem: str | None = None,
    x: str = "steps",
) -> Figure:
    """The validation gap during training: the mean over seeds, and a band over their range.

    A curve ends where its shortest seed does.

    Args:
        runs: a folder of `v2g train`, or by name one such folder or a list of them.
        baselines: a result of `evaluate` on the same task. Its policies become dashed lines.
            Its episodes are not those of validation, so score the runs in it too, under the same
            names. Their lines then have the colours of their curves.
        problem: which one of `baselines` to show, if it holds several.
        x: "steps" or "seconds".

    Raises:
        InputError: a folder has no log that can be read, or `problem` is needed.
    """
    label = _AXES[check_choice(x, _AXES, "x")]
    named = runs if isinstance(runs, Mapping) else {Path(runs).name: runs}
    if not named:
        raise InputError("there is no run to draw; give a folder of v2g train")
    figure = Plot(figsize=(9, 5), layout="constrained")
    axes = figure.subplots()
    shown: list[float] = []
    colours = dict(zip(named, cycle(_COLOURS)))
    for (name, given), colour in zip(named.items(), colours.values(), strict=True):
        at, gaps = _curves(name, given, x)
        seeds = f" (mean and range of {len(gaps)} seeds)" if len(gaps) > 1 else ""
        title = f"{plain(name)}, on validation episodes{seeds}"
        marker = "o" if len(at) == 1 else ""
        axes.plot(at, gaps.mean(axis=0), color=colour, marker=marker, label=title)
        axes.fill_between(at, gaps.min(axis=0), gaps.max(axis=0), color=colour, alpha=0.2, lw=0)
        shown += gaps.min(), gaps.max()
    rows = [] if baselines is None else rows_of(baselines, problem)
    rows = [r for r in rows if r["gap"] is not None and r["policy"] != OPTIMAL]
    gap_axis(axes, "y", [*shown, *(100 * row["gap"] for row in rows)])
    axes.set(xlabel=label, ylabel="gap (%, logarithmic above 1)")
    if min(shown) > 1:  # the axis may span less than one power of ten
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    axes.margins(x=0)
    style.tidy(axes)
    if baselines is not None:
        _draw_baselines(axes, rows, colours)
        split = f"{baselines.trials[0].settings()['split'] or 'their'} episodes"
        axes.plot([], [], color=style.GREY, lw=1, ls="--", label=f"final scores, on {split}")
    figure.legend(loc="outside upper left", frameon=False)
    return figure


def _curves(
    name: str, given: PathLike | Sequence[PathLike], x: str
) -> tuple[np.ndarray, np.ndarray]:
    """The points at which any seed was validated, and each seed's gap there in percent."""
    folders = [given] if isinstance(given, str | os.PathLike) else given
    logs = [read_log(seed, x) for folder in folders for seed in seed_folders(folder)]
    if not logs:
        raise InputError(f"the run {name!r} is an empty list; give a folder for each seed")
    at = np.unique(np.concatenate([own for own, _ in logs]))
    first, last = max(own[0] for own, _ in logs), min(own[-1] for own, _ in logs)
    at = np.unique(at.clip(min(first, last), last))
    return at, 100 * np.array([np.interp(at, *log) for log in logs])


def read_log(folder: Path, x: str = "steps") -> np.ndarray:
    """Two rows from the log of one seed: `x`, and the validation gap."""
    path = folder / "progress.csv"
    try:
        with path.open(encoding="utf-8-sig", newline="") as file:
            points = [(float(r[x]), float(r["validation_gap"])) for r in csv.DictReader(file)]
    except (OSError, KeyError, TypeError, ValueError):
        points = []
    if not points or not np.isfinite(points).all():
        raise InputError(
            f"{path} is missing, or lacks numbers under {x} and validation_gap; "
            "give a folder that v2g train wrote"
        )
    return np.array(points).T


def _draw_baselines(axes: Axes, rows: Sequence[Row], colours: Mapping[str, str]) -> None:
    """Horizontal lines with their names in the margin, moved apart where they would overlap."""
    to_share, height = axes.transScale + axes.transLimits, -1.0
    for row in sorted(rows, key=lambda row: row["gap"]):
        colour = colours.get(row["policy"])
        axes.axhline(gap := 100 * row["gap"], color=colour or style.GREY, lw=1, ls="--", zorder=1)
        height = max(height + _LABEL_HEIGHT, to_share.transform((0, gap))[1])
        axes.annotate(
            f"{plain(row['policy'])}  {gap_text(row)}",
            xy=(1, gap),
            xycoords=("axes fraction", "data"),
            xytext=(1.03, height),
            textcoords="axes fraction",
            va="center",
            fontsize=9,
            color=colour or style.BLACK,
            arrowprops={"arrowstyle": "-", "color": style.GREY, "lw": 0.5, "relpos": (0, 0.5)},
        )
