"""Where a batch gets its episodes: the common interface, and the source of one fixed scenario."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import numpy as np

from v2g_gym.errors import InputError
from v2g_gym.feeder import Feeder
from v2g_gym.kernel import state as st
from v2g_gym.problem import Problem
from v2g_gym.scenario import Scenario
from v2g_gym.series import Limit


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


class Source(ABC):
    shape: Shape
    name = "one scenario"
    split: str | None = None
    days: tuple[datetime, ...] = ()  # the starts of a recorded site's episodes

    @abstractmethod
    def draw(self, state: st.State, envs: np.ndarray, keys: np.ndarray, day: int | None) -> None:
        """Write the sessions and series of a new episode into each of `envs`."""

    @abstractmethod
    def scenario(self, state: st.State, env: int) -> Scenario:
        """The episode that `draw` last wrote into `env`."""

    def day_number(self, day: Any) -> int:
        raise InputError("only a recorded site has days to choose from; give a seed instead")

    def training(self) -> "Source":
        """The same site's training split."""
        raise InputError("a single scenario has no training days to learn from; give a site")


class FixedSource(Source):
    """The same scenario in every episode."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        rows = scenario.rows
        self._rows = rows[np.argsort(rows["arrival"], kind="stable")]
        physics = rows["charge_efficiency"] * rows["discharge_efficiency"] * rows["taper_start"]
        self.shape = Shape(
            chargers=scenario.chargers,
            slots=scenario.slots,
            slot_minutes=scenario.slot_minutes,
            problem=scenario.problem,
            min_power_kw=scenario.min_power_kw,
            max_power_kw=scenario.max_power_kw,
            max_sessions=len(rows),
            full_power_kw=np.maximum(rows["max_power_kw"], -rows["min_power_kw"]).max(initial=0),
            battery=bool((physics < 1).any()),
            export=scenario.export_price is not None,
            feeders=scenario.feeders,
            forecast_error=scenario.forecast_error,
        )

    def draw(self, state: st.State, envs: np.ndarray, keys: np.ndarray, day: int | None) -> None:
        scenario, episodes = self._scenario, state.episodes
        state.sessions[envs, : len(self._rows)] = self._rows
        state.series[envs, st.PRICE] = scenario.price
        state.series[envs, st.BASE_LOAD] = scenario.base_load_kw
        state.series[envs, st.EXPORT_PRICE] = scenario.discharge_price
        episodes["sessions"][envs] = len(self._rows)
        episodes["week_hour"][envs] = week_hour(scenario.start) if scenario.start else 0.0
        seed = scenario.forecast_seed
        episodes["forecast_seed"][envs] = keys >> 11 if seed is None else seed

    def scenario(self, state: st.State, env: int) -> Scenario:
        return self._scenario


def week_hour(moment: datetime) -> float:
    """Hours since Monday 00:00 on the local clock."""
    return 24 * moment.weekday() + moment.hour + moment.minute / 60 + moment.second / 3600
