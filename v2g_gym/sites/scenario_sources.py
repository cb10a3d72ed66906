"""`scenarios=`: episodes from a list, a folder or a function."""

import dataclasses
import itertools
import logging
import os
import pickle
import re
import threading
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from v2g_gym.errors import InputError, check_integer, shown, suggest
from v2g_gym.kernel import state as st
from v2g_gym.model.feeder import feeder_limits_kw
from v2g_gym.model.scenario import Scenario
from v2g_gym.sites.cautions import REPEATING
from v2g_gym.sites.overrides import Overrides
from v2g_gym.sites.source import (
    SPLITS,
    FixedSource,
    Shape,
    Source,
    as_scenario,
    content_digest,
    set_limits,
    set_objective,
)

MAX_LISTED = 100_000
_Made = TypeVar("_Made")
_SAMPLES = 16  # scenarios that a function gives before the first episode, to size the spaces
_SAMPLE_STREAM = len(SPLITS)
_ONE_CALL_AT_A_TIME = threading.RLock()  # a vector env resets in several threads


class ListedSource(Source):
    """One of the listed scenarios in each episode. A list has no splits."""

    def __init__(self, given: Any, overrides: Overrides) -> None:
        items = _listed(given)
        paths = [Path(item) if isinstance(item, str | os.PathLike) else None for item in items]
        self._names = [path.name if path else f"scenarios[{i}]" for i, path in enumerate(paths)]
        self.files = (*(path.resolve() for path in paths if path), *overrides.files)
        self.name = f"{len(items):,} scenario{'s' * (len(items) > 1)}"
        scenarios = [
            _named(name, as_scenario, item, overrides.costs)
            for name, item in zip(self._names, items, strict=True)
        ]
        chargers = overrides.chargers or max(scenario.chargers for scenario in scenarios)
        self._each = [
            _named(name, overrides.source, scenario, chargers)
            for name, scenario in zip(self._names, scenarios, strict=True)
        ]
        self.shape = _common_shape([one.shape for one in self._each], self._names)
        overrides.warn(self._each[0])

    @property
    def choices(self) -> int:
        return len(self._each)

    @property
    def digest(self) -> str:
        return content_digest([one.digest for one in self._each])

    def training(self) -> Source:
        return self

    def day_number(self, day: Any) -> int:
        """`day` is a position in the list, or a file's name."""
        if not isinstance(day, str):
            return check_integer(day, "day", 0, self.choices - 1)
        for number, name in enumerate(self._names):
            if day in (name, name.removesuffix(".json")):
                return number
        hint = suggest(day, self._names)
        hint = hint if hint.endswith("?") else f"give a number from 0 to {self.choices - 1}"
        raise InputError(f"no listed scenario is called {day!r}; {hint}")

    def draw(self, state: st.State, envs: np.ndarray, keys: np.ndarray, day: int | None) -> None:
        numbers = keys % np.uint64(self.choices) if day is None else np.full(len(envs), day)
        state.episodes["day"][envs] = numbers
        for number in set(numbers.tolist()):
            same = numbers == number
            _write(self._each[number], self.shape, state, envs[same], keys[same])

    def scenario(self, state: st.State, env: int) -> Scenario:
        return self._each[state.episodes["day"][env]].fixed


