"""Fitting the parameters of a generated site to the training weeks of a recorded one."""

import json
import re
from collections.abc import Sequence
from datetime import datetime
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import norm, rankdata

from v2g_gym.errors import InputError
from v2g_gym.files import PathLike, write_text
from v2g_gym.kernel.draw import SERIES_SPAN, TRAFFIC_SPAN
from v2g_gym.model.series import plain
from v2g_gym.sites import figures as fig
from v2g_gym.sites.series import is_dated, on_slots
from v2g_gym.sites.site import Site
from v2g_gym.sites.site_file import load_site
from v2g_gym.sites.traffic import SESSION_CHANCES
from v2g_gym.sites.windows import windows_of

MIN_DAYS, MIN_SESSIONS = 7, 20
_MIN_GROUP = 10  # sessions; a smaller group borrows the parameters of all
_FITTED = ("prices", "base_load", "pv")


def fit_site(site: Site | PathLike) -> dict[str, Any]:
    """Fit a generated site to the training weeks of a recorded one.

    Args:
        site: a site with recorded sessions, or its site file.

    Returns:
        A few hundred parameters and the site's settings, for `save_figures`.

    Raises:
        InputError: the site has no recorded sessions, or too few.
    """
    site = load_site(site)
    if site.recording is None:
        raise InputError(f"{site.name} has no recorded sessions; give a site file with [sessions]")
    windows = windows_of(site, 15, 96)
    train = windows.split == "train"
    starts = [start for start, kept in zip(windows.starts, train, strict=True) if kept]
    sessions = _training_sessions(site, site.recording.sessions, starts)
    if len(starts) < MIN_DAYS or len(sessions) < MIN_SESSIONS:
        raise InputError(
            f"{site.name}: {len(starts)} training days with {len(sessions)} sessions are too few "
            f"to fit; give files that share at least {MIN_DAYS} and {MIN_SESSIONS}"
        )
    hourly = {}
    for name in site.series.keys() & _FITTED:
        values = windows.series.get(name)
        if values is None:
            values = on_slots(site.series[name], name, windows.clock_hours, 0.25)
        hourly[name] = values[train].reshape(-1, 24, 4).mean(axis=2)
    if is_dated(site.pv) or is_dated(site.base_load):
        hourly["base_load"] = hourly["base_load"] - hourly.get("pv", 0.0)
    # The hour of the week in which each of those hours mostly lies.
    first_hours = np.array([24 * start.weekday() for start in starts]) + site.day_starts_hours
    week_hours = (first_hours[:, None] + np.arange(24) + 0.49).astype(int) % 168
    fitted = {
        "traffic": _fit_traffic(sessions, starts, week_hours, site.chargers),
        "price": _fit_series(hourly["prices"], week_hours),
        "base_load_kw": _fit_series(hourly["base_load"], week_hours),
    }
    if "late_hours" in sessions and sessions["late_hours"].count() >= _MIN_GROUP:
        fitted["stated_late_hours"] = np.nanquantile(sessions["late_hours"], SESSION_CHANCES)
    head = {"format": fig.FORMAT, "fitted_days": len(starts), "fitted_chargers": site.chargers}
    figures = head | {"site": _settings(site)} | _rounded(fitted)
    return json.loads(json.dumps(figures, default=lambda value: value.content()))


def _settings(site: Site) -> dict[str, Any]:
    """What the fitted site keeps as it is: all but the series from dated files."""
    settings = site.settings()
    if is_dated(site.pv) or is_dated(site.base_load):  # fitted together
        settings = {name: settings[name] for name in settings if name not in ("pv", "base_load")}
    lost = [name for name in site.series if is_dated(site.series[name]) and name not in _FITTED]
    lost += [name for name, one in site.all_series.items() if "." in name and is_dated(one)]
    own = {n: plain(s) for n, s in settings.pop("own_series", {}).items() if not is_dated(s)}
    rules = {
        name: rule
        for name, rule in settings.pop("known", {}).items()
        if f"series.{name}" not in lost and f"known.{name}.forecast" not in lost
    }
    settings |= {name: kept for name, kept in (("own_series", own), ("known", rules)) if kept}
    if site.recording and site.recording.recorded_power:
        lost.append('max_power_kw = "recorded"')
    if lost:
        site.warn(
            f"the fitted site goes without {', '.join(lost)}; to set them anew, start a site file "
            "from its figures"
        )
    return {name: plain(value) for name, value in settings.items() if not is_dated(value)}


def save_figures(figures: dict[str, Any], path: PathLike) -> None:
    """Write what `fit_site` returned as a JSON file, which works as a `site`."""
    text = json.dumps(figures, indent=1)
    # A row of numbers on one line.
    text = re.sub(r"\[[^][{}]*\]", lambda row: json.dumps(json.loads(row[0])), text)
    write_text(path, text + "\n")


def _training_sessions(site: Site, sessions: pd.DataFrame, starts: list[datetime]) -> pd.DataFrame:
    """The sessions that begin on a training day, with their local times and lengths."""
    hour = pd.Timedelta(hours=1)
    local = sessions["arrival"].dt.tz_convert(site.timezone).dt.tz_localize(None)
    numbers = {start.date(): number for number, start in enumerate(starts)}
    table = pd.DataFrame(
        {
            "day": (local - site.day_starts_hours * hour).dt.date.map(numbers),
            "weekday": local.dt.day_of_week,
            "weekend": local.dt.day_of_week >= 5,
            "hour": (local - local.dt.normalize()) / hour,
            "stay_hours": (sessions["departure"] - sessions["arrival"]) / hour,
            "energy_kwh": sessions["energy_kwh"],
        }
    )
    if "stated_departure" in sessions:
        table["late_hours"] = (sessions["stated_departure"] - sessions["departure"]) / hour
    return table.dropna(subset="day").astype({"day": int})


