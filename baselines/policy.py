"""The narrow interface between a controller and the world: observations in, actions out."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from baselines.rules import Rule
from v2g_gym import Layout, View


class Policy(ABC):
    """A controller written in physical units. Call it, or use SB3's `predict`."""

    failures = 0  # decisions since `reset` on which it had to fall back to a safe action

    def __init__(self, layout: Layout) -> None:
        self.layout = layout

    @abstractmethod
    def power_kw(self, view: View) -> np.ndarray:
        """The power to request from each charger, given one decoded observation."""

    def reset(self, seed: int | None = None) -> None:
        """Forget the episode. `evaluate` calls this before each one."""
        self.failures = 0

    def __call__(self, observation: np.ndarray) -> np.ndarray:
        if np.ndim(observation) == 2:
            return np.array([self(row) for row in observation])
        view = self.layout.decode(observation)
        return self.layout.action(view, self.power_kw(view))

    def predict(
        self,
        observation: np.ndarray,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[np.ndarray, None]:
        return self(observation), None


class RulePolicy(Policy):
    def __init__(self, layout: Layout, rule: Rule) -> None:
        super().__init__(layout)
        self.rule = rule

    def power_kw(self, view: View) -> np.ndarray:
        return self.rule(view, self.layout)


class RandomPolicy(Policy):
    """Requests drawn evenly between full discharge and full charge."""

    def __init__(self, layout: Layout, seed: int | None = 0) -> None:
        super().__init__(layout)
        self.reset(seed)

    def reset(self, seed: int | None = None) -> None:
        self._rng = np.random.default_rng(None if seed is None else [seed, 1])

    def power_kw(self, view: View) -> np.ndarray:
        return self._rng.uniform(-1, 1, self.layout.chargers) * view.full_power_kw
