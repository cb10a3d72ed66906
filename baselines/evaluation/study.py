"""An environment, its numbered episodes, and the policies to run on them."""

import dataclasses
import logging
from collections.abc import Container, Iterator, Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from baselines.drivers import DriverBound
from baselines.evaluation.metrics import measure
from baselines.evaluation.play import Episode, timed
from baselines.evaluation.player import Player
from baselines.evaluation.table import training_notes
from baselines.evaluation.training import CONTROLS, VIEW_KEYWORDS, Declared
from baselines.optimum import solve
from baselines.policy import Wrap
from v2g_gym import InputError, Scenario
from v2g_gym.engine.keywords import has_splits
from v2g_gym.env import V2GEnv
from v2g_gym.errors import check_choice, check_integer, check_keys

log = logging.getLogger("v2g_gym")
OPTIMAL, UNCONTROLLED = "optimal", "uncontrolled"
SEED_STRIDE = 1_000_000  # so that two seeds share no episode
MAX_BATCH = 100  # episodes played at once
_BATCH_CELLS = 1_000_000  # and their chargers × slots
_NOT_OF_THE_SOURCE = ("forecast_slots", "action_units", "reward", "render_mode")
Record = dict[str, Any]
_relaxation = lru_cache(MAX_BATCH)(DriverBound.episode)  # all policies share it


class Run(NamedTuple):
    """One policy in one episode."""

    scenario: Scenario
    power_kw: np.ndarray  # (T, N), as applied
    requested_kw: np.ndarray
    record: Record  # its measures


