"""A batch of environments, seen through a learning view."""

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
from v2g_gym.learn.spaces import HasView, LearnSpace, ViewSpec, renamed
from v2g_gym.limits import check_state_size
from v2g_gym.sites.source import Source

_TRIAL_EPISODES, _TRIAL_ACTION = 8, 0.5  # a few days of exploring, to scale the rewards
_HEDGED_SHARE = 0.98  # of the drivers, whose errors `hedge=True` covers
_NO_ENVS = np.zeros(0, np.int64)
_scales: WeakKeyDictionary[Source, dict[Any, tuple[float, float]]] = WeakKeyDictionary()


class ViewKeywords(Keywords, total=False):
    """The keywords of every view: those of V2G-v0, and two fields of `ViewSpec`."""

    extras: Sequence[str] | None  # by default the groups whose option is on
    hedge: bool | float | None  # True takes the hours from the training episodes


class LearnBatch(Batch, HasView):
    """`Batch` with the actions, observations and rewards of V2GLearn-v0."""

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
        if keywords.get("action_units", "fraction") != "fraction":
            raise InputError("these actions are changes to a base policy; leave out action_units")
        reward = check_choice(keywords.get("reward", "shaped"), ("cost", "shaped"), "reward")
        source = source or open_source(**keywords)
        if extras is None:
            shape = source.shape
            options = shape.discrete, shape.grid, shape.costs, hedge
            extras = [group for group, on in zip(GROUPS, options, strict=True) if on]
        hours = _hedge_hours(source) if hedge is True else hedge or 0.0
        control = check_choice(control, ("site", "charger"), "control")
        self.view, self.against_twin = ViewSpec(control, levels, extras, hours), reward == "shaped"
        self.reward_scale = self.car_reward_scale = 1.0
        keywords = {"guard": True} | keywords | {"reward": "cost"}
        super().__init__(envs, source=source, threads=threads, **keywords)
        if self.against_twin and calibrate:
            self.reward_scale, self.car_reward_scale = _reward_scales(self)
            self.view_state.settings["reward_scale"] = self.reward_scale

    def spaces(self) -> tuple[Any, Any]:
        return LearnSpace(self.layout, self.view), self.view.action_space(self.layout.chargers)

    def _observation_size(self) -> int:
        return self.spaces()[0].shape[0]

    def _allocate(self) -> None:
        view, chargers = self.view, self.layout.chargers
        twin_slots, cells = self.slots if self.against_twin else 0, (self.envs, chargers)
        twin_bytes = self.envs * chargers * twin_slots * arrays.TWIN.itemsize
        check_state_size(twin_bytes, *cells, self.slots)
        super()._allocate()
        settings = np.zeros(1, arrays.SETTINGS)
        settings["by_charger"] = view.control == "charger"
        settings["car_size"] = len(view.car_values)
        settings["guard"], settings["shaped"] = self.layout.guard, self.against_twin
        settings["hedge_slots"] = np.ceil(view.hedge * 60 / self.layout.slot_minutes - 1e-9)
        settings["reward_scale"] = self.reward_scale
        self.view_state = arrays.ViewState(
            settings=settings,
            bases=np.zeros(cells, arrays.BASE_POLICY),
            accounts=np.zeros(cells, arrays.ACCOUNT),
            twin=np.zeros((self.envs, twin_slots, chargers), arrays.TWIN),
            hindsight=np.zeros((self.envs, arrays.HINDSIGHT_ROWS, self.slots + 1)),
            car_rewards=np.zeros(cells),
            twin_kwh=np.zeros(cells if self.own_costs else (0, 0)),
        )
        self._arrays, self._all = (self._arrays, tuple(self.view_state)), np.arange(self.envs)
        self._extras = np.array([EXTRA_VALUES.index(name) for name in view.car_values[CAR_SIZE:]])

    def _new_scratch(self) -> tuple[Any, ...]:
        chargers, slots = self.layout.chargers, self.slots
        outlook = tuple(private(slots + 1, float) for _ in arrays.Outlook._fields)
        return self._new_work(), tuple(new_claims(chargers, slots)), outlook

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        stored = renamed(attributes)["view_state"]
        super().__setstate__(renamed(attributes) | {"against_twin": stored.twin.size > 0})
        for own, kept in zip(self.view_state[1:], stored[1:], strict=True):  # all but the settings
            own[...] = kept

    def _start(self, part: int, envs: np.ndarray, fresh: bool, observation: np.ndarray) -> None:
        twin_kw, outcome = np.zeros((1, self.layout.chargers)), np.zeros((OUTCOME_ROWS, 1))
        no_step = 0, 0, (twin_kw, envs, fresh), twin_kw, twin_kw, outcome
        kernel.play(self._arrays, self._scratch[part], *no_step, observation)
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
        step = self._run(kernel.play, (action, _NO_ENVS, False), requested_kw, requested_kw)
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
    same: dict[str, Any] = {"control": view.control, "hedge": view.hedge, "guard": layout.guard}
    same["forecast_slots"] = layout.forecast_slots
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