class FunctionSource(Source):
    """What a function makes of each episode's generator. The splits are separate streams."""

    def __init__(
        self, function: Callable[[np.random.Generator], Any], split: str, overrides: Overrides
    ) -> None:
        self._function, self.split, self._overrides = function, split, overrides
        self.name, self.files = getattr(function, "__name__", "a function"), overrides.files
        samples = [self._call(_SAMPLE_STREAM, key) for key in range(_SAMPLES)]
        if self._call(_SAMPLE_STREAM, 0) != samples[0]:
            raise self._not_repeatable()
        self._chargers = overrides.chargers or max(sample.chargers for sample in samples)
        each = [self._prepare(sample) for sample in samples]
        names = [f"draw {number} of {self.name}" for number in range(_SAMPLES)]
        shape = _common_shape([one.shape for one in each], names)
        # Room for far more sessions than the samples had, but not for more than can ever fit.
        room = min(
            shape.chargers * shape.slots, max(8 * shape.max_sessions, 8 * shape.chargers, 512)
        )
        self.shape = dataclasses.replace(shape, max_sessions=room)
        self._digest = content_digest([one.digest for one in each])
        overrides.warn(each[0])
        if all(sample == samples[0] for sample in samples):
            logging.getLogger("v2g_gym").warning("%s draws nothing, so %s", self.name, REPEATING)

    def __getstate__(self) -> dict[str, Any]:
        """With cloudpickle, so that a lambda reaches any other process."""
        import cloudpickle

        return vars(self) | {"_function": cloudpickle.dumps(self._function)}

    def __setstate__(self, stored: dict[str, Any]) -> None:
        vars(self).update(stored)
        if isinstance(self._function, bytes):
            self._function = pickle.loads(self._function)

    def __deepcopy__(self, memo: dict[int, Any]) -> "FunctionSource":
        return self

    @property
    def digest(self) -> str:
        return self._digest

    def training(self) -> Source:
        if self.split == "train":
            return self
        return FunctionSource(self._function, "train", self._overrides)

    def _call(self, stream: int, key: int) -> Scenario:
        with _ONE_CALL_AT_A_TIME:
            made = self._function(np.random.default_rng([stream, key]))
        return _named(f"what {self.name} returns", as_scenario, made, self._overrides.costs)

    def _prepare(self, scenario: Scenario) -> FixedSource:
        name = f"a scenario of {self.name}"
        return _named(name, self._overrides.source, scenario, self._chargers)

    def _episode(self, key: int) -> FixedSource:
        one = self._prepare(self._call(SPLITS.index(self.split), key))
        new, usual = one.shape, self.shape
        both = _common_shape([usual, new], [f"the first draws of {self.name}", "a later one"])
        surprises = {
            "losses or taper": new.battery and not usual.battery,
            "a minimum current or steps": new.discrete and not usual.discrete,
            "other limits on its feeders": both.feeders_vary and not usual.feeders_vary,
            "other limits on its grid": both.grid_varies and not usual.grid_varies,
            "an export price": new.export and not usual.export,
            "a forecast error": new.forecast_error and not usual.forecast_error,
            f"over {usual.max_sessions:,} sessions": new.max_sessions > usual.max_sessions,
        }
        for surprise, found in surprises.items():
            if found:
                raise InputError(
                    f"{self.name} gave a scenario with {surprise}, for which its first {_SAMPLES} "
                    "left no room in the env; make it commoner, or give a list of scenarios"
                )
        return one

    def _not_repeatable(self) -> InputError:
        return InputError(
            f"{self.name} gave two different scenarios for equal generators, so policies could not "
            "meet the same episodes; draw only from the generator it is given"
        )

    def draw(self, state: st.State, envs: np.ndarray, keys: np.ndarray, day: int | None) -> None:
        for k, key in enumerate((keys >> 1).tolist()):
            _write(self._episode(key), self.shape, state, envs[k : k + 1], keys[k : k + 1])
            state.episodes["day"][envs[k]] = key  # from which `scenario` makes it again

    def scenario(self, state: st.State, env: int) -> Scenario:
        episode = state.episodes[env]
        scenario = self._episode(int(episode["day"])).fixed
        playing = np.sort(state.sessions[env, : episode["sessions"]], order=["arrival", "charger"])
        if not (
            np.array_equal(np.sort(scenario.rows, order=["arrival", "charger"]), playing)
            and np.array_equal(scenario.price, state.series[env, st.PRICE])
            and np.array_equal(scenario.base_load_kw, state.series[env, st.BASE_LOAD])
        ):
            raise self._not_repeatable()
        return scenario


