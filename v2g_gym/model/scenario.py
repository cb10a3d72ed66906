"""A whole problem instance, and its file format."""

import dataclasses
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from functools import cached_property
from typing import Any, Self

import numpy as np

from v2g_gym.errors import check_integer, check_keys, check_number, located
from v2g_gym.files import PathLike, check_format, read_json, write_text
from v2g_gym.kernel.own_costs import hour_of_day
from v2g_gym.limits import MAX_CHARGERS, MAX_MAGNITUDE, check_limit_cells
from v2g_gym.model import checks
from v2g_gym.model.charger import phases_of
from v2g_gym.model.costs import Cost
from v2g_gym.model.feeder import Feeder, check_feeders
from v2g_gym.model.grid import GridLimit, GridRows, check_charger_power, check_grid
from v2g_gym.model.pilots import LimitTable, Pilots, pilots_for
from v2g_gym.model.problem import Problem, full_power_kw, rho_for
from v2g_gym.model.series import (
    Limit,
    Named,
    check_limit,
    check_limit_pair,
    check_own_series,
    check_past,
    check_series,
    frozen,
    limit_series,
    plain,
)
from v2g_gym.model.session import Session, to_rows
from v2g_gym.model.shipped_costs import CostLike, check_costs, merged_costs

FORMAT = 1
TARIFF = ("demand_charge", "previous_peak_kw", "carbon_price")
NOT_NEGATIVE = ("carbon_kg_per_kwh", "max_export_kw")
_REQUIRED = ("format", "slot_minutes", "chargers", "price", "base_load_kw", "problem", "sessions")


