"""The plan's series and limits: the fresh ones, else the site's own, else a typical day's."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from datetime import datetime, timedelta, timezone
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from baselines.planning.cars import advising_settings
from baselines.planning.clock import Clock
from v2g_gym import InputError, Scenario, Session
from v2g_gym.data import read_load, resample
from v2g_gym.engine.batch import Batch
from v2g_gym.errors import located
from v2g_gym.kernel import draw
from v2g_gym.kernel import state as st
from v2g_gym.model.series import check_series
from v2g_gym.sites.profiles import Profile
from v2g_gym.sites.series import check_site_series, is_dated, on_slots
from v2g_gym.sites.site_days import SiteSource
from v2g_gym.sites.wiring import DailyLimits

_DRAWN_DAYS = 84  # a dozen of each weekday
_IN_SCENARIO = {"prices": "price", "base_load": "base_load_kw", "pv": "base_load_kw"}
_LIMITS = ("min_power_kw", "max_power_kw", "max")  # of a feeder, and of a grid limit


class Outlook:
    """A site on the slots of `clock`. Its series are forecasts already, so they get no error.

    Args:
        day_start: when the site's present episode began. Its lists of values count from there.
        notes: it gains what had to be assumed.
    """

    def __init__(
        self,
        source: SiteSource,
        clock: Clock,
        day_start: datetime,
        sessions: Sequence[Session],
        notes: list[str],
    ) -> None:
        self._source, self._sessions, self._notes = source, sessions, notes
        slots, h = source.shape.slots, clock.slot_minutes / 60
        # The series begin earlier if `known` or `past_slots` read the days before.
        self._past = source.shape.knowledge.past_needed(h)
        self._clock = clock = clock.between(-self._past, clock.slots)
        self._edges, self._week_hours = clock.edges, clock.week_hours
        # By the wall clock, each slot lies in some slot of some episode of the site.
        days = math.ceil(slots * h / 24 - 1e-9)
        since = [(edge - day_start) / timedelta(hours=1) for edge in self._edges[:-1]]
        episode, hours = np.divmod(since, 24 * days)
        self._site_slot = np.minimum(hours / h + 1e-6, slots - 1).astype(int)
        self._weekday = (day_start.weekday() + days * episode.astype(int)) % 7

    def scenario(self, like: Scenario, fresh: Mapping[str, Any]) -> Scenario:
        """It has the tariff and the problem of `like`."""
        site, clock, past = self._source.site, self._clock, self._past
        self._check_forecasts(fresh)
        built_in = self._built_in_series(fresh)
        named = (site.own_series or {}).items()
        own = {name: self._values(self._relisted(series), name) for name, series in named}
        feeders, grid = ([*map(self._table, tables or ())] for tables in (site.feeders, site.grid))
        relisted = dataclasses.replace(site, feeders=feeders, grid=grid or None)
        limits = DailyLimits(relisted, self._week_hours[None, past:], clock.slot_minutes / 60)
        # A scenario knows no clock change, so all its slots take the present offset from UTC.
        offset = timezone(clock.now.utcoffset() or timedelta())
        return like.replace(
            start=self._edges[past].astimezone(offset),
            sessions=self._sessions,
            pv_generation_kw=None,
            forecast_error=0.0,
            feeders=limits.feeders[0],
            grid=limits.grids[0],
            series={name: values[past:] for name, values in own.items()},
            past={name: values[:past] for name, values in (built_in | own).items() if past},
            **{name: values[past:] for name, values in built_in.items()},
        )

    def _built_in_series(self, fresh: Mapping[str, Any]) -> dict[str, np.ndarray]:
        """By their names in a scenario."""
        site = self._source.site
        given = {name: self._relisted(series) for name, series in site.series.items()}
        given |= {name: self._read(series, name) for name, series in fresh.items()}
        if "base_load" in fresh:  # it is net of solar power
            given.pop("pv", None)
        series = {name: self._values(one, name) for name, one in given.items()}
        for name, row in (("prices", st.PRICE), ("base_load", st.BASE_LOAD)):
            if name not in series:
                series[name] = self._typical(name, row)
        price, load_kw = series.pop("prices"), series.pop("base_load") - series.pop("pv", 0.0)
        if site.pv_kwp and "base_load" not in fresh:
            load_kw = load_kw - self._solar_kw()
        if self._source.shape.export:
            earned = price - (1 - site.export_share) * np.abs(price)
            series["export_price"] = np.minimum(earned, series.get("export_price", np.inf))
        return series | {"price": price, "base_load_kw": load_kw}

    def _check_forecasts(self, fresh: Mapping[str, Any]) -> None:
        rules = self._source.shape.knowledge.rules
        for name in (name for name in fresh if _IN_SCENARIO[name] in rules):
            self._notes.append(f"{name}: the policy sees these values only as far as known allows.")
        for name, rule in rules.items():
            if isinstance(rule.own_forecast, np.ndarray):
                raise InputError(
                    f"known.{name}.forecast is a list, which has no place on a real clock; give "
                    'a file, or a profile like {"daily": {"07:00": 0.3, "22:00": 0.1}}'
                )

    def _relisted(self, series: Any, first: int = 0) -> Any:
        """A list with a value for each slot of the site's episode, on the plan's slots."""
        is_list = isinstance(series, list | tuple | np.ndarray)
        return np.asarray(series)[self._site_slot[first:]] if is_list else series

    def _table(self, limit: Any) -> dict[str, Any]:
        """A feeder or a grid limit, with its lists on the plan's slots."""
        table = limit if isinstance(limit, Mapping) else vars(limit)
        return {k: self._relisted(v, self._past) if k in _LIMITS else v for k, v in table.items()}

    @cached_property
    def _drawn(self) -> st.State:
        batch = Batch(_DRAWN_DAYS, source=self._source, forecast_slots=1, threads=1)
        batch.begin([0])
        return batch.state

    def _typical(self, name: str, row: int) -> np.ndarray:
        """The mean over the site's own episodes, of the same weekday if there are any."""
        site, series = self._source.site, self._drawn.series
        drawn, weekday = series[:, row], self._drawn.episodes["week_hour"] // 24
        if row == st.BASE_LOAD and (site.pv_kwp or site.pv is not None):
            drawn = drawn + series[:, st.PV]
        if drawn.any():
            self._notes.append(f"{name}: unknown, so the mean of the site's typical days is used.")
        means = [drawn[(weekday == day) | (day not in weekday)].mean(axis=0) for day in range(7)]
        return np.array(means)[self._weekday, self._site_slot]

    def _solar_kw(self) -> np.ndarray:
        """The output of the site's `pv_kwp` under its mean clouds."""
        site = self._source.site
        if site.latitude is None:
            return self._typical("solar power", st.PV)
        self._notes.append("solar power: unknown, so the mean for this time of the year is used.")
        half_day_hours, per_kwp = draw.daylight(site.latitude, self._clock.now.timetuple().tm_yday)
        hours = (self._week_hours + self._clock.slot_minutes / 120) % 24
        shares = np.array([draw.sun_share(hour, half_day_hours) for hour in hours])
        return site.pv_kwp * per_kwp * (1 + draw.LEAST_CLEAR) / 2 * shares

    def _read(self, given: Any, name: str) -> Any:
        """A fresh series as a site would hold it, or else as a dated one of pandas."""
        clock, zone = self._clock, self._clock.now.tzinfo
        if isinstance(given, pd.Series) and not _is_by_position(given.index):
            with located(name):
                return _by_its_times(given, zone)
        if isinstance(given, Mapping) and all(":" in str(key) for key in given):
            given = {"daily": given}
        if not isinstance(given, list | tuple | np.ndarray | pd.Series):
            with advising_settings(name):
                return check_site_series(given, name, zone)  # type: ignore[arg-type]
        if len(given) == self._source.shape.slots and self._site_slot[clock.slot]:
            self._check_start_of_list(name, len(given))
        padded = np.r_[np.full(clock.slot, np.nan), check_series(list(given), name)]
        return np.r_[padded, np.full(clock.slots, np.nan)][: clock.slots]

    def _check_start_of_list(self, name: str, count: int) -> None:
        """A list as long as the site's day may be meant for that day."""
        clock, began = self._clock, self._edges[self._past]
        if count > clock.slots - clock.slot:
            raise InputError(
                f"{name} has {count} values, which may start now or at {began:%H:%M}; give "
                f"only the {clock.slots - clock.slot} from now to the plan's end, or give "
                "their times"
            )
        self._notes.append(f"{name}: the first value is for {self._edges[clock.slot]:%a %H:%M}.")

    def _on_slots(self, series: Any, name: str) -> np.ndarray:
        """NaN in the slots that it does not cover."""
        if isinstance(series, pd.Series):
            return resample(series, pd.to_datetime(self._edges, utc=True))
        if is_dated(series):
            return series.means([pd.to_datetime(self._edges, utc=True)])[0]
        return on_slots(series, name, self._week_hours, self._clock.slot_minutes / 60)

    def _values(self, series: Any, name: str) -> np.ndarray:
        """A value for every slot. A gap is worth a note only while some car is there."""
        values, slot = self._on_slots(series, name), self._clock.slot
        end = max((self._past + car.departure for car in self._sessions), default=slot + 1)
        if (unknown := np.isnan(values[slot:end])).any():
            since = self._edges[slot + int(unknown.argmax())]
            # Times without a zone often lack the second run of autumn's repeated hour.
            if unknown[0] and not (self._clock.now.fold and not np.isnan(values).all()):
                raise InputError(f"{name} has no value for {since:%F %H:%M}; give newer values")
            self._notes.append(f"{name}: unknown from {since:%a %H:%M}, so the last value is held.")
        first_read = slot - self._source.shape.past_read(_IN_SCENARIO.get(name, name))
        if np.isnan(values[: first_read + 1]).all():
            self._notes.append(
                f"{name}: known and past_slots read its past, in which the first value stands in; "
                f"give a series with dates from {self._edges[first_read]:%F %H:%M} on."
            )
        return pd.Series(values).ffill().bfill().to_numpy()


def _is_by_position(index: pd.Index) -> bool:
    """Whether it only numbers the rows."""
    return index.dtype.kind in "iu" and index.name is None and bool((np.diff(index) == 1).all())


def _by_its_times(series: pd.Series, zone: Any) -> pd.Series | Profile:
    """A Series whose index holds times in any form. Those without a zone are the site's."""
    if isinstance(series.index, pd.DatetimeIndex) and series.index.tz:
        return series if series.index.is_monotonic_increasing else series.sort_index()
    if getattr(series.attrs.get("report"), "repeats", "") != "day":
        table = pd.DataFrame({str(series.index.name or "time"): series.index, "kW": series.array})
        try:  # read as kW, the values stay as they are
            series = read_load(table, zone, column="kW", stamps="start", skipped_hour="drop")
        except InputError:
            raise InputError(
                f"its index, which begins with {series.index[:1].tolist()}, does not give clear "
                "times; make it a DatetimeIndex, or give a list of the values from now on"
            ) from None
    if series.attrs["report"].repeats != "day":
        return series
    weekend = series.filter(like="weekend")
    by_time = weekend.rename(lambda label: label[-5:]).to_dict()
    return Profile.read(series.drop(weekend.index).to_dict(), by_time or None)
