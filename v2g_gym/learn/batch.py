"""A batch of environments, seen through a learning view."""

import logging
from collections.abc import Sequence
from typing import Any, Unpack
from weakref import WeakKeyDictionary

import numpy as np

from v2g_gym.engine.batch import Batch, Step, check_finite
from v2g_gym.engine.keywords import Keywords, open_source
from v2g_gym.engine.sample import Sample
from v2g_gym.errors import InputError, check_choice
from v2g_gym.kernel.guard import new_claims
from v2g_gym.kernel.state import OUTCOME_ROWS, REWARD, private
from v2g_gym.kernel.step import count_beyond
from v2g_gym.learn import state as arrays
from v2g_gym.learn import step as kernel
from v2g_gym.learn.extras import EXTRA_VALUES, GROUPS, observe_extras
from v2g_gym.learn.features import CAR_SIZE
from v2g_gym.learn.own_costs import OwnSavings
from v2g_gym.learn.spaces import HasView, LearnSpace, ViewSpec, past_values, renamed
from v2g_gym.learn.v1 import state as arrays_1
from v2g_gym.learn.v1 import step as kernel_1
from v2g_gym.learn.v1.survival import fill_survival, law_of
from v2g_gym.sites.knowledge import kernel_rows
from v2g_gym.sites.source import Source

_TRIAL_EPISODES, _TRIAL_ACTION = 8, 0.5  # a few days of exploring, to scale the rewards
_HEDGED_SHARE = 0.98  # of the drivers, whose errors `hedge=True` covers
_log = logging.getLogger("v2g_gym")
_NO_ENVS = np.zeros(0, np.int64)
_scales: WeakKeyDictionary[Source, dict[Any, tuple[float, float]]] = WeakKeyDictionary()


class ViewKeywords(Keywords, total=False):
    """The keywords of every view: those of V2G-v0, and these fields of `ViewSpec`."""

    version: int | None  # 0 unless given
    base: str | None
    extras: Sequence[str] | None  # by default the groups whose option is on
    hedge: bool | float | None  # True takes the hours from the training episodes


