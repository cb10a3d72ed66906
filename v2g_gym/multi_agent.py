"""V2G-v0 as a PettingZoo parallel environment, with one agent for each charger."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Unpack

import gymnasium as gym
import numpy as np

from v2g_gym.engine.keywords import Keywords
from v2g_gym.env import V2GEnv
from v2g_gym.errors import check_choice, require_extra, suggest
from v2g_gym.model.layout import ObservationSpace
from v2g_gym.model.scenario import Scenario

require_extra("multi-agent", "pettingzoo")

from pettingzoo import ParallelEnv  # noqa: E402


def parallel_env(rewards: str = "team", **env_keywords: Unpack[Keywords]) -> "V2GParallelEnv":
    """V2G-v0 with an agent for each charger.

    Args:
        rewards: with "team" each agent gets the single-agent reward. With "charger" each gets its
            own part of it, and the parts sum to it.
        env_keywords: those of `gym.make("V2G-v0")`.
    """
    return V2GParallelEnv(rewards, **env_keywords)


class V2GParallelEnv(ParallelEnv):
    """Agents `charger_0`, ... all live for the whole episode; a vacant one's action is ignored.

    An agent observes its own car, the site, and the feeders it hangs on (innermost first), in
    the single env's encoding; `layout.decode` reads that. `state()` is the single env's
    observation. An action is `Box(-1, 1, (1,))`.

    Args:
        rewards, env_keywords: as for `parallel_env`.
    """

    metadata = {**V2GEnv.metadata, "name": "v2g_v0", "is_parallelizable": True}

    def __init__(self, rewards: str = "team", **env_keywords: Unpack[Keywords]) -> None:
        self.team = check_choice(rewards, ("team", "charger"), "rewards") == "team"
        self.env = env = V2GEnv(**env_keywords)
        self.render_mode, self.state_space, whole = (
            env.render_mode,
            env.observation_space,
            env.layout,
        )
        self.possible_agents = [f"charger_{n}" for n in range(whole.chargers)]
        self.agents: list[str] = []

        own_feeders: list[list[int]] = [[] for _ in range(whole.chargers)]
        for feeder in sorted(range(len(whole.feeders)), key=lambda f: len(whole.feeders[f])):
            for charger in whole.feeders[feeder]:
                own_feeders[charger].append(feeder)
        depth = max(map(len, own_feeders))
        # Index −1 picks the absent limits that `_observe` appends.
        self._feeders = np.array([own + [-1] * (depth - len(own)) for own in own_feeders], int)
        self.layout = dataclasses.replace(
            whole, chargers=1, site_chargers=whole.chargers, feeders=((0,),) * depth
        )
        high = env.batch.spaces()[1].high[0]
        self.observation_spaces = {a: ObservationSpace(self.layout) for a in self.possible_agents}
        self.action_spaces = {a: gym.spaces.Box(-high, high, (1,)) for a in self.possible_agents}
        self._state: np.ndarray | None = None

    def observation_space(self, agent: str) -> gym.spaces.Box:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> gym.spaces.Box:
        return self.action_spaces[agent]

    @property
    def scenario(self) -> Scenario:
        return self.env.scenario

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[dict[str, np.ndarray], dict[str, dict[str, Any]]]:
        # PettingZoo's own API test passes the placeholder {"options": 1}.
        options = {key: value for key, value in (options or {}).items() if key != "options"}
        observations = self._observe(self.env.reset(seed=seed, options=options)[0])
        self.layout.follow(self.env.layout.playing, self.env.layout.costs)
        self.agents = list(self.possible_agents)
        return observations, {agent: {} for agent in self.agents}

    def step(self, actions: Mapping[str, Any]) -> tuple[dict[str, Any], ...]:
        agents = self.possible_agents
        if not self.agents:
            raise gym.error.ResetNeeded("no episode is running; call reset() first")
        for agent in actions.keys() - self.action_spaces.keys():
            raise ValueError(f"there is no agent {agent!r}; {suggest(agent, agents[:30])}")
        for agent in agents:
            if agent not in actions or np.size(actions[agent]) != 1:
                raise ValueError(f"{agent} needs one number as its action, even when vacant")
        action = np.concatenate([np.ravel(actions[agent]) for agent in agents])
        state, reward, ended, _, info = self.env.step(action)
        requested_kw, power_kw = info.pop("requested_kw"), info.pop("power_kw")
        rewards = [reward] * len(agents)
        if not self.team:
            rewards = self.env.batch.charger_rewards(power_kw[None])[0].tolist()
        if ended:
            self.agents = []
        infos = {
            agent: {"requested_kw": requested, "power_kw": power, **info}
            for agent, requested, power in zip(agents, requested_kw, power_kw, strict=True)
        }
        flags = dict.fromkeys(agents, ended), dict.fromkeys(agents, False)
        return self._observe(state), dict(zip(agents, rewards, strict=True)), *flags, infos

    def _observe(self, state: np.ndarray) -> dict[str, np.ndarray]:
        self._state, whole = state, self.env.layout
        places, count = whole.slices, whole.chargers
        site = state[places["site"].start : places["feeders"].start]
        absent = np.repeat(np.array([-1, 1], np.float32), whole.feeder_slots)
        feeders = np.append(state[places["feeders"]], absent).reshape(-1, len(absent))
        parts = [
            state[places["chargers"]].reshape(count, -1),
            np.broadcast_to(site, (count, len(site))),
            feeders[self._feeders].reshape(count, -1),
        ]
        return dict(zip(self.possible_agents, np.concatenate(parts, axis=1), strict=True))

    def state(self) -> np.ndarray:
        if self._state is None:
            raise gym.error.ResetNeeded("there is no episode yet; call reset() first")
        return self._state.copy()

    def render(self) -> Any:
        return self.env.render()

    def close(self) -> None:
        self.env.close()
