"""The interface of a policy: it takes observations and returns actions."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from baselines.rules import Rule
from v2g_gym import Layout, View


class Policy(ABC):
    """A controller written in physical units: subclass it and write `power_kw`.

    Call it with an observation to get the action, or use it as Stable-Baselines3's `predict`.

    Args:
        layout: the env's, from `env.unwrapped.layout`. It decodes observations, and
            `layout.playing` is the problem of the episode in play.
    """

    batched = False  # whether it keeps nothing between calls, so that episodes can share it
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
        """The action for an observation, or for each row of a batch of them."""
        view = self.layout.decode(observation)
        if np.ndim(observation) != 2:
            return self.layout.action(view, self.power_kw(view))
        fields = vars(view).items()
        views = (View(**{name: rows[k] for name, rows in fields}) for k in range(len(observation)))
        return self.layout.action(view, np.array([self.power_kw(one) for one in views]))

    def predict(
        self,
        observation: np.ndarray,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[np.ndarray, None]:
        """The action and no state, as a Stable-Baselines3 model gives them."""
        return self(observation), None


class Predictor(Protocol):
    """Anything with Stable-Baselines3's `predict`, which returns an action and a state."""

    def predict(self, observation: Any, /, *, deterministic: bool) -> tuple[Any, Any]: ...


class LoadedAgent(Protocol):
    """What `agents.load_policy` returns: trained weights that are not yet tied to an env."""

    def for_env(self, env: Any) -> Predictor: ...


# The name of a baseline, a function from observation to action, a model, or a `Policy` class.
OnePolicy = str | Callable[[np.ndarray], ArrayLike] | Predictor | LoadedAgent | type[Policy]
# What `evaluate` and `plan` take as a policy. A mapping has one for each agent of `parallel_env`.
PolicyLike = OnePolicy | Mapping[str, OnePolicy]
# It adds wrappers to a Gymnasium or PettingZoo env, and may return a `VecEnv` of that one env.
Wrap = Callable[[Any], Any]


class RulePolicy(Policy):
    """A function from a view and the layout to kW, such as one of `RULES`, as a policy."""

    batched = True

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
