"""The gap of a network under training, on fixed episodes of the training split."""

from collections.abc import Callable
from typing import Any

import numpy as np

from baselines import solve
from baselines.policy import RulePolicy
from baselines.rules import uncontrolled
from v2g_gym.batch import Batch
from v2g_gym.kernel.state import REWARD

_STREAM = 2**40  # above every training seed, so the episodes are never trained on


class Validation:
    """`keywords` are those of the env. It has fewer episodes the larger they are."""

    def __init__(self, **keywords: Any) -> None:
        self.keywords = keywords
        probe = Batch(**keywords)
        episodes = int(np.clip(64 * 25 * 96 // (probe.layout.chargers * probe.slots), 4, 64))
        self.batch = batch = Batch(episodes, threads=1, **keywords)
        costs = self._costs(RulePolicy(batch.layout, uncontrolled))
        self.best = np.mean(
            [solve(batch.scenario(e), progress=False).cost for e in range(episodes)]
        )
        # What there is to gain in an episode; training measures its losses in this.
        self.room = max(float(costs.mean() - self.best), 1e-6)

    def gap(self, act: Callable[[np.ndarray], np.ndarray]) -> float:
        return float((self._costs(act).mean() - self.best) / self.room)

    def _costs(self, act: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        batch = self.batch
        observation, costs = batch.begin([_STREAM]), np.zeros(batch.envs)
        for _ in range(batch.slots):
            action = act(observation)
            step = batch.step(batch.read_action(action, action.shape))
            observation, costs = step.observation, costs - step.outcome[REWARD]
        return costs
