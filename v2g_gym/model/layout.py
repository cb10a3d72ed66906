"""Where each value stands in an observation, and how to turn it back into physical units."""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from v2g_gym.kernel import observe as code
from v2g_gym.kernel.forecast import SITE_KW_PER_CHARGER
from v2g_gym.model.car_fields import FIELDS
from v2g_gym.model.costs import Cost
from v2g_gym.model.grid import GridLimit, GridRows
from v2g_gym.model.problem import Problem
from v2g_gym.model.series import PRICES_AND_LOADS, SITE_LIMITS, quantity_of
from v2g_gym.model.traces import TracedBox
from v2g_gym.model.view import Array, View, namespace


@dataclass(unsafe_hash=True)  # what `follow` changes is neither compared nor hashed
class Layout:
    """Where each quantity stands in an observation, and how it is scaled.

    In order: `charger_values` for each charger, `SITE_VALUES`, `forecast_slots` values of each
    of `series_values`, `past_slots` values of each of `past_values`, `TARIFF_VALUES` for the bill,
    `feeder_slots` values of each feeder's lower and upper limit, then `grid_slots` values of each
    grid limit's room.

    Get it from `env.unwrapped.layout` or `env.observation_space.layout`. The env updates `playing`
    and `costs` at each reset; all else stays as it is.

    Attributes:
        chargers, forecast_slots, slot_minutes, action_units, guard: the env's keywords.
        problem: the env's own; see also `playing`.
        battery: whether efficiencies and taper are shown.
        export: whether the export price is shown.
        feeders, feeder_slots: each feeder's chargers, and how many slots of its limits are shown.
        site_chargers: those of the whole site, where an observation shows only some.
        stationary: the chargers that hold the site's batteries.
        discrete: whether each car's minimum and step are shown.
        grid, grid_slots: the grid's limits, and how many slots of their room are shown.
        costs: the terms that are added to the J of the env's current episode.
        known: each series that has a rule of `known=`, and that rule in words.
        past_slots, own_series: how many earlier slots are shown; the names of the user's series.
        hidden_departures: whether typical departures are shown, as drivers state none.
    """

    chargers: int
    forecast_slots: int
    slot_minutes: float
    problem: Problem
    action_units: str = "fraction"
    battery: bool = False
    export: bool = False
    feeders: tuple[tuple[int, ...], ...] = ()
    feeder_slots: int = 1
    site_chargers: int | None = None
    # Not in the repr, which stored evaluation checkpoints hold.
    guard: bool = field(default=False, repr=False)
    stationary: tuple[int, ...] = field(default=(), repr=False)
    discrete: bool = field(default=False, repr=False)
    grid: tuple[GridLimit, ...] = field(default=(), repr=False)
    grid_slots: int = field(default=1, repr=False)
    costs: tuple[Cost, ...] = field(default=(), repr=False, compare=False)
    known: tuple[tuple[str, str], ...] = field(default=(), repr=False)
    past_slots: int = field(default=0, repr=False)
    own_series: tuple[str, ...] = field(default=(), repr=False)
    hidden_departures: bool = field(default=False, repr=False)

    _playing = None

    @property
    def playing(self) -> Problem:
        """The problem of the env's current episode: `problem`, unless a scenario has its own."""
        return self._playing or self.problem

    def follow(self, problem: Problem, costs: tuple[Cost, ...] = ()) -> None:
        """For the env, at each reset. Policies hold this very object, so they see the change."""
        self._playing, self.costs = problem, costs

    @property
    def terms(self) -> tuple[str, ...]:
        """The names of the terms of the current episode's J."""
        return (*self.playing.terms, *(cost.name for cost in self.costs))

    @property
    def tariff(self) -> bool:
        """Whether wear, carbon and the peak so far are shown."""
        return self.problem.definition.shows_tariff

    @cached_property
    def phased(self) -> bool:
        """Whether the grid depends on the cars' phases, which are then shown."""
        return any(limit.three_phase_weights is not None for limit in self.grid)

    @cached_property
    def grid_kw_per_unit(self) -> np.ndarray:
        """For each grid limit, the kW that take one of its units at the charger it weighs most."""
        largest = np.abs(self.grid_rows.weights).max(axis=(0, 2))
        return 1 / np.where(largest > 1e-100, largest, 1.0)

    @cached_property
    def grid_weights(self) -> np.ndarray:
        """(2N, limits): those of each charger for one phase and for three, with limits in kW."""
        weights = self.grid_rows.weights.transpose(2, 0, 1) * self.grid_kw_per_unit
        return np.array(weights.reshape(2 * len(weights), len(self.grid)), order="C")

    @cached_property
    def grid_rows(self) -> GridRows:
        """The grid's limits as arrays; `max` has one column unless it is a series."""
        slots = max((np.asarray(limit.max).size for limit in self.grid), default=1)
        return GridRows.of(self.grid, self.site_chargers or self.chargers, slots)

    @cached_property
    def charger_values(self) -> tuple[str, ...]:
        shown = (n for n, f in FIELDS.items() if not f.shown_with or getattr(self, f.shown_with))
        return tuple(shown)

    @property
    def series_values(self) -> tuple[str, ...]:
        hidden = {"export_price": not self.export, "carbon_kg_per_kwh": not self.tariff}
        shown = (name for name in PRICES_AND_LOADS if not hidden.get(name))
        return (*code.LIMIT_VALUES, *shown, *self.own_series)

    @property
    def ruled(self) -> tuple[str, ...]:
        """The names of the series that have a rule of `known=`."""
        return tuple(name for name, _ in self.known)

    @property
    def past_values(self) -> tuple[str, ...]:
        """The series whose past is shown. A limit is among them only if it has a rule."""
        if not self.past_slots:
            return ()
        limits = (name for name in SITE_LIMITS if name in self.ruled)
        return (*self.series_values[len(code.LIMIT_VALUES) :], *limits)

    def unit_of(self, name: str) -> float | None:
        """The unit in which a series is stored; None is the observed `price_scale`."""
        site_kw = SITE_KW_PER_CHARGER * (self.site_chargers or self.chargers)
        units = {"load": site_kw, "carbon": code.CARBON_KG_PER_KWH, "number": 1.0}
        return units.get(quantity_of(name))

    @property
    def slices(self) -> dict[str, slice]:
        """The place of each block: "chargers", "site", each series, and those of the options."""
        sizes = {
            "chargers": self.chargers * len(self.charger_values),
            "site": len(code.SITE_VALUES),
            **dict.fromkeys(self.series_values, self.forecast_slots),
            **({"past": len(self.past_values) * self.past_slots} if self.past_slots else {}),
            **({"tariff": len(code.TARIFF_VALUES)} if self.tariff else {}),
            "feeders": len(self.feeders) * 2 * self.feeder_slots,
            **({"grid": len(self.grid) * self.grid_slots} if self.grid else {}),
        }
        blocks, at = {}, 0
        for name, size in sizes.items():
            blocks[name] = slice(at, at + size)
            at += size
        return blocks

    @property
    def size(self) -> int:
        return [*self.slices.values()][-1].stop

    def decode(self, observation: Array) -> View:
        """One observation or a batch. NumPy gives float64; torch keeps its dtype and device."""
        xp = namespace(observation)
        if xp is np:
            observation = np.asarray(observation, dtype=np.float64)
        if observation.ndim == 0 or observation.shape[-1] != self.size:
            raise ValueError(
                f"this layout reads observations of {self.size} values, not of shape "
                f"{tuple(observation.shape)}; take the layout from the env that made them"
            )
        batch = tuple(observation.shape[:-1])
        slices = self.slices
        block = {name: observation[..., place] for name, place in slices.items()}
        table = block["chargers"].reshape(*batch, self.chargers, len(self.charger_values))
        raw = {name: table[..., k] for k, name in enumerate(self.charger_values)}
        raw |= {name: block["site"][..., k] for k, name in enumerate(code.SITE_VALUES)}

        price_scale = _expand(raw["price_scale"], code.PRICE_UNIT)
        values = _decode_cars(raw, price_scale[..., None]) | {
            "slots_left": _count(raw["slots_left"]),
            "slot_hours": _expand(raw["slot_hours"], 1.0),
            "price_scale": price_scale,
        }
        turn = 2 * math.pi
        # The small offset keeps a rounded midnight from reading as 23:59:59 of the day before.
        hour = (xp.arctan2(raw["day_sin"], raw["day_cos"]) * (24 / turn) + 1e-4) % 24 - 1e-4
        days = xp.arctan2(raw["week_sin"], raw["week_cos"]) * (7 / turn)
        values["hour"], values["weekday"] = abs(hour), xp.round(days - hour / 24) % 7

        site_kw = SITE_KW_PER_CHARGER * (self.site_chargers or self.chargers)
        values["base_load_kw"] = _expand(block["base_load_kw"], site_kw)
        values["price"] = values["export_price"] = _expand(block["price"], price_scale[..., None])
        if self.export:
            values["export_price"] = _expand(block["export_price"], price_scale[..., None])
        if self.tariff:
            raw |= {name: block["tariff"][..., k] for k, name in enumerate(code.TARIFF_VALUES)}
            values["peak_kw"] = _expand(raw["peak_kw"], site_kw)
            for name in ("demand_charge", "carbon_price"):
                values[name] = _expand(raw[name], price_scale)
            carbon = block["carbon_kg_per_kwh"]
            values["carbon_kg_per_kwh"] = _expand(carbon, code.CARBON_KG_PER_KWH)
        else:
            values["carbon_kg_per_kwh"] = xp.zeros_like(values["price"])
            values |= {name: xp.zeros_like(price_scale) for name in code.TARIFF_VALUES}
        for name in code.LIMIT_VALUES:
            values[name] = _expand_limit(block[name], site_kw)
        feeders = block["feeders"].reshape(*batch, len(self.feeders), 2, self.feeder_slots)
        room = block.get("grid", observation[..., :0])
        values["grid_room"] = room = room.reshape(*batch, len(self.grid), self.grid_slots)
        if self.grid:
            unit = site_kw / self.grid_kw_per_unit[:, None]
            values["grid_room"] = _expand(room, unit if xp is np else room.new_tensor(unit))
        end = slices[self.series_values[-1]].stop
        own = observation[..., end - len(self.own_series) * self.forecast_slots : end]
        own = own.reshape(*batch, len(self.own_series), self.forecast_slots)
        past = block.get("past", observation[..., :0])
        past = past.reshape(*batch, len(self.past_values), self.past_slots)
        values["own_series"] = self._expand_series(own, self.own_series, price_scale)
        values["past"] = self._expand_series(past, self.past_values, price_scale)
        return View(**values, feeder_kw=_expand_limit(feeders, code.POWER_KW))

    def _expand_series(self, raw: Array, names: tuple[str, ...], price_scale: Array) -> Array:
        rows = []
        for k, name in enumerate(names):
            expand = _expand_limit if name in SITE_LIMITS else _expand
            rows.append(expand(raw[..., k, :], self.unit_of(name) or price_scale[..., None]))
        return namespace(raw).stack(rows, -2) if rows else raw

    def series(self, view: View) -> dict[str, Array]:
        """The forecasts of the user's own series by name, each of shape (..., forecast_slots)."""
        return {name: view.own_series[..., k, :] for k, name in enumerate(self.own_series)}

    def past(self, view: View) -> dict[str, Array]:
        """The true values before this slot by name, oldest first, of shape (..., past_slots)."""
        return {name: view.past[..., k, :] for k, name in enumerate(self.past_values)}

    def grid_room(self, view: View, slots: int) -> np.ndarray:
        """What each grid limit leaves to the chargers from this slot on, for a planner.

        It has the shape (..., limits, slots), and each limit's own unit. It follows the forecasts
        of a NumPy `view`, and holds their last value beyond them.
        """
        seen = np.clip(view.slots_left, 1, self.forecast_slots).astype(int)
        lead = np.minimum(np.arange(slots), seen[..., None] - 1)
        if self.grid_slots == self.forecast_slots:
            return np.take_along_axis(view.grid_room, lead[..., None, :], axis=-1)
        load_kw = np.take_along_axis(view.base_load_kw, lead, axis=-1)
        return self.grid_rows.room(load_kw[..., None, :])

    def action(self, view: View, power_kw: Array) -> Array:
        """The action that requests `power_kw`."""
        if self.action_units == "kw":
            return power_kw
        return (power_kw / view.full_power_kw.clip(min=1e-30)).clip(-1, 1)