def _fit_traffic(
    sessions: pd.DataFrame, starts: Sequence[datetime], week_hours: np.ndarray, chargers: int
) -> dict[str, Any]:
    kinds = [_enough(sessions[sessions["weekend"] == day], sessions) for day in (False, True)]
    shares = [np.bincount(kind["hour"].astype(int), minlength=24) / len(kind) for kind in kinds]
    groups = [_by_group(kind, "hour", "stay_hours", fig.ARRIVAL_GROUPS) for kind in kinds]
    stay_edges, energy = _by_group(sessions, "stay_hours", "energy_kwh", fig.STAY_GROUPS)

    # Count by calendar day, and keep the calendar days that training hours cover whole.
    first = np.array([start.toordinal() for start in starts])
    calendar = first[:, None] + (week_hours // 24 - (first[:, None] - 1)) % 7
    days, hours = np.unique(calendar, return_counts=True)
    days = days[hours == 24]
    began = first[sessions["day"]]
    arrivals = pd.Series(began + (sessions["weekday"].to_numpy() - (began - 1)) % 7)
    counts = arrivals.value_counts().reindex(days, fill_value=0)
    weekday = (days - 1) % 7
    rates = [_daily_rates(_enough(counts[weekday == day], counts, 1)) for day in range(7)]
    scores = counts.groupby(weekday).transform(lambda day: _normal_scores(day.to_numpy()))
    return {
        "daily_arrivals": np.array(rates) / chargers,
        "traffic_correlation": _correlation(scores, scores.reindex(days + 1)),
        "arrival_share": np.array(shares),
        "arrival_edges_hours": np.array([edges for edges, _ in groups]),
        "stay_hours": np.array([quantiles for _, quantiles in groups]),
        "stay_edges_hours": stay_edges,
        "energy_kwh": energy,
    }


def _daily_rates(counts: pd.Series) -> np.ndarray:
    """Quantiles of a day's expected arrivals: the counts, without their own Poisson scatter."""
    chances = norm.cdf(np.linspace(-1, 1, fig.TRAFFIC_QUANTILES) * TRAFFIC_SPAN)
    mean, variance = counts.mean(), counts.var(ddof=0)
    kept = np.sqrt(1 - mean / variance) if variance > mean else 0.0
    rates = mean + kept * (np.quantile(counts, chances) - mean)
    # A few quantiles miss the tails, so restore the mean that drawing from them should give.
    scores = norm.ppf((np.arange(200) + 0.5) / 200)
    drawn = np.interp(scores, np.linspace(-1, 1, len(rates)) * TRAFFIC_SPAN, rates).mean()
    return rates * mean / drawn if drawn > 0 else rates


def _by_group(table: pd.DataFrame, key: str, value: str, groups: int) -> tuple[Any, np.ndarray]:
    """The edges of equally full groups by `key`, and the quantiles of `value` in each."""
    edges = np.quantile(table[key], np.arange(1, groups) / groups)
    group = np.searchsorted(edges, table[key], "right")
    parts = [_enough(table[group == number], table)[value] for number in range(groups)]
    return edges, np.array([np.quantile(part, SESSION_CHANCES) for part in parts])


def _fit_series(hourly: np.ndarray, week_hours: np.ndarray) -> dict[str, Any]:
    """The inverse of `kernel.draw.draw_series`, for values of shape (days, 24)."""
    scores = _normal_scores(hourly)
    cells = (week_hours >= 120).astype(int), week_hours % 24
    shape = np.empty((2, 24))
    for weekend, hour in np.ndindex(2, 24):
        at_hour = cells[1] == hour
        own = scores[at_hour & (cells[0] == weekend)]
        shape[weekend, hour] = _enough(own, scores[at_hour], 1).mean()
    rest = scores - shape[cells]
    _, strengths, directions = np.linalg.svd(rest, full_matrices=False)
    strengths, directions = strengths[: fig.PATTERNS], directions[: fig.PATTERNS]
    directions *= np.where(directions.sum(axis=1, keepdims=True) < 0, -1, 1)  # the sign is free
    noise = rest - rest @ directions.T @ directions
    chances = norm.cdf(np.linspace(-1, 1, fig.SERIES_QUANTILES) * SERIES_SPAN)
    return {
        "quantiles": np.quantile(hourly, chances),
        "shape": shape,
        "patterns": directions * strengths[:, None] / np.sqrt(len(rest)),
        "noise": noise.std(),
        "memory": _correlation(noise[:, :-1].ravel(), noise[:, 1:].ravel()),
    }


def _enough(part: Any, whole: Any, least: int = _MIN_GROUP) -> Any:
    return part if len(part) >= least else whole


def _normal_scores(values: np.ndarray) -> np.ndarray:
    return norm.ppf((rankdata(values).reshape(values.shape) - 0.5) / values.size)


def _correlation(first: Any, second: Any) -> float:
    """Of values with mean 0, skipping missing pairs; 0 where nothing varies."""
    pairs = np.array([first, second], float)
    a, b = pairs[:, ~np.isnan(pairs).any(axis=0)]
    size = np.sqrt((a @ a) * (b @ b))
    return float(a @ b / size) if size > 1e-12 else 0.0


def _rounded(value: Any) -> Any:
    """Four significant digits, in lists and dicts."""
    if isinstance(value, dict):
        return {key: _rounded(item) for key, item in value.items()}
    if np.ndim(value):
        return [_rounded(item) for item in value]
    return float(f"{round(float(value), 9):.4g}") + 0.0
