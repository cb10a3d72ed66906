"""Where a batch gets its episodes: the common interface, and the source of one fixed scenario."""

import dataclasses
import hashlib
import json
import os
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from v2g_gym.errors import InputError
from v2g_gym.kernel import state as st
from v2g_gym.model.charger import is_discrete
from v2g_gym.model.costs import Cost
from v2g_gym.model.feeder import Feeder
from v2g_gym.model.grid import GridLimit
from v2g_gym.model.problem import ALL_PROBLEMS, Problem, full_power_kw, site_costs
from v2g_gym.model.scenario import TARIFF, Scenario, week_hour
from v2g_gym.model.series import BUILT_IN_SERIES, SITE_LIMITS, Limit, limit_series
from v2g_gym.sites.knowledge import OWN, Knowledge, Rule, kernel_rows
from v2g_gym.sites.series import NO_LIMIT, on_scenario

SPLITS = ("train", "test", "all")
_ALL_KNOWN = Knowledge()


@dataclass(frozen=True)
class Shape:
    """What all episodes of a source have in common."""

    chargers: int
    slots: int
    slot_minutes: float
    problem: Problem
    min_power_kw: Limit
    max_power_kw: Limit
    max_sessions: int
    full_power_kw: float  # of the strongest car
    battery: bool
    export: bool
    feeders: tuple[Feeder, ...]
    forecast_error: float
    max_import_kw: Limit = None
    demand_charge: float = 0.0
    previous_peak_kw: float = 0.0
    carbon_price: float = 0.0
    stationary: tuple[int, ...] = ()  # the chargers that hold the site's batteries
    # Episodes differ in their limits or objective: `draw` writes each one's `State.limits_kw`.
    varies: bool = False
    max_export_kw: Limit = None
    discrete: bool = False  # some charger has a minimum or steps
    grid: tuple[GridLimit, ...] = ()
    costs: tuple[Cost, ...] = ()
    # Episodes differ in these limits: `draw` writes each one's `State.feeder_kw` or `grid_max`.
    feeders_vary: bool = False
    grid_varies: bool = False
    own_series: tuple[str, ...] = ()  # their names, sorted
    knowledge: Knowledge = _ALL_KNOWN
    hidden_departures: bool = False

    @property
    def capped(self) -> bool:
        """Whether the limits on the chargers' sum depend on the base load."""
        return self.max_import_kw is not None or self.max_export_kw is not None

    @property
    def rules(self) -> dict[str, Rule]:
        """The rules of `known=`, and the one that the export price takes from the price."""
        return self.knowledge.with_export_price(self.export)

    def past_read(self, name: str) -> int:
        """How many slots before slot 0 a forecast or an observation reads of a series."""
        tariff = self.problem.definition.shows_tariff
        observed = {"export_price": self.export or tariff, "carbon_kg_per_kwh": tariff}
        shown = observed.get(name, name not in SITE_LIMITS)
        return self.knowledge.past_read(name, self.slot_minutes / 60, shown)


class Source(ABC):
    """Episodes of one shape. It keeps nothing of an environment, so several may share it."""

    shape: Shape
    name = "one scenario"
    split: str | None = None
    days: tuple[datetime, ...] = ()  # the starts of the episodes, on a site with dates
    files: tuple[Path, ...] = ()  # every file that was read to make it

    @property
    def choices(self) -> int:
        """How many episodes `reset(options={"day": i})` chooses among; 0 in an endless stream."""
        return len(self.days)

    @property
    def digest(self) -> str:
        """A hash of the site or scenarios behind it, whatever their names and paths."""
        return content_digest(self.shape)

    @abstractmethod
    def draw(self, state: st.State, envs: np.ndarray, keys: np.ndarray, day: int | None) -> None:
        """Write the sessions and series of a new episode into each of `envs`."""

    @abstractmethod
    def scenario(self, state: st.State, env: int) -> Scenario:
        """The episode that `draw` last wrote into `env`."""

    def day_number(self, day: Any) -> int:
        """The `day` of `draw`, from that of the reset options."""
        raise InputError(
            "only a recorded site or a list of scenarios has days to choose from; "
            "give a seed instead"
        )

    def training(self) -> "Source":
        """The same site's training split."""
        raise InputError("a single scenario has no training days to learn from; give a site")