class LearnBatch(Batch, HasView):
    """`Batch` with the actions, observations and rewards of V2GLearn-v0 or -v1."""

    def __init__(
        self,
        envs: int = 1,
        *,
        control: str = "site",
        levels: int | None = None,
        source: Source | None = None,
        threads: int | None = None,
        calibrate: bool = True,
        **view_keywords: Unpack[ViewKeywords],
    ) -> None:
        keywords: dict[str, Any] = {k: v for k, v in view_keywords.items() if v is not None}
        extras, hedge = keywords.pop("extras", None), keywords.pop("hedge", False)
        version, base = keywords.pop("version", 0), keywords.pop("base", None)
        if keywords.get("action_units", "fraction") != "fraction":
            raise InputError("these actions are changes to a base policy; leave out action_units")
        reward = check_choice(keywords.get("reward", "shaped"), ("cost", "shaped"), "reward")
        source = source or open_source(**keywords)
        if source.shape.knowledge.past_slots and not version:
            raise InputError("version 0 of the views cannot observe past_slots; use V2GLearn-v1")
        if source.shape.own_series and calibrate and not version:
            _log.warning("version 0 of the views does not observe series; V2GLearn-v1 does")
        if extras is None and not version:
            shape = source.shape
            options = shape.discrete, shape.grid, shape.costs, hedge
            extras = [group for group, on in zip(GROUPS, options, strict=True) if on]
        hedge = 1.0 if version and hedge else hedge  # which `ViewSpec` refuses
        hours = _hedge_hours(source) if hedge is True else hedge or 0.0
        control = check_choice(control, ("site", "charger"), "control")
        extras = () if extras is None else extras
        self.view = ViewSpec(control, levels, extras, hours, version, base)
        self.against_twin = reward == "shaped"
        self.reward_scale = self.car_reward_scale = 1.0
        keywords = {"guard": not version} | keywords | {"reward": "cost"}
        super().__init__(envs, source=source, threads=threads, **keywords)
        if self.against_twin and calibrate:
            self.reward_scale, self.car_reward_scale = _reward_scales(self)
            self.view_state.settings["reward_scale"] = self.reward_scale

    def spaces(self) -> tuple[Any, Any]:
        return LearnSpace(self.layout, self.view), self.view.action_space(self.layout.chargers)

    def _observation_size(self) -> int:
        return self.spaces()[0].shape[0]

    def _allocate(self) -> None:
        self.site_size = self.view.site_size(self.layout)
        self._law = law_of(self.source) if self.view.version else None
        self.view_state: Any = self._new_state_1() if self.view.version else self._new_state_0()
        super()._allocate()
        self.view_state.settings["by_charger"] = self.view.control == "charger"
        self.view_state.settings["reward_scale"] = self.reward_scale
        self._arrays, self._all = (self._arrays, tuple(self.view_state)), np.arange(self.envs)

    def _new_state_0(self) -> arrays.ViewState:
        view, layout, own = self.view, self.layout, bool(self.playing.shape.costs)
        size = self.envs, layout.chargers, self.slots
        state = arrays.new_view_state(*size, self.against_twin, own)
        state.settings["car_size"] = len(view.car_values)
        state.settings["guard"], state.settings["shaped"] = layout.guard, self.against_twin
        state.settings["hedge_slots"] = np.ceil(view.hedge * 60 / layout.slot_minutes - 1e-9)
        self._extras = np.array([EXTRA_VALUES.index(name) for name in view.car_values[CAR_SIZE:]])
        return state

    def _new_state_1(self) -> arrays_1.ViewState:
        shape, law = self.playing.shape, self._law
        if law and not np.isclose(shape.slot_minutes, 60 * law.slot_hours):
            raise InputError("the scenario has other slot_minutes than this env; give it those")
        survival_shape = shape.max_sessions, law.longest_slots + 1 if law else 1
        size = self.envs, shape.chargers, self.slots
        state = arrays_1.new_view_state(*size, survival_shape, self.against_twin)
        state.settings["steady"] = self.view.base == "steady"
        state.settings["site_size"] = self.site_size
        state.settings["site_terms"] = any(cost.of == "site" for cost in shape.costs)
        rows = kernel_rows(shape.own_series)
        return state._replace(past_rows=np.array([rows[n] for n in past_values(self.layout)], int))

    @property
    def _play(self) -> Any:
        return kernel_1.play if self.view.version else kernel.play

    def _new_scratch(self) -> tuple[Any, ...]:
        chargers, slots = self.layout.chargers, self.slots
        claims = tuple(new_claims(chargers, slots))
        if self.view.version:
            size = chargers, slots, min(slots, self.layout.forecast_slots)
            tables = arrays_1.new_tables(*size, claims if self.layout.guard else None)
            return self._new_work(), tables
        outlook = tuple(private(slots + 1, float) for _ in arrays.Outlook._fields)
        return self._new_work(), claims, outlook

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        stored = renamed(attributes)["view_state"]
        super().__setstate__(renamed(attributes) | {"against_twin": stored.twin.size > 0})
        for own, kept in zip(self.view_state[1:], stored[1:], strict=True):  # all but the settings
            if own is not None:
                own[...] = kept

    def _start(self, part: int, envs: np.ndarray, fresh: bool, observation: np.ndarray) -> None:
        if fresh and self._law:
            fill_survival(self._law, self.state, envs, self.view_state.survival)
        twin_kw, outcome = np.zeros((1, self.layout.chargers)), np.zeros((OUTCOME_ROWS, 1))
        no_step = 0, 0, (twin_kw, envs, fresh), twin_kw, twin_kw, outcome
        self._play(self._arrays, self._scratch[part], *no_step, observation)
        self._observe_extras(envs, observation)

    def _observe_extras(self, envs: np.ndarray, observation: np.ndarray) -> None:
        if self.view.extras:
            margins_kw = np.empty((2, self.layout.chargers))
            observe_extras(self._arrays, envs, self._extras, margins_kw, observation)

    def resume(self, envs: np.ndarray, observation: np.ndarray) -> None:
        """Let paused environments go on, and observe them."""
        self.state.episodes["paused"][envs] = False
        self._start(0, envs, False, observation)

    def read_action(self, action: Any, shape: tuple[int, ...]) -> np.ndarray:
        return self.view.read(action, shape).reshape(self.envs, -1)

    def step(self, action: np.ndarray) -> Step:
        if count_beyond(action, 1e300):
            check_finite(action)
        requested_kw = np.zeros((self.envs, self.layout.chargers))
        step = self._run(self._play, (action, _NO_ENVS, False), requested_kw, requested_kw)
        if (own := self.own_costs) and self.against_twin:
            savings = OwnSavings(own, self.state, self.view_state)
            saved = self.reward_scale * savings.book(step.power_kw, self.view_state.twin_kwh)
            # The batch has taken the terms off the reward as they are, which this undoes.
            step.outcome[REWARD] += step.outcome[list(own.rows.values())].sum(axis=0) + saved
        self._observe_extras(self._all, step.observation)
        return step

    def car_rewards(self) -> np.ndarray:
        """The (B, N) difference rewards of the last step; 0 where a charger was vacant."""
        return self.car_reward_scale * self.view_state.car_rewards


def _hedge_hours(source: Source) -> float:
    """By how much the drivers of the training episodes overstate their stays, but for a few."""
    try:
        cars = Sample.draw(source.training()).cars
    except InputError as error:
        raise InputError(f"hedge=True: {error}, or give hedge in hours") from None
    late_slots = np.append(cars["stated_departure"] - cars["departure"], 0).clip(min=0)
    return np.quantile(late_slots, _HEDGED_SHARE, method="higher") * source.shape.slot_minutes / 60


def _reward_scales(batch: LearnBatch) -> tuple[float, float]:
    """The factors that make the rewards of the site and of a car about 1 in size.

    They come from a few fixed episodes with random actions, so they suit any site and any units.
    """
    known, layout, view = _scales.setdefault(batch.source, {}), batch.layout, batch.view
    same: dict[str, Any] = view.keywords | {"levels": None, "extras": ()}
    same |= {"guard": layout.guard, "forecast_slots": layout.forecast_slots}
    if (key := tuple(same.values())) not in known:
        trial = LearnBatch(_TRIAL_EPISODES, source=batch.source, threads=1, calibrate=False, **same)
        trial.begin([0, 0, 1])
        rng, sizes, counts = np.random.default_rng(0), np.zeros(2), np.zeros(2)
        shape = trial.envs, view.width(layout.chargers)
        for _ in range(min(trial.slots, max(1, round(7 * 24 * 60 / layout.slot_minutes)))):
            plugged = trial.state.occupant >= 0
            rewards = trial.step(rng.normal(0, _TRIAL_ACTION, shape)).outcome[REWARD]
            sizes += np.abs(rewards).sum(), np.abs(trial.car_rewards()[plugged]).sum()
            counts += plugged.any(axis=1).sum(), plugged.sum()
        site, car = (
            float(f"{n / size:.2g}") if size > 1e-30 else 1.0
            for n, size in zip(counts, sizes, strict=True)
        )
        known[key] = site, car
    return known[key]
