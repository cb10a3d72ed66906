"""An env that starts in the present slot, and discharges no car just to make room for another."""

from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np

from v2g_gym import Scenario, Session
from v2g_gym.engine.batch import Batch
from v2g_gym.sites.source import FixedSource

_NOISE_KW = 1e-3  # a solver's idle car may ask for a little less than 0


class PresentEnv(gym.Wrapper):
    """Plays `scenario` from `slot` until its last car has left, and records the powers.

    The env's projection shares a cut equally, which may take a small request below 0. Where it
    does, the powers are projected once more, with 0 as the lowest power of such cars.

    Args:
        env: V2G-v0 or a learning view.
        energy_kwh, peak_kw: the energy of each session and the meter's peak, in `slot`.
        least_kw: by charger, what a car that is due gets in `slot`, if the limits allow it.
    """

    def __init__(
        self,
        env: Any,
        scenario: Scenario,
        slot: int,
        energy_kwh: Mapping[Session, float],
        peak_kw: float,
        least_kw: Mapping[int, float],
    ) -> None:
        super().__init__(env)
        self.layout, self.batch = env.layout, env.batch
        self._scenario, self._first, self._peak_kw = scenario, slot, peak_kw
        self._energy_kwh, self._least_kw = energy_kwh, least_kw
        self.end = min(int(scenario.rows["departure"].max(initial=slot + 1)), scenario.slots)
        self.requested_kw, self.power_kw = np.zeros((2, scenario.slots, scenario.chargers))
        self.forced = False  # whether a limit has made a car discharge
        # Two plain copies of the episode do the projections. They advance with it.
        source = FixedSource(scenario.replace(costs=(), series={}, past={}))
        self._narrowed, self._free = (
            Batch(source=source, action_units="kw", forecast_slots=1, threads=1) for _ in range(2)
        )

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        """Play any actions up to the present slot, then overwrite all that they left behind."""
        self.env.reset(seed=0, options={"scenario": self._scenario})
        for batch in (self._narrowed, self._free):
            batch.begin([0])
        for _ in range(self._first):
            self.env.step(np.zeros(self.action_space.shape or ()))
            for batch in (self._narrowed, self._free):
                batch.step(np.zeros((1, self._scenario.chargers)))
        self._slot, energy_kwh = self._first, np.zeros(self._scenario.chargers)
        for session, kwh in self._energy_kwh.items():
            energy_kwh[session.charger] = kwh
        return self._put(energy_kwh, self._peak_kw), {}

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        slot, state = self._slot, self.batch.state
        before_kwh, peak_kw = state.energy_kwh[0].copy(), state.episodes["peak_kw"][0]
        observation, reward, _, _, info = self.env.step(action)
        power_kw = self._corrected(before_kwh, info["requested_kw"], info["power_kw"])
        self.requested_kw[slot], self.power_kw[slot] = info["requested_kw"], power_kw
        if power_kw is not info["power_kw"]:
            load_kw = self._scenario.base_load_kw[slot] + power_kw.sum()
            observation = self._put(self._free.state.energy_kwh[0], max(peak_kw, load_kw))
        self._slot += 1
        return observation, reward, self._slot == self.end, False, info | {"power_kw": power_kw}

    def _put(self, energy_kwh: np.ndarray, peak_kw: float) -> np.ndarray:
        """Set the state, and return its observation."""
        state, observation = self.batch.state, self.batch.new_observation()
        state.energy_kwh[0], state.episodes["peak_kw"] = energy_kwh, peak_kw
        if state.episodes["slot"][0] < self._scenario.slots:
            self.batch.observe(observation)
            return observation[0]
        return np.zeros_like(observation[0])

    def _corrected(
        self, energy_kwh: np.ndarray, requested_kw: np.ndarray, power_kw: np.ndarray
    ) -> np.ndarray:
        """`power_kw` itself if it needs no correction."""
        cars = self._free.cars()[0]
        least_kw = np.where((requested_kw > -_NOISE_KW) & (cars["stationary"] == 0), 0.0, -np.inf)
        if self._slot == self._first:
            least_kw[list(self._least_kw)] = list(self._least_kw.values())
        lowest_kw = np.where(least_kw >= 0, 0.0, cars["min_power_kw"])
        self._narrowed.state.cars["min_power_kw"][0] = lowest_kw
        corrected_kw = np.maximum(power_kw, least_kw)
        # The second projection changes nothing, unless a limit can only be kept by discharging.
        for batch in (self._narrowed, self._free):
            batch.state.energy_kwh[0] = energy_kwh
            corrected_kw = batch.step(corrected_kw[None].copy()).power_kw[0]
        self.forced |= bool((corrected_kw < lowest_kw - _NOISE_KW).any())
        return corrected_kw if (power_kw < least_kw).any() else power_kw