class FixedSource(Source):
    """The same scenario in every episode."""

    def __init__(
        self, scenario: Scenario, files: tuple[Path, ...] = (), knowledge: Knowledge = _ALL_KNOWN
    ) -> None:
        self.fixed, self.files = scenario, files
        rows = scenario.rows
        self._rows = rows[np.argsort(rows["arrival"], kind="stable")]
        physics = rows["charge_efficiency"] * rows["discharge_efficiency"] * rows["taper_start"]
        shared = vars(scenario).keys() & {field.name for field in dataclasses.fields(Shape)}
        self.shape = Shape(
            **{name: getattr(scenario, name) for name in shared},
            slots=scenario.slots,
            max_sessions=len(rows),
            full_power_kw=full_power_kw(rows).max(initial=0),
            battery=bool((physics < 1).any()),
            export=scenario.export_price is not None,
            stationary=tuple(np.unique(rows["charger"][rows["stationary"] > 0]).tolist()),
            discrete=bool(is_discrete(rows).any()),
            own_series=tuple(scenario.series),
            knowledge=knowledge,
        )
        knowledge.check_names(self.shape.own_series)
        self._past = _past_of(scenario, self.shape)
        self._forecasts = {
            name: on_scenario(rule.own_forecast, f"known.{name}.forecast", scenario)
            for name, rule in knowledge.with_export_price(False).items()
            if rule.forecast == OWN
        }

    def __setstate__(self, stored: dict[str, Any]) -> None:
        arguments = stored["fixed"], stored.get("files", ()), stored["shape"].knowledge
        FixedSource.__init__(self, *arguments)  # the rows of older releases lack fields

    @property
    def digest(self) -> str:
        rules = self.shape.knowledge.rules
        return content_digest(self.fixed.to_dict() | ({"known": rules} if rules else {}))

    def draw(self, state: st.State, envs: np.ndarray, keys: np.ndarray, day: int | None) -> None:
        scenario, episodes = self.fixed, state.episodes
        state.sessions[envs, : len(self._rows)] = self._rows
        state.series[envs, st.PRICE] = scenario.price
        state.series[envs, st.BASE_LOAD] = scenario.base_load_kw
        state.series[envs, st.EXPORT_PRICE] = scenario.discharge_price
        carbon = scenario.carbon_kg_per_kwh
        state.series[envs, st.CARBON] = 0.0 if carbon is None else carbon
        episodes["sessions"][envs] = len(self._rows)
        episodes["week_hour"][envs] = week_hour(scenario.start)
        seed = scenario.forecast_seed
        episodes["forecast_seed"][envs] = keys >> 11 if seed is None else seed
        if state.known is not None:
            known, rows = st.Known(*state.known), kernel_rows(self.shape.own_series)
            for name, values in scenario.series.items():
                state.series[envs, rows[name]] = values
            for name, values in self._past.items():
                known.past[envs, rows[name]] = values
            for name, forecast in self._forecasts.items():
                known.forecasts[envs, rows[name]] = forecast

    def scenario(self, state: st.State, env: int) -> Scenario:
        return self.fixed


def _past_of(scenario: Scenario, shape: Shape) -> dict[str, np.ndarray]:
    """Each series in the slots before slot 0. A constant has been the same before."""
    slots, past = shape.knowledge.past_needed(scenario.slot_hours), {}
    if not slots:
        return {}
    now: dict[str, Any] = {name: getattr(scenario, name) for name in BUILT_IN_SERIES}
    for name, values in {**now, **scenario.series}.items():
        given = scenario.past.get(name)
        if name == "export_price" and values is None:
            values, given = scenario.price, scenario.past.get("price")
        values = NO_LIMIT.get(name, 0.0) if values is None else values
        given = values if given is None and isinstance(values, float) else given
        length, read = 0 if given is None else np.size(given), shape.past_read(name)
        if length < read and not isinstance(given, float):
            raise InputError(
                f"the scenario's past has {length} values of {name}, but known and past_slots need "
                f"the last {read}; add them with scenario.replace(past={{{name!r}: ...}}), or "
                'leave out past_slots and give known another forecast, such as "last"'
            )
        given = np.ravel(values)[:1] if given is None else np.ravel(given)[-slots:]
        past[name] = np.pad(given, (slots - len(given), 0), "edge")
    return past


def set_objective(state: st.State, envs: Any, shape: Any) -> None:
    """Give `envs` the problem, tariff and forecast error of a `Shape` or a `Scenario`."""
    episodes, problem, h = state.episodes, shape.problem, shape.slot_minutes / 60
    # A shaped reward of −1 is about a quarter of a kW going undelivered at every charger.
    usual_cost = 0.25 * problem.rho + problem.definition.usual_cost(shape.chargers)
    values = {name: getattr(shape, name) for name in (*TARIFF, "forecast_error")} | {
        "slot_hours": h,
        "problem": ALL_PROBLEMS.index(problem.kind),
        "running_priority": problem.priority == "running",
        "rho": problem.rho,
        "site_costs": dataclasses.astuple(site_costs(problem, shape, h)),
        "shaped_scale": 1 / (h * shape.chargers * usual_cost),
    }
    for name, value in values.items():
        episodes[name][envs] = value


def set_limits(state: st.State, envs: Any, shape: Any) -> None:
    """Give `envs` the site's limits of a `Shape` or a `Scenario`."""
    lower_kw, upper_kw = limit_series(shape.min_power_kw, shape.max_power_kw, shape.slots)
    state.limits_kw[envs, st.LOWER], state.limits_kw[envs, st.UPPER] = lower_kw, upper_kw
    for row, cap_kw in ((st.IMPORT_CAP, shape.max_import_kw), (st.EXPORT_CAP, shape.max_export_kw)):
        state.limits_kw[envs, row] = np.inf if cap_kw is None else cap_kw


def as_scenario(scenario: Any, costs: Any = ()) -> Scenario:
    """From a `Scenario`, its file, or the file's content as a dict, which `costs` completes."""
    if isinstance(scenario, Scenario):
        return scenario
    if isinstance(scenario, Mapping):
        return Scenario.from_dict(scenario, costs)
    if isinstance(scenario, str | os.PathLike):
        return Scenario.load(scenario, costs)
    raise InputError(f"scenario must be a Scenario or a path, not {type(scenario).__name__}")


def content_digest(content: Any) -> str:
    """A hash of plain values, arrays, and objects by their `content()` or else their fields."""

    def plain(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            return hashlib.sha256(value.tobytes()).hexdigest()
        if isinstance(value, np.generic):
            return value.item()
        if hasattr(value, "content"):
            return value.content()
        if isinstance(value, Mapping | range):
            return dict(value) if isinstance(value, Mapping) else list(value)
        return getattr(value, "__dict__", None) or repr(value)

    text = json.dumps(content, default=plain, sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:32]
