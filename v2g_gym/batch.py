"""A batch of environments around the kernel. Every environment class is a view of one."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from v2g_gym.allocate import new_state
from v2g_gym.errors import InputError, check_choice, check_integer, check_keys
from v2g_gym.kernel import state as st
from v2g_gym.kernel import step as kernel
from v2g_gym.kernel.projection import close_gaps
from v2g_gym.keywords import as_scenario, open_source, slots_in_a_day
from v2g_gym.layout import Layout, ObservationSpace
from v2g_gym.limits import MAX_ENVS, MAX_SLOTS
from v2g_gym.scenario import Scenario
from v2g_gym.source import FixedSource, Shape, Source
from v2g_gym.threads import run_in_parts, thread_count

_MODEST = 100.0  # requests up to this many times full power lose no precision in the projection


class Step(NamedTuple):
    observation: np.ndarray  # (B, layout.size)
    requested_kw: np.ndarray  # (B, N)
    power_kw: np.ndarray  # (B, N)
    outcome: np.ndarray  # (OUTCOMES, B)


class Batch:
    """The state of `envs` environments. The keywords are `V2GEnv`'s, or an open `source`."""

    def __init__(
        self,
        envs: int = 1,
        *,
        source: Source | None = None,
        threads: int | None = None,
        action_units: str = "fraction",
        reward: str = "cost",
        forecast_slots: int | None = None,
        **source_keywords: Any,
    ) -> None:
        self.envs = check_integer(envs, "num_envs", 1, MAX_ENVS)
        self.shaped = check_choice(reward, ("cost", "shaped"), "reward") == "shaped"
        self.in_kw = check_choice(action_units, ("fraction", "kw"), "action_units") == "kw"
        self.source = source or open_source(**source_keywords)
        shape = self.source.shape
        if forecast_slots is None:
            forecast_slots = slots_in_a_day(shape.slot_minutes)
        # The present slot is always shown.
        forecast_slots = max(1, check_integer(forecast_slots, "forecast_slots", 0, MAX_SLOTS))
        self.layout = Layout(
            chargers=shape.chargers,
            forecast_slots=forecast_slots,
            slot_minutes=shape.slot_minutes,
            problem=shape.problem,
            action_units=action_units,
            battery=shape.battery,
            export=shape.export,
            feeders=tuple(feeder.chargers for feeder in shape.feeders),
            feeder_slots=forecast_slots if _feeders_vary(shape) else 1,
        )
        self._size = self.layout.size
        self._use(self.source)
        parts = thread_count(threads, self.envs, shape.chargers)
        self._scratch = [tuple(st.new_scratch(shape.chargers)) for _ in range(parts)]
        self.started = False

    def spaces(self) -> tuple[ObservationSpace, gym.spaces.Box]:
        """The observation and action space of one environment."""
        bound = np.float32((self.source.shape.full_power_kw or 1.0) if self.in_kw else 1.0)
        actions = gym.spaces.Box(-bound, bound, (self.layout.chargers,), np.float32)
        return ObservationSpace(self.layout), actions

    def _use(self, source: Source) -> None:
        shape = source.shape
        self.state = new_state(shape, self.layout, self.envs, self.shaped)
        self.playing, self.slots = source, shape.slots
        self._arrays = tuple(self.state)
        self._modest = _MODEST * (max(shape.full_power_kw, 1.0) if self.in_kw else 1.0)
        self._scenarios: dict[int, Scenario] = {}
        names = (*shape.problem.terms, "limit_excess_kw")
        self.info_rows = {name: st.OUTCOMES.index(name) for name in names}

    def new_observation(self) -> np.ndarray:
        return np.empty((self.envs, self._size), np.float32)

    def observe(self, observation: np.ndarray) -> None:
        """Write what every environment shows now."""
        if not self.started:
            raise gym.error.ResetNeeded("there is no episode yet; reset all environments first")
        kernel.observe_all(self._arrays, observation)

    def reset(
        self,
        envs: np.ndarray,
        generators: Sequence[np.random.Generator],
        observation: np.ndarray,
        options: Mapping[str, Any] | None = None,
    ) -> None:
        """Start an episode in each of `envs`, drawn by its generator, and observe it."""
        options = {k: v for k, v in (options or {}).items() if v is not None}
        check_keys(options, ("scenario", "day"), "reset options")
        source = self._replay_source(options["scenario"]) if "scenario" in options else self.source
        day = source.day_number(options["day"]) if "day" in options else None
        if source is not self.playing:
            if len(envs) < self.envs:
                raise InputError(
                    "a replayed scenario starts and ends in all environments at once; "
                    "reset them without reset_mask"
                )
            self._use(source)
        keys = np.array([rng.bit_generator.random_raw() for rng in generators], np.uint64)

        def begin(part: int, first: int, end: int) -> None:
            source.draw(self.state, envs[first:end], keys[first:end], day)
            kernel.start(self._arrays, envs[first:end], observation)

        run_in_parts(begin, len(envs), min(len(self._scratch), len(envs)))
        self._scenarios.clear()
        self.started = True

    def begin(self, seed: Sequence[int]) -> np.ndarray:
        """Start the episodes that `seed` stands for in all environments, and observe them."""
        observation, generator = self.new_observation(), np.random.default_rng(seed)
        self.reset(np.arange(self.envs), [generator] * self.envs, observation)
        return observation

    def _replay_source(self, scenario: Any) -> Source:
        source = FixedSource(as_scenario(scenario))
        shape, layout = source.shape, self.layout
        misfits = {
            f"{shape.chargers} chargers, not {layout.chargers}": shape.chargers != layout.chargers,
            "losses or taper": shape.battery and not layout.battery,
            "an export price": shape.export and not layout.export,
            "other feeders": tuple(f.chargers for f in shape.feeders) != layout.feeders,
            "feeder limits that vary": _feeders_vary(shape)
            and layout.feeder_slots < layout.forecast_slots,
        }
        for misfit, found in misfits.items():
            if found:
                raise InputError(
                    f"this env's observation cannot show the scenario, which has {misfit}; "
                    'use gym.make("V2G-v0", scenario=...)'
                )
        return source

    def scenario(self, env: int) -> Scenario:
        if not self.started:
            if isinstance(self.source, FixedSource):
                return self.source.scenario(self.state, env)
            raise gym.error.ResetNeeded("there is no episode yet; call reset() first")
        if env not in self._scenarios:
            self._scenarios[env] = self.playing.scenario(self.state, env)
        return self._scenarios[env]

    def read_action(self, action: Any, shape: tuple[int, ...]) -> np.ndarray:
        """A float64 copy of shape (B, N), for `step` to consume."""
        given = np.asarray(action)
        if given.shape != shape or given.dtype.kind not in "fiub":
            raise ValueError(
                f"the action must be numbers of shape {shape}, "
                f"not {given.dtype} of shape {given.shape}"
            )
        return given.astype(np.float64, order="C").reshape(self.envs, -1)

    def step(self, action: np.ndarray) -> Step:
        """Advance the environments that have not ended. `action` becomes `requested_kw`."""
        requested_kw, in_kw = action, self.in_kw
        if kernel.count_beyond(action, self._modest):
            requested_kw, action = self._tame(action)
            in_kw = True
        observation = np.empty((self.envs, self._size), np.float32)
        power_kw, outcome = np.empty(action.shape), np.zeros((len(st.OUTCOMES), self.envs))
        arrays = in_kw, action, power_kw, outcome, observation
        if len(self._scratch) == 1:
            kernel.step(self._arrays, self._scratch[0], 0, self.envs, *arrays)
        else:
            run_in_parts(
                lambda part, *span: kernel.step(self._arrays, self._scratch[part], *span, *arrays),
                self.envs,
                len(self._scratch),
            )
        return Step(observation, requested_kw, power_kw, outcome)

    def _tame(self, action: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The requested kW of an extreme action, and modest ones with the same projection."""
        if not np.isfinite(action).all():
            env, charger = np.argwhere(~np.isfinite(action))[0]
            where = f"charger {charger}" + (f" of environment {env}" if self.envs > 1 else "")
            raise ValueError(f"the action for {where} is {action[env, charger]}; it must be finite")
        extreme = np.flatnonzero((np.abs(action) > self._modest).any(axis=1))
        requested_kw = action
        if not self.in_kw:
            cars = self.cars()
            full_kw = np.maximum(cars["max_power_kw"], -cars["min_power_kw"])
            # Shrinking a whole row keeps its order, which is all that counts at this size.
            shrink = np.maximum(1.0, np.abs(action).max(axis=1, keepdims=True) / 1e290)
            requested_kw = np.where(np.abs(action) > 1e200, action / shrink, action) * full_kw
        modest_kw = requested_kw.copy()
        for env in extreme:
            modest_kw[env] = close_gaps(requested_kw[env], self.playing.shape.full_power_kw)
        return requested_kw, modest_kw

    def cars(self) -> np.ndarray:
        """The (B, N) session rows of the cars plugged in; all 0 where vacant."""
        occupant = self.state.occupant
        cars = np.zeros(occupant.shape, self.state.sessions.dtype)
        envs, chargers = np.nonzero(occupant != st.VACANT)
        cars[envs, chargers] = self.state.sessions[envs, occupant[envs, chargers]]
        return cars

    def charger_rewards(self, power_kw: np.ndarray) -> np.ndarray:
        """The reward of the step that has just applied `power_kw`, split into (B, N) parts.

        A charger pays its own car's terms. Of the flattening term h·(D + z)² it pays
        h·(2D + z)·u, in proportion to its power, and an equal part of the constant h·D².
        """
        episodes, cost = self.state.episodes, self.state.own_cost.copy()
        if self.playing.shape.problem.kind == "load_flattening":
            h = episodes["slot_hours"][:, None]
            base_kw = self.state.series[np.arange(self.envs), st.BASE_LOAD, episodes["slot"] - 1]
            base_kw, total_kw = base_kw[:, None], power_kw.sum(axis=1, keepdims=True)
            cost += h * (2 * base_kw + total_kw) * power_kw
            if not self.shaped:
                cost += h * base_kw**2 / self.layout.chargers
        return -cost * (episodes["shaped_scale"][:, None] if self.shaped else 1.0)


def _feeders_vary(shape: Shape) -> bool:
    return any(
        isinstance(limit, np.ndarray)
        for f in shape.feeders
        for limit in (f.min_power_kw, f.max_power_kw)
    )
