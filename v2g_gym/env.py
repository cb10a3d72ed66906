"""V2G-v0."""

from typing import Any, Unpack

import gymnasium as gym
import numpy as np

from v2g_gym.engine.batch import Batch
from v2g_gym.engine.keywords import Keywords
from v2g_gym.kernel.state import REWARD
from v2g_gym.model.layout import Layout
from v2g_gym.model.scenario import Scenario
from v2g_gym.render import RENDER_FPS, RENDER_MODES, Viewer

_ONLY = np.zeros(1, np.int64)


class V2GEnv(gym.Env[np.ndarray, np.ndarray]):
    """Schedule the charging and discharging of the cars at N chargers, slot by slot.

    ## Action

    `Box(-1, 1, (N,), float32)`. 0 is idle; 1 requests Ū, the larger of the car's two power
    limits. With `action_units="kw"` it is the power itself. The request is projected onto the
    power limits, charger steps, battery bounds and shared limits, so it breaks no constraint.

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

    Losses, taper, an export price, feeders, charger steps, a grid, the bill, `series` and
    `past_slots` add their own values when they are on. With `known`, the forecasts are true only
    as far as its rules say.

    ## Reward

    | `reward` | Each slot | Return |
    |---|---|---|
    | "cost" | minus the slot's part of J | exactly −J |
    | "shaped" | of order 1; a shortfall is charged once unavoidable | a·(−J) + b, with a > 0 |

    | `problem` | Terms of J, each also a key of `info` |
    |---|---|
    | "load_flattening" | flattening, degradation, shortfall |
    | "user_friendly" | cost_saving, priority_charging, battery_saving, shortfall |
    | "bill" | energy, demand, carbon, wear, shortfall |

    `info` also has `requested_kw`, `power_kw` (applied), `limit_excess_kw`, with the guard
    `raised_kw`, and with `violation_info=True` the requests' `violation_kw`.

    ## Episodes

    An episode terminates after its last slot and is never truncated. `reset(options=...)` takes
    `{"scenario": s}` to replay `s` once, or `{"day": "2019-10-27"}` on a recorded site.

    Args:
        keywords: `v2g_gym.engine.keywords.Keywords` has each one's type, default and meaning.

    Raises:
        InputError: a keyword, or a file that it names, cannot be used.
    """

    metadata = {"render_modes": list(RENDER_MODES), "render_fps": RENDER_FPS}
    batch_type: type[Batch] = Batch

    def __init__(self, **keywords: Unpack[Keywords]) -> None:
        self.batch = self.batch_type(**keywords)
        self.observation_space, self.action_space = self.batch.spaces()
        self.render_mode = mode = keywords.get("render_mode")
        self._viewer = None if mode is None else Viewer(self.batch, mode)
        self._action_shape: Any = self.action_space.shape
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
        reward = step.outcome.item(REWARD)
        return step.observation[0], reward, not self._slots_left, False, batch.info(step, 0)

    def render(self) -> Any:
        if self._viewer is None:
            gym.logger.warn('there is nothing to render: make the env with render_mode="rgb_array"')
            return None
        return self._viewer.render()

    def close(self) -> None:
        if self._viewer is not None:
            self._viewer.close()