class Study:
    """The arguments are those of `evaluate`. The two references always get the bare env."""

    def __init__(
        self,
        policies: Mapping[str, Any],
        seed: int,
        keywords: Mapping[str, Any],
        wrap: Wrap | Mapping[str, Wrap] | None = None,
        bound: bool = False,
    ) -> None:
        split = keywords.get("split") or ("test" if has_splits(keywords) else "all")
        bare = {**keywords, "split": split}
        asked = {key: bare.pop(key, None) for key in ("guard", *VIEW_KEYWORDS)}
        self.asked = {key: value for key, value in asked.items() if value is not None}
        check_choice(asked["control"] or "site", CONTROLS, "control")
        self.seed = check_integer(seed, "seed", 0)
        bare["violation_info"] = True
        self.env = V2GEnv(**{**bare, "render_mode": None})
        source, layout = self.env.batch.source, self.env.layout
        self.bound = DriverBound(source) if bound else None
        self.env.reset(seed=0)  # a first step compiles the kernel once, for all workers
        self.env.step(np.zeros(layout.chargers))

        self._shared = {key: bare[key] for key in _NOT_OF_THE_SOURCE if key in bare}
        self._shared |= {"source": source, "violation_info": True}
        self.players: dict[str, Player] = {}  # all but the optimum
        self.names: tuple[str, ...] = (OPTIMAL,)
        self.seeds: dict[str, list[str]] = {}  # of each policy that was given as a list
        wraps = wraps_by_name(wrap, policies)
        for name, given in policies.items():
            seeds = seeds_of(name, given, taken=policies)
            for seed_name, policy in seeds.items():
                self.add(seed_name, policy, wraps.get(name))
            if name not in seeds:
                self.seeds[name] = list(seeds)
        self.add(UNCONTROLLED, UNCONTROLLED)
        # Recorded days or listed scenarios each come once, before any comes again.
        self._days = np.arange(source.choices)
        if source.days:
            self._days = np.random.default_rng(self.seed).permutation(self._days)
        cells = layout.chargers * source.shape.slots
        self.batch_size = int(np.clip(_BATCH_CELLS // cells, 1, MAX_BATCH))
        self._scenarios: dict[Episode, Scenario] = {}

    def add(self, name: str, policy: Any, wrap: Wrap | None = None, try_it: bool = False) -> None:
        """Enter a policy, unless it does not fit. With `try_it`, it must also make a decision."""
        _check_name(name, policy)
        if not (isinstance(policy, str) and policy == OPTIMAL):
            asked = {} if name == UNCONTROLLED else self.asked
            player = Player(name, policy, self._shared, asked, wrap)
            if try_it:
                player.try_once()
            self.players[name] = player
        self.names += () if name in self.names else (name,)

    def warn(self) -> None:
        """Log what is doubtful about the policies' training, for callers that print no table."""
        for note in training_notes({name: each.played for name, each in self.players.items()}):
            log.warning("%s", note)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_scenarios": {}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"players": {}, "bound": None, "seeds": {}} | state)
        for name, old in vars(self).pop("entrants", {}).items():  # as version 0.1 stored them
            self._shared["violation_info"] = True
            self.add(name, old.given, old.wrap)

    def batched(self, name: str) -> bool:
        return name in self.players and self.players[name].batched

    def episode(self, number: int) -> Episode:
        day = int(self._days[number % len(self._days)]) if len(self._days) else None
        return Episode(self.seed * SEED_STRIDE + number, day)

    def scenario(self, episode: Episode) -> Scenario:
        if episode not in self._scenarios:
            if len(self._scenarios) >= self.batch_size:
                self._scenarios.clear()
            self.env.reset(seed=episode.seed, options={"day": episode.day})
            self._scenarios[episode] = self.env.scenario
        return self._scenarios[episode]

    def run(self, name: str, episode: int) -> Run:
        """One policy in the episode with this number."""
        return self.play(name, [self.episode(episode)])[0]

    def play(self, name: str, episodes: Sequence[Episode]) -> list[Run]:
        """Several episodes are played at once, and so need a `batched` policy."""
        if name not in self.players:
            return list(map(self._solve, episodes))
        runs: dict[Episode, Run] = {}
        # A policy's layout tells it one rho, and listed scenarios may each have their own.
        problems = [self.scenario(episode).problem for episode in episodes]
        for problem in dict.fromkeys(problems):
            alike = [e for e, own in zip(episodes, problems, strict=True) if own == problem]
            runs.update(zip(alike, self._play(self.players[name], alike), strict=True))
        return [runs[episode] for episode in episodes]

    def _play(self, player: Player, episodes: Sequence[Episode]) -> Iterator[Run]:
        played, seconds = player.play(episodes)
        for episode, infos in zip(episodes, played, strict=True):
            scenario = self.scenario(episode)
            by_slot = {key: np.array([info[key] for info in infos]) for key in infos[0]}
            terms = {t: sum(by_slot[t].tolist()) for t in scenario.terms}
            record = {
                "cost": sum(terms.values()),
                "terms": terms,
                "limit_excess_kw": float(by_slot["limit_excess_kw"].max()),
                "decision_ms": 1e3 * seconds / sum(map(len, played)),
                "solver_failures": player.failures,
            }
            power_kw, requested_kw = by_slot["power_kw"], by_slot["requested_kw"]
            if self.bound and not self.bound.reliable:
                relaxed = _relaxation(self.bound, episode.seed, episode.day)
                record["avoidable_regret"] = relaxed.regret(power_kw)
            record |= measure(scenario, power_kw, requested_kw, by_slot["violation_kw"])
            yield Run(scenario, power_kw, requested_kw, record | {"day": episode.day})

    def _solve(self, episode: Episode) -> Run:
        scenario = self.scenario(episode)
        best, seconds = timed(lambda: solve(scenario, progress=False))
        record = {
            "cost": best.cost,
            "terms": best.terms,
            "limit_excess_kw": 0.0,
            "decision_ms": 1e3 * seconds / scenario.slots,
            "solver_failures": 0,
            "lower_bound": best.lower_bound,
            "exact": best.exact,
        }
        record |= measure(scenario, best.power_kw, best.power_kw, np.zeros(scenario.slots))
        return Run(scenario, best.power_kw, best.power_kw, record | {"day": episode.day})


Task = tuple[range, tuple[str, ...]]  # numbers of episodes, and names of policies


def run_task(study: Study, task: Task) -> dict[str, list[Record]]:
    numbers, names = task
    episodes = [study.episode(number) for number in numbers]
    return {name: [run.record for run in study.play(name, episodes)] for name in names}


def seeds_of(name: str, given: Any, taken: Container[str]) -> dict[str, Any]:
    """The policies behind a name. The seeds in a list run as "name #1", "name #2" and so on."""
    _check_name(name, given)
    if isinstance(given, Declared) and isinstance(given.policy, list | tuple):
        given = [dataclasses.replace(given, policy=each) for each in given.policy]
    if not isinstance(given, list | tuple):
        return {name: given}
    if not given:
        raise InputError(f"policy {name!r} is an empty list; give a policy for each seed")
    seeds = {f"{name} #{number}": each for number, each in enumerate(given, 1)}
    if twice := next((each for each in seeds if each in taken), None):
        raise InputError(f"the name {twice!r} is taken by a seed of {name!r}; rename it")
    return seeds


def _check_name(name: str, policy: Any) -> None:
    if name in (OPTIMAL, UNCONTROLLED) and not (isinstance(policy, str) and policy == name):
        raise InputError(f"the name {name!r} is taken by a reference policy; rename yours")


def wraps_by_name(wrap: Any, policies: Mapping[str, Any]) -> Mapping[str, Wrap | None]:
    if isinstance(wrap, Mapping):
        check_keys(wrap, policies, "wrap")
    wraps = wrap if isinstance(wrap, Mapping) else dict.fromkeys(policies, wrap)
    if not all(each is None or callable(each) for each in wraps.values()):
        raise InputError("wrap must be a function from env to env, or such functions by policy")
    return wraps