class ObservationSpace(TracedBox):
    """A `Box(-1, 1)` that carries its layout, so that a policy can be built from the space."""

    def __init__(self, layout: Layout) -> None:
        super().__init__(-1.0, 1.0, (layout.size,), np.float32)
        self.layout = layout


def _decode_cars(raw: dict[str, Array], price_scale: Array) -> dict[str, Array]:
    xp, plugged, values = namespace(raw["plugged"]), raw["plugged"], {}
    for name, (unit, _, absent, *_) in FIELDS.items():
        stored = raw[name] if name in raw else xp.full_like(plugged, absent)
        if unit == "flag":
            values[name] = stored > 0.5
        elif name not in raw:
            values[name] = stored
        elif unit is None:
            values[name] = xp.where(values["plugged"], stored, absent) if absent else stored
        elif unit == "slots":
            values[name] = _count(stored)
        else:
            values[name] = _expand(stored, price_scale if unit == "price" else unit)
    return values


def _count(raw: Array) -> Array:
    return namespace(raw).round(_expand(raw, code.ROOT_SLOTS) ** 2)


def _expand(raw: Array, unit: Array) -> Array:
    return raw * unit / (1 - abs(raw)).clip(min=2**-25)


def _expand_limit(raw: Array, unit_kw: Array) -> Array:
    where = namespace(raw).where
    return where(raw >= 1, math.inf, where(raw <= -1, -math.inf, _expand(raw, unit_kw)))
