"""The gap of a network under training, on fixed episodes of the training split."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from baselines import solve
from baselines.rules import Rule, uncontrolled
from v2g_gym import Layout
from v2g_gym.engine.batch import Batch
from v2g_gym.kernel.state import REWARD
from v2g_gym.learn.batch import LearnBatch
from v2g_gym.sites.source import Shape

Act = Callable[[np.ndarray], np.ndarray]


def envs_for(most: int, shape: Shape, least: int = 2) -> int:
    """Batches shrink as episodes grow beyond the default of 25 chargers and 96 slots."""
    return int(np.clip(most * 25 * 96 // (shape.chargers * shape.slots), least, most))


class Validation:
    """`keywords` are those of the env. It has fewer than `most` episodes if they are large.

    With a `view`, that is with its keywords, a policy plays through that learning view.
    """

    def __init__(
        self,
        seed: Sequence[int],
        most: int = 64,
        view: dict[str, Any] | None = None,
        **keywords: Any,
    ) -> None:
        self.seed, source = seed, keywords["source"]
        episodes = min(envs_for(64, source.shape, least=4), most)
        if source.split is None and source.choices:
            episodes = min(episodes, source.choices)
        unguarded: dict[str, Any] = keywords | {"guard": False}
        self.batch = batch = Batch(episodes, threads=1, **unguarded)
        worst = play(batch, seed, by_rule(uncontrolled, batch.layout))
        scenarios = (batch.scenario(env) for env in range(episodes))
        self.best = np.array([solve(one, "structured", progress=False).cost for one in scenarios])
        # What there is to gain in an episode; training measures its losses in this.
        self.savings = worst - self.best
        self.saving = max(float(self.savings.mean()), 1e-6)
        if view is not None:
            posed: dict[str, Any] = view | keywords | {"reward": "cost"}
            self.batch = LearnBatch(episodes, threads=1, **posed)
        elif keywords.get("guard"):
            self.batch = Batch(episodes, threads=1, **keywords)

    def excess(self, act: Act) -> np.ndarray:
        """Each episode's cost above its optimum."""
        return play(self.batch, self.seed, act) - self.best


def begin(batch: Batch, seed: Sequence[int]) -> np.ndarray:
    """`Batch.begin`, but a list with a scenario for each environment is played whole."""
    if batch.source.split is not None or batch.source.choices != batch.envs:
        return batch.begin(seed)
    observation, generator = batch.new_observation(), np.random.default_rng(seed)
    for env in range(batch.envs):
        batch.reset(np.array([env]), [generator], observation, {"day": env})
    return observation


def play(batch: Batch, seed: Sequence[int], act: Act) -> np.ndarray:
    """J of each of the episodes of `seed`."""
    observation, costs = begin(batch, seed), np.zeros(batch.envs)
    for _ in range(batch.slots):
        action = act(observation)
        step = batch.step(batch.read_action(action, action.shape))
        observation, costs = step.observation, costs - step.outcome[REWARD]
    return costs


def by_rule(rule: Rule, layout: Layout) -> Act:
    """For a rule that treats each car alone, and so can take a whole batch at once."""

    def act(observation: np.ndarray) -> np.ndarray:
        view = layout.decode(observation)
        view = dataclasses.replace(view, slot_hours=view.slot_hours[:, None])
        return layout.action(view, rule(view, layout))

    return act
