"""V2G-v0 as a PettingZoo parallel environment, with one agent for each charger."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np

from v2g_gym.env import V2GEnv
from v2g_gym.errors import InputError, check_choice, require_extra, suggest
from v2g_gym.learn import LearnSpace, V2GLearnEnv
from v2g_gym.model.layout import Layout, ObservationSpace
from v2g_gym.model.scenario import Scenario
from v2g_gym.model.traces import TracedBox

require_extra("multi-agent", "pettingzoo")

from pettingzoo import ParallelEnv  # noqa: E402


class V2GParallelEnv(ParallelEnv):
    """Agents `charger_0`, ... all live for the whole episode; a vacant one's action is ignored.

    Without a view, an agent observes its row of `by_agent`, which `layout.decode` reads, and an
    action is `Box(-1, 1, (1,))`. `state()` is the observation of `env`, the single-agent env.

    Args:
        rewards: with "team", the default, each agent gets the single-agent reward. With "charger"
            each gets its own part of it, and the parts sum to it. The per-car view has "team"
            and its own default, "difference": what the agent's choice saved the site.
        view: "car" gives each agent the observation, action and guard of the per-car view.
        env_keywords: those of `gym.make("V2G-v0")`, or with the view those of `CarVectorEnv`.
    """

    metadata = {**V2GEnv.metadata, "name": "v2g_v0", "is_parallelizable": True}

    def __init__(
        self, rewards: str | None = None, *, view: str | None = None, **env_keywords: Any
    ) -> None:
        self.per_car = view is not None and check_choice(view, ("car",), "view") == "car"
        choices = ("difference", "team") if self.per_car else ("team", "charger")
        self.team = check_choice(rewards or choices[0], choices, "rewards") == "team"
        if self.per_car and not self.team and env_keywords.get("reward") == "cost":
            raise InputError('reward="cost" is that of the whole site; add rewards="team"')
        make: Any = functools.partial(V2GLearnEnv, control="charger") if self.per_car else V2GEnv
        self.env = env = make(**env_keywords)
        self.render_mode, self.state_space = env.render_mode, env.observation_space
        self.layout = env.layout if self.per_car else agent_layout(env.layout)
        self.possible_agents = [f"charger_{n}" for n in range(env.layout.chargers)]
        self.agents: list[str] = []
        self.observation_spaces, self.action_spaces = {}, {}
        for agent in self.possible_agents:
            self.observation_spaces[agent], self.action_spaces[agent] = self._new_spaces()
        self._state: np.ndarray | None = None

    def _new_spaces(self) -> tuple[Any, Any]:
        if not self.per_car:
            high = self.env.action_space.high[0]
            return ObservationSpace(self.layout), TracedBox(-high, high, (1,))
        view = dataclasses.replace(self.env.batch.view, control="car")
        space = LearnSpace(self.layout, view)
        space.multi_agent = True
        return space, view.action_space(1)

    def observation_space(self, agent: str) -> gym.spaces.Box:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> gym.Space:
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
            batch = self.env.batch
            parts = batch.car_rewards() if self.per_car else batch.charger_rewards(power_kw[None])
            rewards = parts[0].tolist()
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
        if self.per_car:
            rows = self.env.batch.view.by_car(state, whole.chargers)
        else:
            rows = by_agent(whole, state)
        return dict(zip(self.possible_agents, rows, strict=True))

    def state(self) -> np.ndarray:
        if self._state is None:
            raise gym.error.ResetNeeded("there is no episode yet; call reset() first")
        return self._state.copy()

    def render(self) -> Any:
        return self.env.render()

    def close(self) -> None:
        self.env.close()


parallel_env = V2GParallelEnv  # PettingZoo's name for what makes an env


def agent_layout(layout: Layout) -> Layout:
    """The layout of an agent's observation. A grid limit keeps the weights of all chargers.

    Args:
        layout: that of V2G-v0.
    """
    feeders = ((0,),) * _own_feeders(layout.feeders, layout.chargers).shape[1]
    return dataclasses.replace(layout, chargers=1, site_chargers=layout.chargers, feeders=feeders)


def by_agent(layout: Layout, observation: np.ndarray) -> np.ndarray:
    """A row for each agent: its car, the site, its feeders (innermost first), and the grid.

    Args:
        layout, observation: V2G-v0's; one observation or a batch.
    """
    place, rows = layout.slices["feeders"], (*observation.shape[:-1], layout.chargers)
    edges = layout.slices["site"].start, place.start, place.stop
    cars, site, feeders, grid = np.split(observation, edges, axis=-1)
    site, grid = (part[..., None, :].repeat(layout.chargers, axis=-2) for part in (site, grid))
    feeders = feeders.reshape(*rows[:-1], len(layout.feeders), 2 * layout.feeder_slots)
    no_limits = np.repeat(np.array([-1, 1], np.float32), layout.feeder_slots)
    feeders = np.insert(feeders, len(layout.feeders), no_limits, axis=-2)
    own = feeders[..., _own_feeders(layout.feeders, layout.chargers), :]
    return np.concatenate([cars.reshape(*rows, -1), site, own.reshape(*rows, -1), grid], axis=-1)


@functools.lru_cache(maxsize=8)
def _own_feeders(feeders: tuple[tuple[int, ...], ...], chargers: int) -> np.ndarray:
    """(N, depth): the feeders that each charger hangs on, padded with −1."""
    paths: list[list[int]] = [[] for _ in range(chargers)]
    for feeder in sorted(range(len(feeders)), key=lambda f: len(feeders[f])):
        for charger in feeders[feeder]:
            paths[charger].append(feeder)
    depth = max(map(len, paths))
    return np.array([path + [-1] * (depth - len(path)) for path in paths], int)