@dataclass(frozen=True, eq=False, repr=False)
class Scenario:
    """One episode, objective included. Immutable, and valid if it exists.

    A series has one number for each slot. The defaults of the optional fields switch them off.

    Args:
        slot_minutes, chargers: the length of a slot, and the number of chargers.
        price: a series, per kWh. Its length is the number of slots.
        base_load_kw: a series: the rest of the site's load, minus its PV.
        problem: a `Problem`, or its fields as a dict, in which `rho` may be left out.
        sessions: a `Session`, or its fields as a dict, for each plug-in.
        min_power_kw, max_power_kw: limits on the chargers' sum, each a number or a series.
        start: sets the clock in observations (default: a Monday at midnight).
        feeders: limits on groups of chargers.
        export_price: what a kWh earns, a number or a series; at most the price, its default.
        forecast_error, forecast_seed: the relative error of forecasts a day ahead, and its seed.
        max_import_kw: a cap on the base load plus the chargers, a number or a series.
        demand_charge, previous_peak_kw: the bill's price for each kW by which the episode's
            highest load passes the previous peak, and that peak.
        carbon_price, carbon_kg_per_kwh: the bill's price per kg of CO₂, and the grid's carbon
            intensity, a number or a series.
        pv_generation_kw: a series: the PV that `base_load_kw` already holds. It is only reported.
        max_export_kw: a cap on what the site feeds in at its meter, a number or a series. It
            holds back discharging, and never forces a car to charge.
        grid: `GridLimit`s, or their fields as dicts.
        costs: `CarCost`s, `SiteCost`s and shipped terms, which are added to the problem's J.
        series: the user's own, by name, each a number or a series. Cost terms can read them.
        past: the values before slot 0, oldest first, by the name of their series, such as "price".
            Only `known=` and `past_slots=` read them.

    Raises:
        InputError: a field is invalid; the message names it.
    """

    slot_minutes: float
    chargers: int
    price: np.ndarray
    base_load_kw: np.ndarray
    problem: Problem
    sessions: tuple[Session, ...] = ()
    min_power_kw: Limit = None
    max_power_kw: Limit = None
    start: datetime | None = None
    feeders: tuple[Feeder, ...] = ()
    export_price: Limit = None
    forecast_error: float = 0.0
    forecast_seed: int | None = None
    max_import_kw: Limit = None
    demand_charge: float = 0.0
    previous_peak_kw: float = 0.0
    carbon_price: float = 0.0
    carbon_kg_per_kwh: Limit = None
    pv_generation_kw: np.ndarray | None = None
    max_export_kw: Limit = None
    grid: tuple[GridLimit, ...] = ()
    costs: tuple[Cost, ...] = ()
    series: Named = field(default_factory=dict)
    past: Named = field(default_factory=dict)

    def __post_init__(self) -> None:
        def put(name: str, value: Any) -> None:
            object.__setattr__(self, name, value)

        put("slot_minutes", check_slot_minutes(self.slot_minutes))
        put("chargers", check_integer(self.chargers, "chargers", 1, MAX_CHARGERS))
        put("price", check_series(self.price, "price"))
        put("base_load_kw", check_series(self.base_load_kw, "base_load_kw", self.slots))
        low_kw, high_kw = check_limit_pair(self.min_power_kw, self.max_power_kw, self.slots)
        put("min_power_kw", low_kw)
        put("max_power_kw", high_kw)
        put("sessions", checks.check_sessions(self.sessions, self.chargers, self.slots))
        put("start", checks.check_start(self.start, self.slots * self.slot_minutes))
        put("feeders", check_feeders(self.feeders, self.chargers, self.slots))
        put("export_price", checks.check_export_price(self.export_price, self.price))
        put("forecast_error", check_number(self.forecast_error, "forecast_error", 0, 10))
        if self.forecast_seed is not None:
            put("forecast_seed", check_integer(self.forecast_seed, "forecast_seed", 0, 2**53))
        put("max_import_kw", check_limit(self.max_import_kw, "max_import_kw", self.slots))
        for name in TARIFF:
            put(name, check_number(getattr(self, name), name, 0, MAX_MAGNITUDE))
        for name in NOT_NEGATIVE:
            put(name, checks.check_not_negative(getattr(self, name), name, self.slots))
        put("grid", check_grid(self.grid, self.chargers, self.slots))
        check_limit_cells(len(self.feeders) + len(self.grid), self.slots)
        if self.grid:
            check_charger_power(self.grid, full_power_kw(self.rows).max(initial=0))
        put("costs", check_costs(self.costs))
        put("series", check_own_series(self.series, self.slots))
        put("past", check_past(self.past, self.series))
        if (pv_kw := self.pv_generation_kw) is not None:
            put("pv_generation_kw", check_series(pv_kw, "pv_generation_kw", self.slots))
        if not isinstance(self.problem, Problem):
            check_keys(self.problem, ("kind", "rho", "priority"), "problem", required=["kind"])
            given: dict[str, Any] = {k: v for k, v in self.problem.items() if v is not None}
            kind = given.pop("kind", None)
            rho = given.pop("rho") if "rho" in given else self._default_rho(kind)
            put("problem", Problem(kind, rho, **given))

    @property
    def slots(self) -> int:
        return len(self.price)

    @property
    def slot_hours(self) -> float:
        return self.slot_minutes / 60

    @cached_property
    def rows(self) -> np.ndarray:
        """The sessions as a read-only structured array with the same field names."""
        return frozen(to_rows(self.sessions))

    @property
    def limits_kw(self) -> np.ndarray:
        """The limits on the chargers' sum, caps included: (2, slots), infinite if absent."""
        limits_kw = limit_series(self.min_power_kw, self.max_power_kw, self.slots)
        if self.max_export_kw is not None:
            limits_kw = np.maximum(
                limits_kw, np.minimum(0, -self.base_load_kw - self.max_export_kw)
            )
        if self.max_import_kw is None:
            return limits_kw
        return np.minimum(limits_kw, np.maximum(0, self.max_import_kw - self.base_load_kw))

    @cached_property
    def grid_rows(self) -> GridRows:
        """The grid's limits as arrays."""
        return GridRows.of(self.grid, self.chargers, self.slots)

    @property
    def own_series(self) -> dict[str, np.ndarray]:
        """`series`, each with a value for every slot."""
        return {name: np.broadcast_to(values, self.slots) for name, values in self.series.items()}

    @property
    def terms(self) -> tuple[str, ...]:
        """The names of J's terms: the problem's, then those of `costs`."""
        return (*self.problem.terms, *(cost.name for cost in self.costs))

    @property
    def hour(self) -> np.ndarray:
        """The hour of the day at which each slot starts."""
        return hour_of_day(week_hour(self.start), np.arange(self.slots), self.slot_hours)

    def by_charger(self, by_session: np.ndarray, vacant: Any = 0) -> np.ndarray:
        """A value for each session, such as `rows`, laid out by slot and charger."""
        table = np.full((self.slots, self.chargers), vacant, by_session.dtype)
        for car, value in zip(self.sessions, by_session, strict=True):
            table[car.arrival : car.departure, car.charger] = value
        return table

    def pilots(self, power_kw: np.ndarray) -> Pilots:
        """The set-points of a (slots, chargers) schedule, and the energy that they withhold."""
        occupant = self.by_charger(np.arange(len(self.sessions)), -1)
        limits = LimitTable.of(self.limits_kw, self.feeders, self.grid_rows, self.base_load_kw)
        return pilots_for(power_kw, self.rows, occupant, limits, self.slot_hours)

    def current_a(self, power_kw: np.ndarray) -> np.ndarray:
        """The set-points in amperes of a (slots, chargers) schedule. They keep every limit."""
        return self.pilots(power_kw).current_a

    def grid_load(self, power_kw: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What a (slots, chargers) schedule takes of each grid limit, and the room that it has.

        Both have the shape (limits, slots), and each limit's own unit.
        """
        three_phase, rows = self.by_charger(phases_of(self.rows) == 3), self.grid_rows
        return rows.load(power_kw, three_phase), rows.room(self.base_load_kw)

    @property
    def discharge_price(self) -> np.ndarray:
        """What a discharged kWh earns in each slot."""
        if self.export_price is None:
            return self.price
        return np.broadcast_to(self.export_price, self.slots)

    def replace(self, **changes: Any) -> Self:
        """A validated copy with some fields changed."""
        check_keys(changes, _FIELDS, "Scenario.replace")
        return dataclasses.replace(self, **changes)

    def with_problem(
        self, kind: str | None = None, rho: float | None = None, priority: str | None = None
    ) -> Self:
        """A copy with another objective. A new `kind` without `rho` gets that kind's default."""
        old = self.problem
        kind = old.kind if kind is None else kind
        if rho is None and kind == old.kind:
            rho = old.rho
        priority = old.priority if priority is None else priority
        if (kind, rho, priority) == dataclasses.astuple(old):
            return self
        return self.replace(problem={"kind": kind, "rho": rho, "priority": priority})

    def _default_rho(self, kind: str) -> float:
        return rho_for(
            kind,
            self.rows,
            chargers=self.chargers,
            slots=self.slots,
            slot_hours=self.slot_hours,
            base_load_kw=self.base_load_kw,
            max_power_kw=self.limits_kw[1],
            prices=[self.price, self.discharge_price],
            carbon_kg_per_kwh=self.carbon_kg_per_kwh,
            tariff=self,
        )

    def to_dict(self) -> dict[str, Any]:
        optional = {
            "start": self.start and self.start.isoformat(),
            "feeders": [feeder.to_dict() for feeder in self.feeders] or None,
            "export_price": plain(self.export_price),
            "forecast_error": self.forecast_error or None,
            "forecast_seed": self.forecast_seed,
            "max_import_kw": plain(self.max_import_kw),
            **{name: getattr(self, name) or None for name in TARIFF},
            "carbon_kg_per_kwh": plain(self.carbon_kg_per_kwh),
            "pv_generation_kw": plain(self.pv_generation_kw),
            "max_export_kw": plain(self.max_export_kw),
            "grid": [limit.content() for limit in self.grid] or None,
            "costs": [cost.content() for cost in self.costs] or None,
            "series": {name: plain(values) for name, values in self.series.items()} or None,
            "past": {name: plain(values) for name, values in self.past.items()} or None,
        }
        return {
            "format": FORMAT,
            "slot_minutes": self.slot_minutes,
            "chargers": self.chargers,
            "price": self.price.tolist(),
            "base_load_kw": self.base_load_kw.tolist(),
            "min_power_kw": plain(self.min_power_kw),
            "max_power_kw": plain(self.max_power_kw),
            "problem": dataclasses.asdict(self.problem),
            **{key: value for key, value in optional.items() if value is not None},
            "sessions": [session.to_dict() for session in self.sessions],
        }

    @classmethod
    def from_dict(cls, table: Mapping[str, Any], costs: Sequence[CostLike] = ()) -> Self:
        """`costs` supplies the user's functions that `table` names, and may add further terms."""
        check_format(table, FORMAT, "scenario")
        check_keys(table, ("format", "pv_kw", *_FIELDS), "scenario", required=_REQUIRED)
        given = {k: v for k, v in table.items() if k in _REQUIRED or v is not None}
        del given["format"]
        supplied = check_costs(costs)
        stored = check_costs(given.get("costs", ()), supplied)
        given["costs"] = merged_costs(stored, supplied)
        pv_kw = given.pop("pv_kw", None)
        scenario = cls(**given)
        if pv_kw is None:
            return scenario
        pv_kw = check_series(pv_kw, "pv_kw", scenario.slots)
        held_kw = 0 if scenario.pv_generation_kw is None else scenario.pv_generation_kw
        return scenario.replace(
            base_load_kw=scenario.base_load_kw - pv_kw, pv_generation_kw=held_kw + pv_kw
        )

    @classmethod
    def load(cls, path: PathLike, costs: Sequence[CostLike] = ()) -> Self:
        """Read a scenario file. `costs` is as for `from_dict`."""
        table = read_json(path)
        with located(path):
            return cls.from_dict(table, costs)

    def save(self, path: PathLike) -> None:
        """Write format 1, with a line for each field and each session."""
        table = self.to_dict()
        sessions = ",".join(f"\n    {json.dumps(row)}" for row in table.pop("sessions"))
        head = "".join(f'  "{key}": {json.dumps(value)},\n' for key, value in table.items())
        write_text(path, f'{{\n{head}  "sessions": [{sessions}\n  ]\n}}\n')

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Scenario) or self.costs != other.costs:
            return False
        only_reported = {"pv_generation_kw": None}
        return self.to_dict() | only_reported == other.to_dict() | only_reported

    def __hash__(self) -> int:
        return hash((self.chargers, self.slots, self.problem, self.sessions))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self).from_dict, (self.to_dict(), self.costs)  # arrays would come back writable

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    def __repr__(self) -> str:
        return (
            f"Scenario({self.problem.kind}, {self.chargers} chargers, {len(self.sessions)} "
            f"sessions, {self.slots} × {self.slot_minutes:g} min)"
        )


_FIELDS = tuple(one.name for one in dataclasses.fields(Scenario))


def week_hour(moment: datetime | None) -> float:
    """Hours since Monday 00:00 on the local clock, which is also when an undated episode starts."""
    if moment is None:
        return 0.0
    return 24 * moment.weekday() + moment.hour + moment.minute / 60 + moment.second / 3600


def check_slot_minutes(value: Any) -> float:
    minutes = check_number(value, "slot_minutes", 1e-3, 1e5)
    return int(minutes) if minutes.is_integer() else minutes
