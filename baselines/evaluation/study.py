"""An environment, its numbered episodes, and the policies to run on them."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from baselines.catalog import POLICIES, make_policy
from baselines.evaluation.metrics import schedule_metrics
from baselines.optimum import solve
from baselines.policy import Policy
from v2g_gym import InputError, Layout, Scenario
from v2g_gym.env import V2GEnv
from v2g_gym.errors import check_choice

OPTIMAL, UNCONTROLLED = "optimal", "uncontrolled"
SEED_STRIDE = 1_000_000  # so that two seeds share no episode
Record = dict[str, Any]


@dataclass(frozen=True)
class Run:
    """One policy in one episode."""

    scenario: Scenario
    power_kw: np.ndarray  # (T, N), as applied
    record: Record  # its measures


class Study:
    def __init__(self, env: V2GEnv, policies: Mapping[str, Any], seed: int) -> None:
        self.env, self.seed = env, seed
        for name in (OPTIMAL, UNCONTROLLED):
            if policies.get(name, name) != name:
                raise InputError(f"the name {name!r} is taken by a yardstick of the gap; rename it")
        given = {OPTIMAL: OPTIMAL, **policies, UNCONTROLLED: UNCONTROLLED}
        self.policies = {name: _prepare(name, policy, env) for name, policy in given.items()}
        # A recorded site's days each come once, in a seeded order, before any comes again.
        self._days = np.random.default_rng(seed).permutation(len(env.batch.source.days))
        # A first step may compile the kernel, which must not count as anyone's decision time.
        self.begin(0)
        env.step(np.zeros(env.layout.chargers))

    def day(self, episode: int) -> int | None:
        return int(self._days[episode % len(self._days)]) if len(self._days) else None

    def begin(self, episode: int) -> np.ndarray:
        seed = self.seed * SEED_STRIDE + episode
        return self.env.reset(seed=seed, options={"day": self.day(episode)})[0]

    def run(self, name: str, episode: int) -> Run:
        observation, policy = self.begin(episode), self.policies[name]
        scenario = self.env.scenario
        if isinstance(policy, str):
            power_kw, record = _solve(scenario)
        else:
            act = _controller(policy, self.seed * SEED_STRIDE + episode)
            power_kw, record = self._play(name, act, observation)
            record["solver_failures"] = policy.failures if isinstance(policy, Policy) else 0
        record |= schedule_metrics(scenario, power_kw)
        return Run(scenario, power_kw, record | {"day": self.day(episode)})

    def _play(
        self, name: str, act: Callable[[np.ndarray], Any], observation: np.ndarray
    ) -> tuple[np.ndarray, Record]:
        infos: list[dict[str, Any]] = []
        seconds, done = 0.0, False
        while not done:
            began = time.perf_counter()
            action = act(observation)
            seconds += time.perf_counter() - began
            try:
                observation, _, done, _, info = self.env.step(action)
            except ValueError as error:
                raise InputError(f"policy {name!r}, slot {len(infos)}: {error}") from None
            infos.append(info)
        terms = {term: sum(info[term] for info in infos) for term in self.env.layout.problem.terms}
        return np.array([info["power_kw"] for info in infos]), {
            "cost": sum(terms.values()),
            "terms": terms,
            "limit_excess_kw": max(info["limit_excess_kw"] for info in infos),
            "decision_ms": 1e3 * seconds / len(infos),
        }


def run_episode(study: Study, task: tuple[int, Sequence[str]]) -> dict[str, Record]:
    episode, names = task
    return {name: study.run(name, episode).record for name in names}


def _solve(scenario: Scenario) -> tuple[np.ndarray, Record]:
    began = time.perf_counter()
    best = solve(scenario, progress=False)
    return best.power_kw, {
        "cost": best.cost,
        "terms": best.terms,
        "limit_excess_kw": 0.0,
        "decision_ms": 1e3 * (time.perf_counter() - began) / scenario.slots,
        "solver_failures": 0,
        "lower_bound": best.lower_bound,
        "exact": best.exact,
    }


def _prepare(name: str, policy: Any, env: V2GEnv) -> Any:
    """The policy as it will run, or a clear error if it cannot."""
    if isinstance(policy, str):
        if policy != "agent":
            check_choice(policy, (OPTIMAL, *POLICIES), "policy")
        return policy if policy == OPTIMAL else make_policy(policy, env)
    if hasattr(policy, "for_env"):
        policy = policy.for_env(env)
    if not (hasattr(policy, "predict") or callable(policy)):
        raise InputError(f"policy {name!r} must be a function, a baseline's name or have predict")
    check_fit(name, policy, env.layout)
    return policy


def check_fit(name: str, policy: Any, layout: Layout) -> None:
    """Refuse a policy whose own spaces or layout show that it was made for another env."""
    space = getattr(policy, "observation_space", None)
    own = policy.layout if isinstance(policy, Policy) else getattr(space, "layout", None)
    for field in ("chargers", "forecast_slots", "action_units", "battery", "export", "feeders"):
        if own is not None and (made := getattr(own, field)) != (here := getattr(layout, field)):
            raise InputError(
                f"policy {name!r} was made for an env with {field}={made}, but this one has "
                f"{field}={here}; evaluate it with the settings it was made with"
            )
    for kind, size in (("observation_space", layout.size), ("action_space", layout.chargers)):
        if (made := getattr(getattr(policy, kind, None), "shape", None)) not in (None, (size,)):
            raise InputError(
                f"policy {name!r} has an {kind} of shape {made}, but this env's is {(size,)}; "
                "evaluate it on the env it was trained on"
            )


def _controller(policy: Any, seed: int) -> Callable[[np.ndarray], Any]:
    """A function from observation to action, for one episode."""
    if isinstance(policy, Policy):
        policy.reset(seed)
        return policy
    if hasattr(policy, "reset"):
        policy.reset()
    if not hasattr(policy, "predict"):
        return policy
    state = None

    def act(observation: np.ndarray) -> Any:
        nonlocal state  # of a recurrent model
        memory: dict[str, Any] = {} if state is None else {"state": state}
        action, state = policy.predict(observation, deterministic=True, **memory)
        return action

    return act
