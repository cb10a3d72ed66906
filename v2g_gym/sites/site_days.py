"""A site as a source of episodes: its days, its series on their slots, and its cars."""

from datetime import date, datetime, timedelta
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import numpy as np

from v2g_gym.errors import InputError, check_integer
from v2g_gym.kernel import draw
from v2g_gym.kernel import state as st
from v2g_gym.limits import MAX_MAGNITUDE
from v2g_gym.model.grid import check_charger_power, range_warnings
from v2g_gym.model.problem import Problem, full_power_kw, rho_for
from v2g_gym.model.scenario import NOT_NEGATIVE, TARIFF, Scenario, week_hour
from v2g_gym.model.session import from_rows, to_rows
from v2g_gym.sites import cautions, traffic
from v2g_gym.sites.day_series import Fitted, KnownSeries, draw_series, fitted_series
from v2g_gym.sites.knowledge import Knowledge
from v2g_gym.sites.limit_tables import follow_the_clock
from v2g_gym.sites.profiles import Profile
from v2g_gym.sites.series import is_dated, on_slots
from v2g_gym.sites.site import HIDDEN, Site
from v2g_gym.sites.source import SPLITS, Shape, Source
from v2g_gym.sites.vehicles import BATTERY, usual_wear_per_kwh
from v2g_gym.sites.wiring import DailyLimits

if TYPE_CHECKING:
    from v2g_gym.sites.windows import Windows

_A_MONDAY = datetime(2024, 1, 1)  # undated days have only a weekday
_LIMIT_ROWS = {"min_power_kw": st.LOWER, "max_power_kw": st.UPPER}
_LIMIT_ROWS |= {"max_import_kw": st.IMPORT_CAP, "max_export_kw": st.EXPORT_CAP}
_Fitted = Fitted  # pickles of earlier releases have this name


