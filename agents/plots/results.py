"""Pictures of an evaluation, with a row for each policy."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from agents.plots.figure import Plot, plain
from baselines import Evaluation
from baselines.evaluation.study import UNCONTROLLED
from baselines.evaluation.table import Row, amount, gap_text, interval_text
from v2g_gym import InputError
from v2g_gym.render import style

_NUMBERS = "{:,.10g}".format


def plot_gaps(evaluation: Evaluation, problem: str | None = None) -> Figure:
    """Each policy's gap with its 95% interval.

    Args:
        evaluation: what `evaluate` returned.
        problem: which one to show, if the evaluation holds several.

    Raises:
        InputError: the evaluation does not hold exactly one such problem.
    """
    rows = [row for row in rows_of(evaluation, problem) if row["gap"] is not None]
    figure, (axes,) = _by_policy(rows, 1)
    for place, row in enumerate(rows):
        ends = [row["gap"] if row[end] is None else row[end] for end in ("gap_low", "gap_high")]
        axes.plot(100 * np.array(ends), [place, place], color=style.BLUE, lw=2, marker="|", ms=8)
        axes.plot(100 * row["gap"], place, "o", color=style.BLUE, ms=5)
    axes.axvline(100, color=style.GREY, lw=1, ls="--", zorder=1)
    if rows and rows[0].get("unavoidable_gap"):
        axes.axvspan(
            0, 100 * rows[0]["unavoidable_gap"], color="0.9", zorder=0, label="unavoidable"
        )
        axes.legend(loc="lower left", frameon=False)
    ends = [100 * row[k] for row in rows for k in ("gap", "gap_low", "gap_high") if row[k]]
    gap_axis(axes, "x", [0, *ends])
    axes.set_xlabel("gap (%; 0 is the optimum, 100 is uncontrolled; logarithmic above 1)")
    # The numbers stand in the margin, where no line crosses them.
    margin = axes.secondary_yaxis("right")
    margin.set_yticks(range(len(rows)), [_gap_text(row) for row in rows])
    margin.tick_params(length=0)
    margin.spines["right"].set_visible(False)
    return figure


def _gap_text(row: Row) -> str:
    spread = row["gap_low"] != row["gap_high"]
    return gap_text(row) + (f"  ({interval_text(row)})" if spread else "")


def gap_axis(axes: Axes, which: str, percents: Sequence[float]) -> None:
    """Scale the "x" or "y" axis for gaps: linear up to 1%, and logarithmic above."""
    low = min([100, *percents])
    limits = low / 1.5 if low > 1.5 else min(low, 0) * 1.5 - 0.1, 1.3 * max([100, *percents])
    getattr(axes, f"set_{which}scale")("symlog", linthresh=1, linscale=0.5)
    axes.set(**{f"{which}lim": limits})
    getattr(axes, f"{which}axis").set_major_formatter(FuncFormatter(lambda gap, _: _NUMBERS(gap)))


def plot_terms(evaluation: Evaluation, problem: str | None = None) -> Figure:
    """Where each policy loses: its mean of each cost term, minus the optimum's.

    The scale is logarithmic, so that good policies can be told apart beside very poor ones.

    Args:
        evaluation: what `evaluate` returned.
        problem: which one to show, if the evaluation holds several.

    Raises:
        InputError: the evaluation does not hold exactly one such problem.
    """
    best, *rows = rows_of(evaluation, problem)
    above = {
        term: np.array([row["terms"][term] - value for row in rows])
        for term, value in best["terms"].items()
        if term == "shortfall" or value or any(row["terms"][term] for row in rows)
    }
    # Linear up to about one point of gap.
    room = next(row["cost"] for row in rows if row["policy"] == UNCONTROLLED) - best["cost"]
    linear = 10.0 ** round(float(np.log10(max(room / 100, 0.01))))
    figure, panels = _by_policy(rows, len(above))
    for axes, (term, values) in zip(panels, above.items(), strict=True):
        colours = np.where(values > 0, style.VERMILION, style.GREEN).tolist()
        bars = axes.barh(range(len(rows)), values, color=colours, height=0.6)
        axes.bar_label(bars, [_signed(value) for value in values], padding=3, fontsize=8)
        axes.axvline(0, color=style.BLACK, lw=0.8)
        _logarithmic(axes, values, linear)
        axes.set_title(f"{term}\n(optimum: {amount(best['terms'][term])})", fontsize=10)
    figure.supxlabel(
        f"mean cost per episode, minus the optimum's (logarithmic beyond ±{_NUMBERS(linear)})",
        fontsize=10,
    )
    return figure


def _logarithmic(axes: Axes, values: np.ndarray, linear: float) -> None:
    """A scale that holds the values and their labels, with few enough ticks for a narrow panel."""
    axes.set_xscale("symlog", linthresh=linear)
    scale = axes.xaxis.get_transform()
    low, high = scale.transform(np.array([min(values.min(), 0), max(values.max(), linear)]))
    label = 0.35 * (high - low)
    left = low - (label if values.min() < 0 else 0.05 * label)
    axes.set_xlim(*scale.inverted().transform(np.array([left, high + label])))
    first, last = axes.get_xlim()
    stride = max(1, int(np.ceil((high + label - left) / linear / 5)))
    sizes = linear * 10.0 ** np.arange(stride - 1, 20, stride)
    ticks = [tick for tick in (*-sizes, 0, *sizes) if first <= tick <= last]
    axes.set_xticks(ticks, [_short(tick) for tick in ticks])
    axes.minorticks_off()


def _short(value: float) -> str:
    return _NUMBERS(value) if abs(value) < 1e4 else f"{value:.0e}".replace("e+0", "e")


def _signed(value: float) -> str:
    text = f"{value:+,.0f}" if abs(value) >= 100 else f"{value:+.2f}"
    return text if text.strip("+-0.") else "0"


def rows_of(evaluation: Evaluation, problem: str | None) -> list[Row]:
    """The rows of one problem. The optimum's comes first."""
    problems = [trial.problem for trial in evaluation.trials]
    if problem is None and len(problems) == 1:
        return evaluation.results
    if problems.count(problem or "") != 1:
        raise InputError(f"name one problem of this evaluation: {', '.join(problems)}")
    return [row for row in evaluation.results if row["problem"] == problem]


def _by_policy(rows: Sequence[Row], panels: int) -> tuple[Figure, list[Axes]]:
    figure = Plot(figsize=(12, 1.3 + 0.3 * len(rows)), layout="constrained")
    all_axes = list(figure.subplots(1, panels, sharey=True, squeeze=False)[0])
    all_axes[0].set_yticks(range(len(rows)), [plain(row["policy"]) for row in rows])
    all_axes[0].set_ylim(max(len(rows), 1) - 0.4, -0.6)
    for axes in all_axes:
        style.tidy(axes)
    return figure, all_axes
