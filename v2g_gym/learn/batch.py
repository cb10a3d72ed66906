"""A batch of environments, seen through a learning view."""

from typing import Any, Unpack
from weakref import WeakKeyDictionary

import numpy as np

from v2g_gym.engine.batch import Batch, Step, check_finite
from v2g_gym.engine.keywords import Keywords
from v2g_gym.errors import InputError, check_choice
from v2g_gym.kernel.guard import new_claims
from v2g_gym.kernel.state import OUTCOME_ROWS, REWARD, new_scratch
from v2g_gym.kernel.step import count_beyond
from v2g_gym.learn import step as kernel
from v2g_gym.learn.plan import PLAN, new_outlook
from v2g_gym.learn.posing import LearnSpace, Posing
from v2g_gym.learn.reward import ACCOUNT, HINDSIGHT_ROWS, REHEARSED
from v2g_gym.limits import check_state_size
from v2g_gym.sites.source import Source

_TRIAL_EPISODES, _TRIAL_ACTION = 8, 0.5
_scales: WeakKeyDictionary[Source, dict[Any, tuple[float, float]]] = WeakKeyDictionary()


class LearnBatch(Batch):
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
        **keywords: Unpack[Keywords],
    ) -> None:
        self.posing = Posing(check_choice(control, ("site", "charger"), "control"), levels)
        if keywords.get("action_units") not in (None, "fraction"):
            raise InputError("these actions are changes to a plan; leave out action_units")
        reward = check_choice(keywords.get("reward") or "shaped", ("cost", "shaped"), "reward")
        keywords["reward"] = "cost"
        if keywords.get("guard") is None:
            keywords["guard"] = True
        self.settings = settings = np.zeros(1, kernel.SETTINGS)
        settings["by_charger"], settings["shaped"] = control == "charger", reward == "shaped"
        super().__init__(envs, source=source, threads=threads, **keywords)
        self.reward_scale = self.car_reward_scale = 1.0
        if reward == "shaped" and calibrate:
            self.reward_scale, self.car_reward_scale = _reward_scales(self)
        settings["guard"], settings["reward_scale"] = self.layout.guard, self.reward_scale

    def spaces(self) -> tuple[Any, Any]:
        return LearnSpace(self.layout, self.posing), self.posing.action_space(self.layout.chargers)

    def _observation_size(self) -> int:
        return self.spaces()[0].shape[0]

    def _allocate(self) -> None:
        rehearsed_slots = self.slots if self.settings["shaped"][0] else 0
        size_bytes = self.envs * self.layout.chargers * rehearsed_slots * REHEARSED.itemsize
        check_state_size(size_bytes, self.envs, self.layout.chargers, self.slots)
        super()._allocate()
        chargers = self.envs, self.layout.chargers
        self.lesson = kernel.Lesson(
            settings=self.settings,
            plans=np.zeros(chargers, PLAN),
            accounts=np.zeros(chargers, ACCOUNT),
            rehearsed=np.zeros((self.envs, rehearsed_slots, self.layout.chargers), REHEARSED),
            hindsight=np.zeros((self.envs, HINDSIGHT_ROWS, self.slots + 1)),
            car_rewards=np.zeros(chargers),
        )
        self._arrays = self._arrays, tuple(self.lesson)

    def _new_scratch(self) -> tuple[Any, ...]:
        chargers, slots = self.layout.chargers, self.slots
        return tuple(
            map(tuple, (new_scratch(chargers), new_claims(chargers, slots), new_outlook(slots)))
        )

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        super().__setstate__(attributes | {"settings": np.array(attributes["settings"])})
        for own, stored in zip(self.lesson, attributes["lesson"], strict=True):
            own[...] = stored

    def _start(self, part: int, envs: np.ndarray, fresh: bool, observation: np.ndarray) -> None:
        work = np.zeros(self.layout.chargers), np.zeros((OUTCOME_ROWS, 1))
        kernel.start(self._arrays, self._scratch[part], envs, fresh, *work, observation)

    def resume(self, envs: np.ndarray, observation: np.ndarray) -> None:
        """Let paused environments go on, and observe them."""
        self.state.episodes["paused"][envs] = False
        self._start(0, envs, False, observation)

    def read_action(self, action: Any, shape: tuple[int, ...]) -> np.ndarray:
        return self.posing.read(action, shape).reshape(self.envs, -1)

    def step(self, action: np.ndarray) -> Step:
        if count_beyond(action, 1e300):
            check_finite(action)
        requested_kw = np.zeros((self.envs, self.layout.chargers))
        return self._run(kernel.advance, action, requested_kw, requested_kw)


def _reward_scales(batch: LearnBatch) -> tuple[float, float]:
    """The factors that make the rewards of the site and of a car about 1 in size.

    They come from a few fixed episodes with random actions, so they suit any site and any units.
    """
    known, layout = _scales.setdefault(batch.source, {}), batch.layout
    key = batch.posing.control, layout.guard, layout.forecast_slots
    if key not in known:
        trial = LearnBatch(
            _TRIAL_EPISODES,
            control=batch.posing.control,
            source=batch.source,
            threads=1,
            calibrate=False,
            guard=layout.guard,
            forecast_slots=layout.forecast_slots,
        )
        trial.begin([0, 0, 1])
        rng, sizes, counts = np.random.default_rng(0), np.zeros(2), np.zeros(2)
        shape = trial.envs, trial.posing.width(layout.chargers)
        for _ in range(min(trial.slots, max(1, round(7 * 24 * 60 / layout.slot_minutes)))):
            plugged = trial.state.occupant >= 0
            rewards = trial.step(rng.normal(0, _TRIAL_ACTION, shape)).outcome[REWARD]
            sizes += np.abs(rewards).sum(), np.abs(trial.lesson.car_rewards[plugged]).sum()
            counts += plugged.any(axis=1).sum(), plugged.sum()
        site, car = (
            float(f"{n / size:.2g}") if size > 1e-30 else 1.0
            for n, size in zip(counts, sizes, strict=True)
        )
        known[key] = site, car
    return known[key]
