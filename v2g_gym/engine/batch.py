"""A batch of environments around the kernel. Every environment class is a view of one."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Unpack

import gymnasium as gym
import numpy as np

from v2g_gym.engine.allocate import new_state, new_work
from v2g_gym.engine.keywords import Keywords, as_scenario, open_source, settle
from v2g_gym.engine.layouts import check_shows, layout_for
from v2g_gym.engine.own_costs import OwnCosts
from v2g_gym.engine.threads import head_start, run_in_parts, thread_count
from v2g_gym.errors import InputError, check_choice, check_integer, check_keys
from v2g_gym.kernel import episode, guard
from v2g_gym.kernel import state as st
from v2g_gym.kernel import step as kernel
from v2g_gym.kernel.projection import close_gaps, shrink_huge
from v2g_gym.limits import MAX_ENVS
from v2g_gym.model.charger import VOLTAGE_V
from v2g_gym.model.layout import ObservationSpace
from v2g_gym.model.problem import full_power_kw
from v2g_gym.model.scenario import Scenario
from v2g_gym.model.traces import TracedBox
from v2g_gym.sites.source import FixedSource, Source

_MODEST = 100.0  # requests up to this many times full power lose no precision in the projection


class Step(NamedTuple):
    observation: np.ndarray  # (B, layout.size)
    requested_kw: np.ndarray  # (B, N)
    power_kw: np.ndarray  # (B, N)
    outcome: np.ndarray  # (OUTCOME_ROWS + the user's terms, B)


class Batch:
    """The state of `envs` environments. It takes the `Keywords`, or an open `source`."""

    violation_info = False  # for pickles from before the keyword

    def __init__(
        self,
        envs: int = 1,
        *,
        source: Source | None = None,
        threads: int | None = None,
        **keywords: Unpack[Keywords],
    ) -> None:
        settled = settle(keywords)
        self.envs = check_integer(envs, "num_envs", 1, MAX_ENVS)
        self.shaped = check_choice(settled["reward"], ("cost", "shaped"), "reward") == "shaped"
        units = check_choice(settled["action_units"], ("fraction", "kw"), "action_units")
        self.in_kw = units == "kw"
        for name in ("guard", "violation_info"):
            if settled[name] not in (True, False):
                raise InputError(f"{name} must be True or False, not {settled[name]!r}")
        self.violation_info = bool(settled["violation_info"])
        self.source = source or open_source(**keywords)
        self.layout = layout_for(self.source.shape, settled)
        self._size = self._observation_size()
        self._parts = thread_count(threads, self.envs, self.layout.chargers)
        self._use(self.source)
        self.started = False

    def spaces(self) -> tuple[Any, Any]:
        """The observation and action space of one environment."""
        bound = np.float32((self.source.shape.full_power_kw or 1.0) if self.in_kw else 1.0)
        actions = TracedBox(-bound, bound, (self.layout.chargers,), np.float32)
        return ObservationSpace(self.layout), actions

    def _observation_size(self) -> int:
        return self.layout.size

    def _use(self, source: Source) -> None:
        shape = source.shape
        self.playing, self.slots = source, shape.slots
        self._modest = _MODEST * (max(shape.full_power_kw, 1.0) if self.in_kw else 1.0)
        self._scenarios: dict[int, Scenario] = {}
        self.info_rows = shape.problem.definition.terms | {"limit_excess_kw": st.EXCESS}
        if self.layout.guard:
            self.info_rows["raised_kw"] = st.RAISED
        if self.violation_info:
            self.info_rows["violation_kw"] = st.VIOLATION
        self._allocate()
        if self.own_costs:
            self.info_rows |= self.own_costs.rows

    def _allocate(self) -> None:
        shape = self.playing.shape
        self.state = new_state(shape, self.layout, self.envs, self.shaped, self.violation_info)
        self._arrays: tuple[Any, ...] = tuple(self.state)
        self._scratch = [self._new_scratch() for _ in range(self._parts)]
        self.own_costs = (
            OwnCosts(shape.costs, self.state, shape.own_series) if shape.costs else None
        )
        self._outcome_shape = st.OUTCOME_ROWS + len(shape.costs), self.envs

    def _new_work(self) -> tuple[Any, ...]:
        shape = self.playing.shape
        rounding_kw = 2e-13 * max(100, shape.chargers) * shape.full_power_kw  # of a sum of powers
        return new_work(self.layout, rounding_kw)

    def _new_scratch(self) -> tuple[Any, ...]:
        work = self._new_work()
        if not self.layout.guard:
            return work
        return work, tuple(guard.new_claims(self.layout.chargers, self.slots))

    def __getstate__(self) -> dict[str, Any]:
        derived = "_arrays", "_scratch", "own_costs"
        return {name: value for name, value in vars(self).items() if name not in derived}

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        """Into arrays of its own: joblib's come back unshared, or mapped and read-only."""
        vars(self).update(attributes)
        self._allocate()
        # Those of version 0.1 lack the voltage, and the cars' copy of their sessions.
        self.state.sessions["voltage_v"] = VOLTAGE_V
        for own, stored in zip(self.state, attributes["state"], strict=True):
            if stored is not None:
                _restore(own, stored)
        if attributes["state"].cars.dtype != st.CAR:
            _restore(self.state.cars, self.cars())

    def new_observation(self) -> np.ndarray:
        return np.empty((self.envs, self._size), np.float32)

    def observe(self, observation: np.ndarray) -> None:
        """Write what every environment shows now."""
        if not self.started:
            raise gym.error.ResetNeeded("there is no episode yet; reset all environments first")
        self._start(0, np.arange(self.envs), False, observation)

    def _start(self, part: int, envs: np.ndarray, fresh: bool, observation: np.ndarray) -> None:
        episode.start(self._arrays, envs, fresh, observation)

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
            self._start(part, envs[first:end], True, observation)

        run_in_parts(begin, len(envs), min(self._parts, len(envs)))
        problem = source.shape.problem
        if source.shape.varies:  # the highest rho serves every episode
            problem = dataclasses.replace(problem, rho=self.state.episodes["rho"].max())
        self.layout.follow(problem, source.shape.costs)
        self._scenarios.clear()
        self.started = True

    def begin(self, seed: Sequence[int]) -> np.ndarray:
        """Start the episodes that `seed` stands for in all environments, and observe them."""
        observation, generator = self.new_observation(), np.random.default_rng(seed)
        self.reset(np.arange(self.envs), [generator] * self.envs, observation)
        return observation

    def _replay_source(self, scenario: Any) -> Source:
        own = self.source.shape.costs
        source = FixedSource(as_scenario(scenario, own), knowledge=self.source.shape.knowledge)
        if lacking := {cost.name for cost in own} - {cost.name for cost in source.shape.costs}:
            raise InputError(
                f"the scenario lacks this env's cost term {min(lacking)!r}; add it with "
                "scenario.replace(costs=...), or replay it in an env without costs"
            )
        check_shows(self.layout, source.shape)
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
        return as_numbers(action, shape).reshape(self.envs, -1)

    def step(self, action: np.ndarray) -> Step:
        """Advance the environments that have not ended. `action` becomes `requested_kw`."""
        requested_kw, in_kw = action, self.in_kw
        if kernel.count_beyond(action, self._modest):
            requested_kw, action = self._shrink_extreme(action)
            in_kw = True
        advance = guard.guarded_step if self.layout.guard else kernel.step
        return self._run(advance, in_kw, action, requested_kw)

    def _run(self, advance: Any, mode: Any, action: np.ndarray, requested_kw: np.ndarray) -> Step:
        """Call a kernel's step on new arrays, in threads. `mode` tells it how to treat `action`."""
        observation = np.empty((self.envs, self._size), np.float32)
        power_kw, outcome = np.empty(action.shape), np.zeros(self._outcome_shape)
        if own_costs := self.own_costs:
            own_costs.remember()
        if self._parts == 1:
            state, work = self._arrays, self._scratch[0]
            advance(state, work, 0, self.envs, mode, action, power_kw, outcome, observation)
        else:
            self._run_in_threads(advance, mode, action, power_kw, outcome, observation)
        if own_costs:
            own_costs.pay(power_kw, outcome)
        # As Step(...), without its generated constructor, which is slow for a single env's step.
        return tuple.__new__(Step, (observation, requested_kw, power_kw, outcome))

    def _run_in_threads(self, advance: Any, *arrays: Any) -> None:
        run_in_parts(
            lambda part, *span: advance(self._arrays, self._scratch[part], *span, *arrays),
            self.envs,
            self._parts,
            head_start(self.envs, self.layout.chargers),
        )

    def info(self, step: Step, env: int | None = None) -> dict[str, Any]:
        """The `info` of a step: of one environment, or of all with an axis in front."""
        _, requested_kw, power_kw, outcome = step
        if env is not None:
            requested_kw, power_kw = requested_kw[env], power_kw[env]
            outcome = outcome.T[env].tolist()
        info = {}
        for name, row in self.info_rows.items():  # faster than a comprehension
            info[name] = outcome[row]
        info["requested_kw"], info["power_kw"] = requested_kw, power_kw
        return info

    def _shrink_extreme(self, action: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The requested kW of an extreme action, and modest ones with the same projection."""
        check_finite(action)
        extreme = np.flatnonzero((np.abs(action) > self._modest).any(axis=1))
        requested_kw = action
        if not self.in_kw:
            full_kw = full_power_kw(self.cars())
            # Shrinking a whole row keeps its order, which is all that counts at this size.
            shrink = np.maximum(1.0, np.abs(action).max(axis=1, keepdims=True) / 1e290)
            requested_kw = np.where(np.abs(action) > 1e200, action / shrink, action) * full_kw
        modest_kw = requested_kw.copy()
        shrink_kw = shrink_huge if self.layout.grid else close_gaps
        for env in extreme:
            modest_kw[env] = shrink_kw(requested_kw[env], self.playing.shape.full_power_kw)
        return requested_kw, modest_kw

    def cars(self) -> np.ndarray:
        """The (B, N) session rows of the cars plugged in; all 0 where vacant."""
        occupant = self.state.occupant
        cars = np.zeros(occupant.shape, self.state.sessions.dtype)
        envs, chargers = np.nonzero(occupant != st.VACANT)
        cars[envs, chargers] = self.state.sessions[envs, occupant[envs, chargers]]
        return cars

    def limits_kw(self) -> np.ndarray:
        """The (B, 2, T) limits on the chargers' sum, with the meter's caps."""
        limits_kw, base_kw = self.state.limits_kw, self.state.series[:, st.BASE_LOAD]
        room_kw = np.maximum(0, limits_kw[:, st.IMPORT_CAP] - base_kw)
        least_kw = np.minimum(0, -base_kw - limits_kw[:, st.EXPORT_CAP])
        return limits_kw[:, [st.LOWER, st.UPPER]].clip(least_kw[:, None], room_kw[:, None])

    def charger_rewards(self, power_kw: np.ndarray) -> np.ndarray:
        """The reward of the step that has just applied `power_kw`, split into (B, N) parts.

        A charger pays its own car's terms. What the chargers add to the site's terms is split pro
        rata to their power, and what the base load alone would cost is split equally.
        """
        episodes = self.state.episodes[:, None]
        cost = self.state.own_cost + episodes["site_cost_per_kw"] * power_kw
        cost += episodes["base_cost"] / self.layout.chargers
        if self.own_costs:
            total_kw = power_kw.sum(axis=1, keepdims=True)
            alone, whole = np.hsplit(self.own_costs.of_site(total_kw * [0.0, 1.0]), 2)
            share = np.divide(power_kw, total_kw, out=np.zeros_like(power_kw), where=total_kw != 0)
            cost += self.own_costs.of_cars(power_kw) + (whole - alone) * share
            cost += alone / self.layout.chargers
        return -cost * (episodes["shaped_scale"] if self.shaped else 1.0)


def as_numbers(action: Any, shape: tuple[int, ...]) -> np.ndarray:
    """A float64 copy of an action."""
    given = np.asarray(action)
    if given.shape != shape or given.dtype.kind not in "fiub":
        raise ValueError(
            f"the action must be numbers of shape {shape}, not {given.dtype} of shape {given.shape}"
        )
    return given.astype(np.float64, order="C")


def check_finite(action: np.ndarray) -> None:
    if not np.isfinite(action).all():
        env, charger = np.argwhere(~np.isfinite(action))[0]
        where = f"charger {charger}" + (f" of environment {env}" if len(action) > 1 else "")
        raise ValueError(f"the action for {where} is {action[env, charger]}; it must be finite")


def _restore(own: Any, stored: Any) -> None:
    """Copy a pickled array of the state. An older one may have fewer fields, rows or axes."""
    if isinstance(own, tuple):
        for arrays in zip(own, stored, strict=True):
            _restore(*arrays)
    elif own.dtype.names:
        for name in {*own.dtype.names} & {*(stored.dtype.names or ())}:
            own[name] = stored[name]
    elif own.ndim == stored.ndim:
        own[tuple(map(slice, stored.shape))] = stored
