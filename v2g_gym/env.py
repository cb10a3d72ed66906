"""V2G-v0."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from v2g_gym.batch import Batch
from v2g_gym.files import PathLike
from v2g_gym.layout import Layout
from v2g_gym.render import RENDER_FPS, RENDER_MODES, Viewer
from v2g_gym.scenario import Scenario
from v2g_gym.sites import Site

_ONLY = np.zeros(1, np.int64)


class V2GEnv(gym.Env[np.ndarray, np.ndarray]):
    """Schedule the charging and discharging of the cars at N chargers, slot by slot.

    ## Action

    `Box(-1, 1, (N,), float32)`. 0 is idle; 1 requests Ū, the larger of the car's two power
    limits. With `action_units="kw"` it is the power itself. The request is projected onto the
    power limits, battery bounds and congestion limits, so no action breaks a constraint.

    ## Observation

    `Box(-1, 1, (14·N + 7 + 4·forecast_slots,), float32)`; `layout.decode` gives these by name:

    | Block | Values | Unit |
    |---|---|---|
    | each charger | plugged in; time to departure and since arrival | slots |
    | | need, distance to target, room, spare energy, capacity | kWh |
    | | lowest and highest power | kW |
    | | degradation; cost, priority and battery weight | |
    | site | time of day and week, slots left, slot length, price scale | |
    | forecast | lower and upper congestion limit, price, base load | kW, per kWh |

    Losses, taper, an export price and feeders add their own values when they are on.

    ## Reward

    | `reward` | Each slot | Return |
    |---|---|---|
    | "cost" | minus the slot's part of J | exactly −J |
    | "shaped" | of order 1; a shortfall is charged once unavoidable | a·(−J) + b, with a > 0 |

    | `problem` | Terms of J, each also a key of `info` |
    |---|---|
    | "load_flattening" | flattening, degradation, shortfall |
    | "user_friendly" | cost_saving, priority_charging, battery_saving, shortfall |

    `info` also has `requested_kw`, `power_kw` (applied) and `limit_excess_kw`.

    ## Episodes

    An episode terminates after its last slot and is never truncated. `reset(options=...)` takes
    `{"scenario": s}` to replay `s` once, or `{"day": "2019-10-27"}` on a recorded site.

    ## Keywords

    | Keyword | Default | Meaning |
    |---|---|---|
    | site | "residential" | "workplace", "realistic", a site file, or figures from `v2g fit` |
    | scenario | | one fixed episode in place of a site: a `Scenario` or its file |
    | split | "train" | "test" shares no episode with it; "all" is every recorded day |
    | problem, rho, priority | "load_flattening", the site's, "running" | the objective |
    | chargers, slots, slot_minutes | 25 or as recorded, a day, 15 | the size |
    | forecast_slots | 24 hours | how far the observation looks ahead |
    | render_mode | none | "rgb_array", "human" or "ansi" |
    | charge_efficiency, discharge_efficiency, taper_start | 1 | losses and taper |
    | feeders | none | limits on groups of chargers |
    | export_price, export_share | the price | what discharged energy earns |
    | pv_kwp | 0 | solar panels that lower the base load |
    | forecast_error | 0 | relative error of price and base load, 24 hours ahead |
    | stated_departure | False | True for the site's drivers, or their error in hours |
    """

    metadata = {"render_modes": list(RENDER_MODES), "render_fps": RENDER_FPS}

    def __init__(
        self,
        *,
        site: Site | PathLike | None = None,
        scenario: Scenario | PathLike | None = None,
        split: str | None = None,
        problem: str | None = None,
        rho: float | None = None,
        priority: str | None = None,
        chargers: int | None = None,
        slots: int | None = None,
        slot_minutes: float | None = None,
        forecast_slots: int | None = None,
        action_units: str = "fraction",
        reward: str = "cost",
        render_mode: str | None = None,
        **physics: float | bool | Sequence[Any] | None,
    ) -> None:
        self.batch = Batch(
            site=site,
            scenario=scenario,
            split=split,
            problem=problem,
            rho=rho,
            priority=priority,
            chargers=chargers,
            slots=slots,
            slot_minutes=slot_minutes,
            forecast_slots=forecast_slots,
            action_units=action_units,
            reward=reward,
            **physics,  # type: ignore[arg-type]
        )
        self.observation_space, self.action_space = self.batch.spaces()
        self.render_mode = render_mode
        self._viewer = None if render_mode is None else Viewer(self.batch, render_mode)
        self._action_shape = (self.layout.chargers,)
        self._slots_left = 0

    @property
    def layout(self) -> Layout:
        """Turns observations into named physical quantities."""
        return self.batch.layout

    @property
    def scenario(self) -> Scenario:
        """The current episode, whole. It is for `solve` and for analysis, not for policies."""
        return self.batch.scenario(0)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        observation = self.batch.new_observation()
        self.batch.reset(_ONLY, [self.np_random], observation, options)
        self._slots_left = self.batch.slots
        if self.render_mode == "human":
            self.render()
        return observation[0], {}

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        if not self._slots_left:
            raise gym.error.ResetNeeded("no episode is running; call reset() first")
        batch = self.batch
        step = batch.step(batch.read_action(action, self._action_shape))
        self._slots_left -= 1
        if self._viewer is not None:
            self._viewer.record(step)
            if self.render_mode == "human":
                self.render()
        outcome = step.outcome.ravel().tolist()
        info = {name: outcome[row] for name, row in batch.info_rows.items()}
        info["requested_kw"], info["power_kw"] = step.requested_kw[0], step.power_kw[0]
        return step.observation[0], outcome[0], not self._slots_left, False, info

    def render(self) -> Any:
        if self._viewer is None:
            gym.logger.warn('there is nothing to render: make the env with render_mode="rgb_array"')
            return None
        return self._viewer.render()

    def close(self) -> None:
        if self._viewer is not None:
            self._viewer.close()
