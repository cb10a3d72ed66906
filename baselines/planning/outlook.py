"""The present episode's series: the fresh ones, else the site's own, else a typical day's."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from baselines.planning.clock import Clock
from v2g_gym import InputError, Scenario
from v2g_gym.data import resample
from v2g_gym.engine.batch import Batch
from v2g_gym.model.scenario import week_hour
from v2g_gym.model.series import check_series
from v2g_gym.sites.series import check_site_series, is_dated, on_slots

_DRAWN_DAYS = 84  # a dozen of each weekday


def scenario_without_cars(
    source: Any, clock: Clock, fresh: Mapping[str, Any], notes: list[str]
) -> Scenario:
    """The series are forecasts already, and get no error. `notes` gains what had to be assumed."""
    site, batch = source.site, Batch(_DRAWN_DAYS, source=source, forecast_slots=1, threads=1)
    batch.begin([0])
    days = list(map(batch.scenario, range(_DRAWN_DAYS)))
    days = [day for day in days if week_hour(day.start) // 24 == clock.start.weekday()] or days

    def typical(name: str, drawn: list[Any]) -> Any:
        if np.any(drawn):
            notes.append(f"{name}: unknown, so the mean of the site's typical days stands in.")
        return np.mean(drawn, axis=0)

    given = site.series | {name: _read(one, name, clock) for name, one in fresh.items()}
    if "base_load" in fresh:
        given.pop("pv", None)
    series = {
        name: _gapless(_on_slots(s, name, clock), name, clock, notes) for name, s in given.items()
    }
    price, load_kw, pv_kw = (series.pop(name, None) for name in ("prices", "base_load", "pv"))
    if price is None:
        price = typical("prices", [day.price for day in days])
    drawn_pv_kw = [0 if day.pv_generation_kw is None else day.pv_generation_kw for day in days]
    if load_kw is None:
        load_kw = typical(
            "base_load", [d.base_load_kw + kw for d, kw in zip(days, drawn_pv_kw, strict=True)]
        )
    if site.pv_kwp and "base_load" not in fresh:
        pv_kw = typical("solar power", drawn_pv_kw)
    if source.shape.export:
        earned = price - (1 - site.export_share) * np.abs(price)
        series["export_price"] = np.minimum(earned, series.get("export_price", np.inf))
    series |= {"price": price, "base_load_kw": load_kw if pv_kw is None else load_kw - pv_kw}
    return days[0].replace(start=clock.start, sessions=(), forecast_error=0.0, **series)


def _read(given: Any, name: str, clock: Clock) -> Any:
    """A fresh series as a site would hold it, or else as a dated one of pandas."""
    if isinstance(given, pd.Series) and isinstance(given.index, pd.DatetimeIndex):
        return given if given.index.tz else given.tz_localize(clock.now.tzinfo)
    if isinstance(given, Mapping) and all(":" in str(key) for key in given):
        given = {"daily": given}
    if not isinstance(given, list | tuple | np.ndarray | pd.Series):
        return check_site_series(given, name, clock.now.tzinfo)  # type: ignore[arg-type]
    if clock.slot and len(given) == clock.slots:
        raise InputError(
            f"{name} has {clock.slots} values, which may start now or at {clock.start:%H:%M}; give "
            f"only the {clock.slots - clock.slot} from now to the plan's end, or give their times"
        )
    padded = np.r_[np.full(clock.slot, np.nan), check_series(list(given), name)]
    return np.r_[padded, np.full(clock.slots, np.nan)][: clock.slots]


def _on_slots(series: Any, name: str, clock: Clock) -> np.ndarray:
    """NaN in the slots that it does not cover."""
    edges = [clock.time_of(slot) for slot in range(clock.slots + 1)]
    if isinstance(series, pd.Series):
        return resample(series, pd.to_datetime(edges, utc=True))
    if is_dated(series):
        return series.means([pd.to_datetime(edges, utc=True)])[0]
    return on_slots(series, name, np.array([*map(week_hour, edges[:-1])]), clock.slot_minutes / 60)


def _gapless(values: np.ndarray, name: str, clock: Clock, notes: list[str]) -> np.ndarray:
    if (unknown := np.isnan(values[clock.slot :])).any():
        since = clock.time_of(clock.slot + int(unknown.argmax()))
        if unknown[0]:
            raise InputError(f"{name} has no value for {since:%F %H:%M}; give fresh values of it")
        notes.append(f"{name}: unknown from {since:%a %H:%M}, so the last value is held.")
    return pd.Series(values).ffill().bfill().to_numpy()
