"""What an environment keeps in order to render."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from v2g_gym.batch import Batch, Step
from v2g_gym.errors import check_choice
from v2g_gym.scenario import Scenario

RENDER_MODES = ("rgb_array", "human", "ansi")
RENDER_FPS = 8


@dataclass(frozen=True)
class Snapshot:
    scenario: Scenario
    total_kw: np.ndarray  # the chargers' sum in each slot so far
    power_kw: np.ndarray  # (N,) in the last slot
    soc: np.ndarray  # (N,) now, as a share of capacity; NaN where vacant
    target_soc: np.ndarray

    @property
    def title(self) -> str:
        scenario, cars = self.scenario, np.count_nonzero(~np.isnan(self.soc))
        slot = len(self.total_kw)
        minutes = round(60 * start_hour(scenario) + slot * scenario.slot_minutes)
        return (
            f"{minutes // 60 % 24:02}:{minutes % 60:02}, {slot} of {scenario.slots} slots done, "
            f"{cars} of {scenario.chargers} chargers in use"
        )


def start_hour(scenario: Scenario) -> float:
    return scenario.start.hour + scenario.start.minute / 60 if scenario.start else 0.0


class Viewer:
    def __init__(self, batch: Batch, mode: str, modes: tuple[str, ...] = RENDER_MODES) -> None:
        self.batch, self.mode = batch, check_choice(mode, modes, "render_mode")
        self._total_kw = np.zeros((batch.envs, 0))
        self._power_kw = np.zeros((batch.envs, batch.layout.chargers))
        self._canvas: Any = None

    def record(self, step: Step) -> None:
        """Call after each step, before any environment is reset."""
        batch = self.batch
        if self._total_kw.shape[1] != batch.slots:
            self._total_kw = np.zeros((batch.envs, batch.slots))
        last_slot = batch.state.episodes["slot"] - 1
        self._total_kw[np.arange(batch.envs), last_slot] = step.power_kw.sum(axis=1)
        self._power_kw = step.power_kw.copy()

    def snapshot(self, env: int) -> Snapshot:
        batch, scenario = self.batch, self.batch.scenario(env)
        slot, cars = batch.state.episodes["slot"][env], batch.cars()[env]
        capacity_kwh = np.where(cars["capacity_kwh"] > 0, cars["capacity_kwh"], np.nan)
        return Snapshot(
            scenario,
            total_kw=self._total_kw[env, :slot],
            power_kw=self._power_kw[env] * (slot > 0),
            soc=batch.state.energy_kwh[env] / capacity_kwh,
            target_soc=cars["target_kwh"] / capacity_kwh,
        )

    def render(self, env: int = 0) -> Any:
        if self.mode == "ansi":
            from v2g_gym.render.text import as_text

            return as_text(self.snapshot(env))
        if self._canvas is None:
            from v2g_gym.render.canvas import Canvas  # Matplotlib loads only now

            self._canvas = Canvas(window=self.mode == "human")
        return self._canvas.draw(self.snapshot(env))

    def close(self) -> None:
        if self._canvas is not None:
            self._canvas.close()
        self._canvas = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_canvas": None}
