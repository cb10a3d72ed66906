"""Drawing a site's series for an episode, and for the days before it."""

from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import NamedTuple

import numpy as np

from v2g_gym.kernel import draw
from v2g_gym.kernel import state as st
from v2g_gym.limits import MAX_SLOTS
from v2g_gym.model.series import SITE_LIMITS
from v2g_gym.sites.knowledge import OWN, kernel_rows
from v2g_gym.sites.series import NO_LIMIT, before_start
from v2g_gym.sites.site import Site
from v2g_gym.sites.source import Shape
from v2g_gym.sites.traffic import Episodes

Tables = Mapping[str, np.ndarray]  # (days, slots), by the names of `Site.all_series`
_ROWS = {"prices": st.PRICE, "base_load": st.BASE_LOAD, "carbon_kg_per_kwh": st.CARBON}
_IN_SCENARIO = {"prices": "price", "base_load": "base_load_kw", "pv": "base_load_kw"}


class Fitted(NamedTuple):
    stream: int
    parameters: np.ndarray
    scale: float


def fitted_series(site: Site) -> dict[str, Fitted]:
    """The series that are drawn from fitted parameters, as the site gives no other."""
    if site.figures is None:
        return {}
    load_scale = site.chargers / site.figures.chargers
    both = {
        "prices": Fitted(draw.PRICES, site.figures.price, 1.0),
        "base_load": Fitted(draw.LOADS, site.figures.base_load_kw, load_scale),
    }
    return {name: fitted for name, fitted in both.items() if name not in site.series}


def draw_series(
    site: Site,
    fitted: Mapping[str, Fitted],
    tables: Tables,
    starts: Sequence[datetime],
    episodes: Episodes,
    series: np.ndarray,
    streams: int = 0,
) -> None:
    """Fill the rows of `State.series` in `series`. `streams` is added to each random stream.

    `starts` has the start of each day on a site with dates, and is empty on any other.
    """
    envs = episodes[1]
    days = episodes[0]["day"][envs]
    for name, (stream, *parameters) in fitted.items():
        draw.draw_series(*episodes, series, _ROWS[name], stream + streams, *parameters)
    for name, row in _ROWS.items():
        if name in tables:
            series[envs, row] = tables[name][days]
    for row, name in enumerate(site.own_series or (), st.SERIES):
        series[envs, row] = tables[f"series.{name}"][days]
    if "pv" in tables:
        series[envs, st.PV] = pv_kw = tables["pv"][days]
        series[envs, st.BASE_LOAD] -= pv_kw
    elif site.pv_kwp:
        series[envs, st.PV] = 0.0
    if site.pv_kwp:
        latitude, days_of_year = np.nan if site.latitude is None else site.latitude, []
        if starts and site.latitude is not None:
            days_of_year = [starts[day].timetuple().tm_yday for day in days]
        sun = draw.SUN + streams, site.pv_kwp, latitude, np.array(days_of_year, float)
        draw.draw_sun(*episodes, series, *sun)
    earned = series[envs, st.PRICE]
    if site.export_share < 1:
        earned -= (1 - site.export_share) * np.abs(earned)
    if "export_price" in tables:
        earned = np.minimum(earned, tables["export_price"][days])
    series[envs, st.EXPORT_PRICE] = earned


class KnownSeries:
    """What `known` and `past_slots` need of a site: the days before, and the user's forecasts."""

    def __init__(
        self, site: Site, shape: Shape, tables: Tables, starts: Sequence[datetime], dated: bool
    ) -> None:
        self._site, self._shape, self._rows = site, shape, kernel_rows(shape.own_series)
        self._starts, h = starts if dated else (), shape.slot_minutes / 60
        self._slots, given = shape.knowledge.past_needed(h), shape.knowledge.rules
        self._before: dict[str, np.ndarray] = {}
        self._forecasts = {  # the export price may have the price's rule
            self._rows[name]: tables[f"known.{name if name in given else 'price'}.forecast"]
            for name, rule in shape.rules.items()
            if rule.forecast == OWN
        }
        for name, series in site.all_series.items():
            if self._slots and not name.startswith("known."):
                values = before_start(series, starts, self._slots, h)
                self._before[name] = np.where(np.isnan(values), tables[name][:, :1], values)
                read = shape.past_read(_IN_SCENARIO.get(name, name.removeprefix("series.")))
                if days := np.isnan(values[:, self._slots - read :]).any(axis=1).sum():
                    site.warn(
                        f"[{name}] lacks values before {days} of its {len(starts)} days, so the "
                        "episode's first value stands in for them in forecasts and past_slots"
                    )

    def draw(self, known: st.Known, fitted: Mapping[str, Fitted], episodes: Episodes) -> None:
        """For the episodes whose days have been drawn."""
        records, envs, *_ = episodes
        days, week_hour = records["day"][envs], records["week_hour"][envs]
        for row, table in self._forecasts.items():
            known.forecasts[envs, row] = table[days]
        if not self._slots:
            return
        records["week_hour"][envs] = week_hour - self._slots * self._shape.slot_minutes / 60
        draw_series(
            self._site, fitted, self._before, self._starts, episodes, known.past, draw.BEFORE
        )
        records["week_hour"][envs] = week_hour
        for name in SITE_LIMITS:
            limit_kw = self._before[name][days] if name in self._before else NO_LIMIT[name]
            known.past[envs, self._rows[name]] = limit_kw

    def past(
        self, known: st.Known, env: int, fields: Mapping[str, object]
    ) -> dict[str, np.ndarray]:
        """`Scenario.past`, for those of its `fields` that have a value for each slot."""
        varying = (name for name in self._rows if isinstance(fields.get(name), np.ndarray))
        past = known.past[env, :, -MAX_SLOTS:]
        return {name: past[self._rows[name]] for name in varying if self._slots}