def _write(
    one: FixedSource, common: Shape, state: st.State, envs: np.ndarray, keys: np.ndarray
) -> None:
    one.draw(state, envs, keys, None)
    set_objective(state, envs, one.shape)
    set_limits(state, envs, one.shape)
    if common.feeders_vary:
        state.feeder_kw[envs] = feeder_limits_kw(one.shape.feeders, common.slots)
    if common.grid_varies:
        state.grid_max[envs] = one.fixed.grid_rows.max


def _named(name: str, function: Callable[..., _Made], *arguments: Any) -> _Made:
    try:
        return function(*arguments)
    except InputError as error:
        raise InputError(str(error) if name in str(error) else f"{name}: {error}") from None


def _listed(given: Any) -> list[Any]:
    """The scenarios and files that are given, with each folder's files in their natural order."""
    if isinstance(given, Scenario | Mapping | str | os.PathLike):
        given = [given]
    if not isinstance(given, Iterable):
        raise InputError(f"scenarios must be a list, a folder or a function, not {shown(given)}")
    items: list[Any] = []
    for item in itertools.islice(given, MAX_LISTED + 1):
        is_folder = isinstance(item, str | os.PathLike) and os.path.isdir(item)  # noqa: PTH112
        items += _in_folder(Path(item)) if is_folder else [item]
    if not 1 <= len(items) <= MAX_LISTED:
        count = "too many" if items else "no"
        raise InputError(f"{count} scenarios are listed; give 1 to {MAX_LISTED:,}, or a function")
    return items


def _in_folder(folder: Path) -> list[Path]:
    def natural(path: Path) -> tuple[str, str]:
        return re.sub(r"\d+", lambda digits: digits[0].zfill(20), path.name), path.name

    paths = [path for path in folder.glob("[!.]*") if path.suffix.lower() == ".json"]
    if not paths:
        raise InputError(f"{folder} holds no .json file; write some with Scenario.save")
    return sorted(paths, key=natural)


def _common_shape(shapes: Sequence[Shape], names: Sequence[str]) -> Shape:
    """A shape that holds all of these, or an error that names two which cannot share an env."""
    first = _must_agree(shapes[0])
    for shape, name in zip(shapes[1:], names[1:], strict=True):
        for what, value in _must_agree(shape).items():
            if value != first[what]:
                values = "" if isinstance(value, list) else f" ({first[what]} and {value})"
                remedy = f"give {what} to set it for all" if what in ("problem", "priority") else ""
                raise InputError(
                    f"{names[0]} and {name} differ in {what}{values}, which the episodes of one "
                    f"env share; {remedy or 'make an env for each kind'}"
                )
    highest = ("max_sessions", "full_power_kw", "battery", "export", "forecast_error", "discrete")
    return dataclasses.replace(
        shapes[0],
        problem=max((shape.problem for shape in shapes), key=lambda problem: problem.rho),
        varies=True,
        feeders_vary=_differ([feeder.to_dict() for feeder in shape.feeders] for shape in shapes),
        grid_varies=_differ(shape.grid for shape in shapes),
        **{name: max(getattr(shape, name) for shape in shapes) for name in highest},
    )


def _differ(values: Iterable[Any]) -> bool:
    return any(one != other for one, other in itertools.pairwise(values))


def _must_agree(shape: Shape) -> dict[str, Any]:
    return {
        "slots": shape.slots,
        "slot_minutes": shape.slot_minutes,
        "problem": shape.problem.kind,
        "priority": shape.problem.priority,
        "chargers": shape.chargers,
        "feeders": [feeder.chargers for feeder in shape.feeders],
        "grid": [limit.content() | {"max": None} for limit in shape.grid],
        "costs": list(shape.costs),
        "series": list(shape.own_series),
        "stationary batteries": list(shape.stationary),
    }
