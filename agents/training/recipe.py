"""What to train, on what, and for how long."""

import json
import shlex
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from v2g_gym import PROBLEMS, InputError
from v2g_gym.errors import check_choice, check_integer, check_keys, check_number
from v2g_gym.keywords import KEYWORDS

ALGORITHMS = ("bptt", "ppo", "sac", "td3")
DEFAULT_MINUTES = 5.0
_SET_BY_RECIPE = ("site", "scenario", "split", "problem", "chargers", "reward", "action_units")


@dataclass(frozen=True)
class Recipe:
    """The arguments of `v2g train` for one seed. Training ends when either budget is spent."""

    algo: str = "bptt"
    problem: str = "load_flattening"
    sites: tuple[str, ...] = ("residential",)
    chargers: tuple[int, ...] = ()
    network: str = "charger"  # or "mlp", SB3's own
    seed: int = 0
    steps: int | None = None
    minutes: float | None = None
    start: str | None = None  # weights to start from
    env_keywords: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        check_choice(self.algo, ALGORITHMS, "algo")
        check_choice(self.problem, PROBLEMS, "problem")
        check_choice(self.network, ("charger", "mlp"), "network")
        check_integer(self.seed, "seed", 0, 2**31)
        check_keys(self.env_keywords, sorted(set(KEYWORDS) - set(_SET_BY_RECIPE)), "--set")
        if self.steps is not None:
            check_integer(self.steps, "steps", 1)
        if self.minutes is not None:
            check_number(self.minutes, "minutes", 0, above=True)
        elif self.steps is None:
            object.__setattr__(self, "minutes", DEFAULT_MINUTES)
        if self.network == "mlp" and (self.algo == "bptt" or self.start):
            raise InputError("bptt and --start need the charger network; leave out --network mlp")
        if self.algo != "bptt" and len(self.sites) * max(1, len(self.chargers)) > 1:
            raise InputError(f"{self.algo} trains on one site of one size; give one, or use bptt")

    def progress(self, steps: int, seconds: float) -> float:
        """The spent share of the budget."""
        by_steps = steps / self.steps if self.steps else 0.0
        return min(1.0, max(by_steps, seconds / (60 * self.minutes) if self.minutes else 0.0))

    def command(self, budget: bool = True) -> str:
        options: list[tuple[str, Any]] = [("algo", self.algo), ("problem", self.problem)]
        options += [("site", site) for site in self.sites] + [
            ("chargers", n) for n in self.chargers
        ]
        options += [("set", f"{k}={json.dumps(v)}") for k, v in sorted(self.env_keywords.items())]
        options += [("network", "mlp" if self.network == "mlp" else None), ("start", self.start)]
        options += [("seed", self.seed)]
        if budget:
            options += [("steps", self.steps), ("minutes", self.minutes and f"{self.minutes:g}")]
        words = [word for name, v in options if v is not None for word in (f"--{name}", str(v))]
        return shlex.join(["v2g", "train", *words])