class SiteSource(Source):
    """The episodes of one split of a site.

    A site that reads a dated file plays the days of the calendar which its files cover. Any
    other draws a day of the week, and its splits are separate random streams.
    """

    windows: "Windows | None" = None  # of a site with dates
    _known: KnownSeries | None = None

    def __init__(
        self,
        site: Site,
        split: str,
        slot_minutes: float,
        slots: int,
        objective: dict[str, Any],
        past_slots: int = 0,
    ) -> None:
        self.site, self.name, self.split, self.files = site, site.name, split, site.files
        self._slot_minutes, self._slots, self._objective = slot_minutes, slots, objective
        self._split_number, self._day_starts_hours = SPLITS.index(split), site.day_starts_hours
        h = slot_minutes / 60
        monday = np.linspace(0, slots * h, slots, endpoint=False)
        monday += site.day_starts_hours
        profiled = follow_the_clock(site.feeders) or follow_the_clock(site.grid)
        if site.recording or any(map(is_dated, site.all_series.values())):
            clock_hours = self._open_calendar()
        elif profiled or any(isinstance(series, Profile) for series in site.all_series.values()):
            clock_hours = monday + 24 * np.arange(7)[:, None]
        else:  # all days are alike
            clock_hours = np.broadcast_to(monday, (7, slots))
        self._tables = self._on_slots(clock_hours)  # (days, slots) by the series' name
        self._varying = {
            name: row
            for name, row in _LIMIT_ROWS.items()
            if name in self._tables and (self._tables[name] != self._tables[name][0]).any()
        }
        self._fitted = fitted_series(site)
        self._wiring = DailyLimits(site, clock_hours, h)

        wear_per_kwh = usual_wear_per_kwh(objective["kind"])
        self.traffic = self._open_traffic(wear_per_kwh)
        wear_per_kwh = np.mean(site.vehicles.get("wear_per_kwh", wear_per_kwh))
        units = [site.battery.session(site.chargers, slots, wear_per_kwh)] if site.battery else []
        self._batteries = to_rows(units)
        self.shape = self._describe(Knowledge(site.known or {}, past_slots))
        self.shape.knowledge.check_names(self.shape.own_series)
        if site.known or past_slots:
            week = [_A_MONDAY + timedelta(day, hours=site.day_starts_hours) for day in range(7)]
            starts = self.windows.starts if self.windows else week
            self._known = KnownSeries(site, self.shape, self._tables, starts, bool(self.windows))
        check_charger_power(self.shape.grid, self.shape.full_power_kw)
        self._warn()

    def __setstate__(self, stored: dict[str, Any]) -> None:
        vars(self).update(stored)
        if not hasattr(stored.get("traffic"), "_slot_hours"):  # pickled by an earlier release
            arguments = self.site, stored["split"], self._slot_minutes, self._slots, self._objective
            SiteSource.__init__(self, *arguments)

    def _open_calendar(self) -> np.ndarray:
        """Choose the split's days. Returns the hour of the week at which each slot starts."""
        from v2g_gym.sites.windows import windows_of  # pandas loads only for files

        self.windows = windows = windows_of(self.site, self._slot_minutes, self._slots)
        alone = len(windows.starts) == 1
        if alone and self.split != "all":
            self.site.warn("its one day serves for both training and testing")
        whole = alone or self.split == "all"
        self._numbers = np.flatnonzero((windows.split == self.split) | whole)
        if len(self._numbers) == 0:
            raise InputError(
                f"{self.name}: none of its {len(windows.starts)} episodes lies wholly in the "
                f'{self.split} split; use split "all", shorter episodes or a longer recording'
            )
        self.days = tuple(windows.starts[number] for number in self._numbers)
        self._week_hours = np.array([week_hour(start) for start in windows.starts])
        return windows.clock_hours

    def _on_slots(self, clock_hours: np.ndarray) -> dict[str, np.ndarray]:
        tables = dict(self.windows.series) if self.windows else {}
        for name, series in self.site.all_series.items():
            if name not in tables:
                tables[name] = on_slots(series, name, clock_hours, self._slot_minutes / 60)
            least = 0 if name in NOT_NEGATIVE else -MAX_MAGNITUDE
            for value in (tables[name].min(), tables[name].max()):
                if not least <= value <= MAX_MAGNITUDE:
                    raise InputError(
                        f"{self.name}: {name} reaches {value:g}, but must lie from {least:g} to "
                        f"{MAX_MAGNITUDE:g}; check its values and its scale"
                    )
        crossed = tables.get("min_power_kw", -np.inf) > tables.get("max_power_kw", np.inf)
        if np.any(crossed):
            moment = _A_MONDAY + timedelta(hours=clock_hours[crossed][0])
            raise InputError(
                f"{self.name}: min_power_kw is above max_power_kw on a {moment:%A at %H:%M}; "
                "lower the one or raise the other"
            )
        return tables

    def _open_traffic(self, wear_per_kwh: float) -> traffic.Traffic:
        site = self.site
        arguments = site, self._slots, self._slot_minutes / 60, wear_per_kwh
        if site.recording and self.windows:
            return traffic.RecordedTraffic(*arguments, self.windows)
        return (traffic.DescribedTraffic if site.fleets else traffic.FittedTraffic)(*arguments)

    def _possible(self, name: str) -> np.ndarray:
        """Values that include the extremes of a series."""
        if fitted := self._fitted.get(name):
            return fitted.parameters["quantiles"][0] * fitted.scale
        return self._tables.get(name, np.zeros(1))

    def _limit(self, name: str) -> Any:
        """What all episodes have, or else the loosest value of each slot."""
        given = getattr(self.site, name)
        if given is None or isinstance(given, float):
            return given
        return (np.min if name == "min_power_kw" else np.max)(self._tables[name], axis=0)

    def _describe(self, knowledge: Knowledge) -> Shape:
        site, cars, wiring = self.site, self.traffic.costliest_cars(), self._wiring
        tariff = site.tariff(self._slots * self._slot_minutes / 60)
        units = np.concatenate([cars, self._batteries])
        most_kw = site.chargers * full_power_kw(cars).max() + full_power_kw(self._batteries).sum()
        if site.max_power_kw is not None:
            most_kw = min(most_kw, self._tables["max_power_kw"].max())
        prices = [self._possible(name) for name in ("prices", "export_price")]
        rho = rho_for(
            self._objective["kind"],
            units,
            chargers=site.chargers + len(self._batteries),
            slots=self._slots,
            slot_hours=self._slot_minutes / 60,
            base_load_kw=self._possible("base_load").max(),
            max_power_kw=most_kw,
            prices=[np.abs(values).max() for values in prices],
            carbon_kg_per_kwh=self._possible("carbon_kg_per_kwh"),
            tariff=SimpleNamespace(**tariff),
        )
        return Shape(
            chargers=site.chargers + len(self._batteries),
            slots=self._slots,
            slot_minutes=self._slot_minutes,
            problem=Problem(**{"rho": rho, **self._objective}),
            max_sessions=self.traffic.max_sessions + len(self._batteries),
            full_power_kw=float(full_power_kw(units).max()),
            battery=any((units[name] < 1).any() for name in BATTERY),
            export=site.export_price is not None or site.export_share < 1,
            feeders=wiring.feeders[0],
            forecast_error=site.forecast_error,
            stationary=tuple(self._batteries["charger"].tolist()),
            varies=bool(self._varying),
            discrete=self.traffic.discrete,
            grid=wiring.grids[0],
            feeders_vary=wiring.feeders_vary,
            grid_varies=wiring.grid_varies,
            costs=tuple(site.costs or ()),
            own_series=tuple(site.own_series or ()),
            knowledge=knowledge,
            hidden_departures=site.stated_departure == HIDDEN,
            **{name: self._limit(name) for name in _LIMIT_ROWS},
            **tariff,
        )

    def _warn(self) -> None:
        site, shape = self.site, self.shape
        load_kw = self._possible("base_load")
        load_kw = load_kw[:, None, None] if "base_load" in self._fitted else load_kw
        load_kw = load_kw - self._possible("pv")
        load_kw = np.array([load_kw, load_kw - site.pv_kwp])
        warnings = [
            cautions.unused_settings_warning(site, shape),
            cautions.unused_rules_warning(shape, site.carbon_kg_per_kwh is not None),
            cautions.repeating_days(site, self.split or ""),
            cautions.grid_without_room(shape.grid, load_kw),
            *range_warnings(shape.grid, *cautions.connections(site), load_kw),
        ]
        if self.windows:
            warnings.append(cautions.sun_without_seasons(site))
        if site.export_price is not None:
            prices = self._tables["export_price"], self._possible("prices")
            warnings.append(cautions.export_above_price(*prices, "prices" in self._fitted))
        for warning in filter(None, warnings):
            site.warn(warning)

    @property
    def digest(self) -> str:
        return self.site.digest

    def training(self) -> Source:
        episodes = self._slot_minutes, self._slots, self._objective, self.shape.knowledge.past_slots
        return type(self)(self.site, "train", *episodes)

    def day_number(self, day: Any) -> int:
        """`day` is a date, or a position in `days`."""
        if self.windows is None:
            return super().day_number(day)
        if not isinstance(day, str | date):
            return self._numbers[check_integer(day, "day", 0, len(self.days) - 1)]
        dates = [f"{start:%Y-%m-%d}" for start in self.days]
        wanted = day.strip() if isinstance(day, str) else f"{day:%Y-%m-%d}"
        if wanted in dates:
            return self._numbers[dates.index(wanted)]
        if any(f"{start:%Y-%m-%d}" == wanted for start in self.windows.starts):
            raise InputError(f'the day {wanted} is not in this split; use split "all"')
        raise InputError(
            f"{self.name} has no usable day {wanted!r}; give one like {dates[0]}, up to {dates[-1]}"
        )

    def draw(self, state: st.State, envs: np.ndarray, keys: np.ndarray, day: int | None) -> None:
        episodes = state.episodes, envs, keys.copy(), st.private(1, np.uint64)
        draw.draw_days(*episodes, self._split_number, self._day_starts_hours)
        if self.windows:
            days = self._numbers[keys % np.uint64(len(self._numbers))] if day is None else day
            state.episodes["day"][envs] = days
            state.episodes["week_hour"][envs] = self._week_hours[days]
        starts = self.windows.starts if self.windows else ()
        draw_series(self.site, self._fitted, self._tables, starts, episodes, state.series)
        if self._known:
            self._known.draw(st.Known(*state.known), self._fitted, episodes)
        for name, row in self._varying.items():
            state.limits_kw[envs, row] = self._tables[name][state.episodes["day"][envs]]
        self._wiring.write(state, envs)
        if len(self._batteries):
            state.sessions[envs, : len(self._batteries)] = self._batteries
            state.episodes["sessions"][envs] = len(self._batteries)
        self.traffic.draw(episodes, state.sessions)

    def scenario(self, state: st.State, env: int) -> Scenario:
        site, shape, episode, series = self.site, self.shape, state.episodes[env], state.series[env]
        start = _A_MONDAY + timedelta(minutes=round(60 * episode["week_hour"]))

        def of_day(name: str, value: Any) -> Any:
            constant = value is None or isinstance(value, float)
            return value if constant else self._tables[name][episode["day"]]

        own = {n: of_day(f"series.{n}", one) for n, one in (site.own_series or {}).items()}
        given = {n: of_day(n, getattr(site, n)) for n in (*_LIMIT_ROWS, "carbon_kg_per_kwh")}
        given |= {"price": series[st.PRICE], "base_load_kw": series[st.BASE_LOAD]}
        given["export_price"] = series[st.EXPORT_PRICE] if shape.export else None
        clock = self._wiring.clock_of_day[episode["day"]]
        return Scenario(
            slot_minutes=shape.slot_minutes,
            chargers=shape.chargers,
            problem=shape.problem,
            sessions=from_rows(state.sessions[env, : episode["sessions"]]),
            start=self.windows.starts[episode["day"]] if self.windows else start,
            feeders=self._wiring.feeders[clock],
            grid=self._wiring.grids[clock],
            costs=shape.costs,
            series=own,
            past=self._known.past(st.Known(*state.known), env, given | own) if self._known else {},
            forecast_error=shape.forecast_error,
            forecast_seed=int(episode["forecast_seed"]) if shape.forecast_error else None,
            pv_generation_kw=series[st.PV] if site.pv_kwp or site.pv is not None else None,
            **given,
            **{name: getattr(shape, name) for name in TARIFF},
        )
