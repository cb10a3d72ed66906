"""The tasks of the benchmark's suites. A change to any of their episodes needs a new suite."""

from collections.abc import Sequence
from itertools import product
from typing import Any, NamedTuple

from v2g_gym import InputError
from v2g_gym.errors import check_choice, check_integer

VERSION = 1  # the default suite
OPTIMUM, LOWER_BOUND, DRIVER_BOUND = "optimum", "lower bound", "driver bound"
FLATTENING, FRIENDLY, BILL = "load_flattening", "user_friendly", "bill"


class Task(NamedTuple):
    """The first `episodes` test episodes that `evaluate` gives with seed 0 and these keywords."""

    episodes: int
    keywords: dict[str, Any]
    yardstick: str = OPTIMUM  # what a policy's cost is measured from


def _setting(
    name: str, episodes: dict[str, int], yardstick: str = OPTIMUM, **keywords: Any
) -> dict[str, Task]:
    keywords = {"site": name, **keywords}
    return {
        f"{name}/{problem}": Task(count, keywords | {"problem": problem}, yardstick)
        for problem, count in episodes.items()
    }


def _cable() -> list[dict[str, Any]]:
    """±20 V at every fifth of 25 chargers along a 400 V cable, by linearised DistFlow.

    The chargers are 10 mΩ apart, and the base load hangs beside the first.
    """
    volts_per_kw, limits = 10 / 400, []
    for place, (side, sign) in product(range(5, 26, 5), (("low", 1), ("high", -1))):
        weights = [sign * volts_per_kw * min(place, other) for other in range(1, 26)]
        limit = {"name": f"{side} voltage at {place}", "weights": weights, "max": 20}
        limits.append(limit | {"base_load_weight": weights[0]})
    return limits


_TIGHT: dict[str, Any] = {"min_power_kw": -30, "max_power_kw": 30}
TASKS = {
    **_setting("residential", {FLATTENING: 100, FRIENDLY: 100, BILL: 40}),
    **_setting("workplace", {FLATTENING: 100, FRIENDLY: 100, BILL: 40}),
    **_setting("home", {FLATTENING: 40, FRIENDLY: 40, BILL: 40}),
    **_setting("public", {FLATTENING: 40, FRIENDLY: 40, BILL: 40}),
    **_setting("depot", {FLATTENING: 40, FRIENDLY: 40, BILL: 40}),
    **_setting("peak_tariff", {BILL: 40}, site="workplace", demand_charge=0.5),
    **_setting("tight", {FLATTENING: 40, FRIENDLY: 40}, site="workplace", **_TIGHT),
    **_setting("residential_week", {FLATTENING: 10}, site="residential", slots=7 * 96),
    **_setting("workplace_week", {FLATTENING: 10}, site="workplace", slots=7 * 96),
    **_setting("realistic", {FLATTENING: 40, FRIENDLY: 40, BILL: 40}),
}
_DRIVERS: dict[str, Any] = {"site": "workplace", "stated_departure": True}
_AMPERES: dict[str, Any] = {"phases": 3, "min_current_a": 6, "current_step_a": 1}
SUITES = {
    1: TASKS,
    2: {
        **_setting("drivers", {FLATTENING: 80}, DRIVER_BOUND, **_DRIVERS),
        **_setting("tight_drivers", {FRIENDLY: 80}, DRIVER_BOUND, **_DRIVERS, **_TIGHT),
        **_setting("realistic", {FLATTENING: 80, FRIENDLY: 80}, DRIVER_BOUND),
        **_setting("amperes", {FLATTENING: 40}, LOWER_BOUND, site="workplace", **_AMPERES),
        **_setting("phases", {FLATTENING: 150}, site="workplace", max_phase_current_a=80),
        **_setting("voltage", {FLATTENING: 120}, site="workplace", grid=_cable()),
        **_setting("demand_charge", {BILL: 300}, site="public"),
        **_setting("ageing", {BILL: 30}, site="depot", costs=["ageing"]),
    },
}


def select(words: Sequence[str] | str | None, suite: int = VERSION) -> dict[str, Task]:
    """The tasks that `words` name: in full, or by the part before or after the slash."""
    tasks = SUITES[check_integer(suite, "suite", 1, len(SUITES))]
    if words is None:
        return tasks
    words = [words] if isinstance(words, str) else list(words)
    if not words:
        raise InputError("tasks is empty; name one, or leave it out for all")
    aliases = {name: (name, *name.split("/")) for name in tasks}
    known = dict.fromkeys(alias for each in aliases.values() for alias in each)
    for word in words:
        check_choice(word, known, f"task of suite {suite}")
    return {name: task for name, task in tasks.items() if set(words) & set(aliases[name])}
