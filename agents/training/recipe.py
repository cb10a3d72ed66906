"""What to train, on what, and for how long."""

import json
import os
import shlex
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from v2g_gym import InputError
from v2g_gym.engine.keywords import KEYWORDS, Scenarios, open_source
from v2g_gym.errors import check_choice, check_integer, check_keys, check_number
from v2g_gym.learn.spaces import MAX_LEVELS, ViewSpec
from v2g_gym.model.problem import ALL_PROBLEMS, PROBLEMS

ALGORITHMS = ("bptt", "forecast", "ppo", "sac", "td3", "dqn")
PLANNERS = ("planner", "survival")
VIEWS = ("car", "site", "charger")
VARIED = {"varied": False, "varied_unreliable": True}  # and whether all their drivers are so
DEFAULT_MINUTES, DEFAULT_LEVELS = 5.0, 9
_OUR_OWN = ("bptt", "forecast")  # the others are Stable-Baselines3's
_DEFAULT_SITES = ("residential",)
_SET_BY_RECIPE = (
    *("site", "scenario", "scenarios", "split", "problem", "chargers", "reward", "action_units"),
)


@dataclass(frozen=True)
class Recipe:
    """The arguments of `v2g train` for one seed. Training ends when either budget is spent.

    Args:
        algo: "bptt", "forecast", "ppo", "sac", "td3" or "dqn".
        problem: by default that of the `scenarios`, or else "load_flattening".
        sites: built-in names, site files, "varied" or "varied_unreliable".
        chargers: the sizes to train at; by default each site's own. Only "bptt" and "forecast"
            take several sites or sizes.
        network: "charger", "planner", "survival", or "mlp" for SB3's `MlpPolicy`. The default
            is "mlp" with a view, "planner" where only that suits, and otherwise "charger".
        seed: of the first weights and of the training episodes.
        steps: the budget in environment steps.
        minutes: the budget in time; 5 if neither is given.
        start: weights to start from, as for `load_policy`. They bring their own network, but
            "survival" may start from a planner's.
        env_keywords: other keywords of `gym.make("V2G-v0")`.
        scenarios: in place of sites, a list of scenarios or files, a folder, or a function.
        view: the learning view that "mlp" trains on: "car", "site" or "charger".
        levels: makes the view's action discrete, with so many values; 9 for "dqn".
        hedge: the view's keyword, for unreliable drivers; version 1 does without it.
        version, base: the view's keywords. Version 1 learns better; 0 is the default.

    Raises:
        InputError: an argument is invalid, or two do not go together.
    """

    algo: str = "bptt"
    problem: str = ""
    sites: tuple[str, ...] = _DEFAULT_SITES
    chargers: tuple[int, ...] = ()
    network: str = ""
    seed: int = 0
    steps: int | None = None
    minutes: float | None = None
    start: str | None = None
    env_keywords: Mapping[str, Any] = field(default_factory=dict)
    scenarios: Scenarios | None = None
    view: str | None = None
    levels: int | None = None
    hedge: bool = False
    version: int = 0
    base: str | None = None

    def __post_init__(self) -> None:
        def settle(name: str, default: Any) -> None:
            if getattr(self, name) in (None, ""):
                object.__setattr__(self, name, default)

        check_choice(self.algo, ALGORITHMS, "algo")
        check_integer(self.seed, "seed", 0, 2**31)
        check_keys(self.env_keywords, sorted(set(KEYWORDS) - set(_SET_BY_RECIPE)), "--set")
        if self.scenarios is not None and not self.problem:
            settle("problem", open_source(scenarios=self.scenarios).shape.problem.kind)
        settle("problem", "load_flattening")
        check_choice(self.problem, ALL_PROBLEMS, "problem")
        if self.algo == "dqn":
            settle("levels", DEFAULT_LEVELS)
        if self.levels is not None:
            check_integer(self.levels, "levels", 2, MAX_LEVELS)
        if self.levels or self.hedge or self.version or self.base:
            settle("view", "car")
        settle("network", "mlp" if self.view else self._usual_network())
        check_choice(self.network, ("charger", *PLANNERS, "mlp"), "network")
        if self.view is not None:
            check_choice(self.view, VIEWS, "view")
            ViewSpec(hedge=1.0 * self.hedge, version=self.version, base=self.base)
        if self.steps is not None:
            check_integer(self.steps, "steps", 1)
        else:
            settle("minutes", DEFAULT_MINUTES)
        if self.minutes is not None:
            check_number(self.minutes, "minutes", 0, above=True)
        self._check_together()

    @property
    def varied(self) -> bool:
        """Whether a random family is among the sites."""
        return any(site in VARIED for site in self.sites)

    def _usual_network(self) -> str:
        """The charger network is blind to the bill's peak, and suits only cars of some kW."""
        usual = self.problem in PROBLEMS and self.algo != "forecast" and not self.varied
        return "charger" if usual else "planner"

    def _check_together(self) -> None:
        algo, mlp, own = self.algo, self.network == "mlp", self.algo in _OUR_OWN
        several = self.varied or len(self.sites) * max(1, len(self.chargers)) > 1
        faults = {
            "a view is for --network mlp; leave out --view and its options": self.view and not mlp,
            f"{algo} needs the charger or planner network; use --algo ppo": own and mlp,
            "--start needs the charger or planner network; leave it out": self.start and mlp,
            "forecast trains the planner network; leave out --network": algo == "forecast"
            and self.network not in PLANNERS,
            f"{algo} trains on one site of one size; give one, or use bptt": several and not own,
            f"{algo} needs continuous actions; leave out --levels": self.levels
            and algo in ("sac", "td3"),
            "dqn takes one action a step; use --view car or site": algo == "dqn"
            and self.view == "charger",
            "both sites and scenarios are given; keep one": self.scenarios is not None
            and tuple(self.sites) != _DEFAULT_SITES,
            "varied sites draw their own settings; leave out --set, --rho and --priority": (
                self.varied and self.env_keywords
            ),
            "our networks keep their own floors; set guard only with --network mlp": not mlp
            and self.env_keywords.get("guard"),
            "no site is given; name one": not self.sites,
        }
        for fault, found in faults.items():
            if found:
                raise InputError(fault)

    def progress(self, steps: int, seconds: float) -> float:
        """The spent share of the budget."""
        by_steps = steps / self.steps if self.steps else 0.0
        return min(1.0, max(by_steps, seconds / (60 * self.minutes) if self.minutes else 0.0))

    def command(self, budget: bool = True) -> str:
        """The command line that does the same. Without its `budget`, it identifies the run."""
        options: list[tuple[str, Any]] = [("algo", self.algo), ("problem", self.problem)]
        if self.scenarios is None:
            options += [("site", site) for site in self.sites]
        else:
            options += [("scenario", name) for name in _names(self.scenarios)]
        options += [("chargers", size) for size in self.chargers]
        settings = sorted(self.env_keywords.items())
        options += [("set", f"{key}={_as_text(value)}") for key, value in settings]
        options += [("network", None if self.network == self._usual_network() else self.network)]
        options += [("view", self.view), ("levels", self.levels), ("start", self.start)]
        options += [("view-version", self.version or None), ("base", self.base)]
        options += [("seed", self.seed)]
        if budget:
            options += [("steps", self.steps), ("minutes", self.minutes and f"{self.minutes:g}")]
        words = [word for name, v in options if v is not None for word in (f"--{name}", str(v))]
        return shlex.join(["v2g", "train", *words, *["--hedge"] * self.hedge])


def _as_text(value: Any) -> str:
    """As TOML. Of a cost term that is its name or its table, and never code."""

    def plain(other: Any) -> Any:
        return getattr(other, "content", getattr(other, "tolist", other.__str__))()

    return json.dumps(value, default=plain, separators=(", ", " = "))


def _names(scenarios: Any) -> list[Any]:
    listed = scenarios if isinstance(scenarios, list | tuple) else [scenarios]
    return (
        list(listed) if all(isinstance(s, str | os.PathLike) for s in listed) else ["FROM_PYTHON"]
    )
