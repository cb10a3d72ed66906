"""Named linear limits on the chargers' powers: phases, cables, transformers and voltages."""

import json
import os
from collections.abc import Mapping, Sequence, Sized
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import numpy as np

from v2g_gym.errors import InputError, check_integer, check_keys, check_number, located, shown
from v2g_gym.files import PathLike, check_format, read_json, write_text
from v2g_gym.limits import MAX_GRID_LIMITS, MAX_GRID_WEIGHTS, MAX_MAGNITUDE
from v2g_gym.model.series import Limit, check_limit, check_series, frozen, plain

FORMAT = 1
_FIELDS = ("name", "weights", "max", "three_phase_weights", "base_load_weight", "valid_for")
_FORM = 'grid must be a file or a list like [{"name": "cable", "weights": [1, 0.5], "max": 12}]'


@dataclass(frozen=True)
class ValidRange:
    """The conditions for which a limit was derived from a real network. None is no condition.

    Args:
        charger_kw: the most that a charger draws or feeds in. Stronger cars are refused.
        base_load_kw: the lowest and the highest base load.
        phases, voltage_v: how every car is connected.
    """

    charger_kw: float | None = None
    base_load_kw: tuple[float, float] | None = None
    phases: int | None = None
    voltage_v: float | None = None

    def __post_init__(self) -> None:
        for name in ("charger_kw", "voltage_v"):
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, check_number(value, name, 0, above=True))
        if self.phases not in (None, 1, 3):
            raise InputError(f"phases must be 1 or 3, not {shown(self.phases)}")
        if self.base_load_kw is not None:
            ends_kw = check_series(self.base_load_kw, "base_load_kw").tolist()
            if len(ends_kw) != 2 or ends_kw[0] > ends_kw[1]:
                raise InputError(f"base_load_kw must be [lowest, highest], not {shown(ends_kw)}")
            object.__setattr__(self, "base_load_kw", tuple(ends_kw))


@dataclass(frozen=True, eq=False, repr=False)
class GridLimit:
    """Σ weights[n]·u[n] ≤ max in every slot, where u[n] is the power of charger n in kW.

    Args:
        name: what results and plots call it.
        weights: a number for each charger, in the limit's unit per kW.
        max: a number or a series. It is at least 0, so that zero power keeps the limit.
        three_phase_weights: those that count for a three-phase car, where they differ.
        base_load_weight: what a kW of the site's base load takes of `max`. The chargers have
            the rest as their room, and a room of 0 if the base load takes it all.
        valid_for: a table with the conditions under which it protects a real network:
            `charger_kw`, `base_load_kw` (lowest and highest), `phases` and `voltage_v`. The env
            refuses stronger cars, and warns about the other three.

    Raises:
        InputError: a field is invalid.
    """

    name: str
    weights: np.ndarray
    max: Limit
    three_phase_weights: np.ndarray | None = None
    base_load_weight: float = 0.0
    valid_for: ValidRange | None = None

    def __post_init__(self) -> None:
        def put(name: str, value: Any) -> None:
            object.__setattr__(self, name, value)

        if not isinstance(self.name, str) or not self.name.strip():
            raise InputError(f"name must be text, not {shown(self.name)}")
        put("weights", _check_weights(self.weights, "weights"))
        if self.three_phase_weights is not None:
            three = _check_weights(self.three_phase_weights, "three_phase_weights")
            put("three_phase_weights", three)
            if len(three) != len(self.weights):
                raise InputError(
                    "weights and three_phase_weights differ in length; make them equal"
                )
        put("max", most := check_limit(self.max, "max"))
        weight = check_number(self.base_load_weight, "base_load_weight", -1e12, 1e12)
        put("base_load_weight", weight)
        if not isinstance(self.valid_for, ValidRange | None):
            check_keys(self.valid_for, ValidRange.__annotations__, "valid_for")
            with located("valid_for"):
                put("valid_for", ValidRange(**self.valid_for))
        if most is None:
            raise InputError("max must be a number or a series, not None")
        if np.min(most) < 0 and not weight:
            raise InputError(
                f"max is {np.min(most):g}, but a limit must allow zero power; make it at least 0"
            )

    def content(self) -> dict[str, Any]:
        """Its table in a file."""
        table = {name: plain(getattr(self, name)) for name in _FIELDS}
        if self.valid_for:
            table["valid_for"] = {k: v for k, v in asdict(self.valid_for).items() if v is not None}
        return {name: value for name, value in table.items() if value or name == "max"}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, GridLimit) and self.content() == other.content()

    def __hash__(self) -> int:
        return hash(self.name)

    def __reduce__(self) -> tuple[Any, ...]:  # arrays would come back writable
        return GridLimit, tuple(getattr(self, name) for name in _FIELDS)

    def __repr__(self) -> str:
        return f"GridLimit({self.name!r}, {len(self.weights)} chargers)"


Table = Mapping[str, Any]
Grid = PathLike | Sequence[GridLimit | Table]  # what `grid=` takes


def _check_weights(given: object, name: str) -> np.ndarray:
    if not isinstance(given, list | tuple | np.ndarray) or np.ndim(np.array(given, object)) != 1:
        raise InputError(
            f"{name} must be a list with a number for each charger, not {shown(given)}"
        )
    if not (
        isinstance(given, np.ndarray)
        and given.dtype == float
        and (np.abs(given) <= MAX_MAGNITUDE).all()
    ):
        for charger, weight in enumerate(given):
            check_number(weight, f"{name}[{charger}]", -MAX_MAGNITUDE, MAX_MAGNITUDE)
    return frozen(np.asarray(given, float))


class GridRows(NamedTuple):
    """R limits on N chargers over T slots, as arrays."""

    weights: np.ndarray  # (2, R, N): for a car with one phase, and for one with three
    max: np.ndarray  # (R, T)
    base_load_weight: np.ndarray  # (R,)

    @classmethod
    def of(cls, grid: Sequence[GridLimit], chargers: int, slots: int) -> "GridRows":
        weights, most = np.zeros((2, len(grid), chargers)), np.zeros((len(grid), slots))
        for row, limit in enumerate(grid):
            weights[:, row], most[row] = limit.weights, limit.max
            if limit.three_phase_weights is not None:
                weights[1, row] = limit.three_phase_weights
        return cls(weights, most, np.array([limit.base_load_weight for limit in grid], float))

    def room(self, base_load_kw: np.ndarray) -> np.ndarray:
        """(R, T): what each limit leaves to the chargers."""
        return np.maximum(0.0, self.max - self.base_load_weight[:, None] * base_load_kw)

    def load(self, power_kw: np.ndarray, three_phase: np.ndarray) -> np.ndarray:
        """(R, T): what the (T, N) powers take of each; `three_phase` tells which cars are."""
        of_three_kw = power_kw * three_phase
        return self.weights[0] @ (power_kw - of_three_kw).T + self.weights[1] @ of_three_kw.T


def read_grid(given: Grid) -> tuple[GridLimit, ...]:
    """From `GridLimit`s, their tables, or the file of `save_grid`."""
    if isinstance(given, str | os.PathLike):
        limits = read_grid_file(given)
        with located(given):
            return read_grid(limits)
    if isinstance(given, Mapping) or not isinstance(given, Sequence):
        raise InputError(_FORM)
    if len(given) > MAX_GRID_LIMITS:
        raise InputError(f"grid has {len(given):,} limits; give at most {MAX_GRID_LIMITS:,}")
    tables = (limit for limit in given if isinstance(limit, Mapping))
    _check_size(sum(len(w) for table in tables if isinstance(w := table.get("weights"), Sized)))
    by_name: dict[str, GridLimit] = {}
    for index, limit in enumerate(given):
        if not isinstance(limit, GridLimit):
            check_keys(limit, _FIELDS, f"grid[{index}]", required=_FIELDS[:3])
            table: Any = limit
            with located(f"grid[{index}] ({shown(table['name'])})"):
                limit = GridLimit(**table)
        if limit.name in by_name:
            raise InputError(f"grid has two limits called {limit.name!r}; rename one")
        by_name[limit.name] = limit
    return tuple(by_name.values())


def read_grid_file(path: PathLike) -> tuple[GridLimit | Table, ...]:
    """The limits in a file. One whose `max` is a daily profile stays a table until it is used."""
    table = read_json(path)
    with located(path):
        check_format(table, FORMAT, "grid")
        check_keys(table, ("format", "about", "limits"), "grid", required=("format", "limits"))
        return _read_keeping_profiles(table["limits"])


def _read_keeping_profiles(given: Sequence[GridLimit | Table]) -> tuple[GridLimit | Table, ...]:
    if not isinstance(given, Sequence) or isinstance(given, str):
        raise InputError(_FORM)
    profiled = {
        index: limit
        for index, limit in enumerate(given)
        if isinstance(limit, Mapping) and isinstance(limit.get("max"), Mapping)
    }
    # All but the profile itself can be checked now.
    fixed = [{**profiled[n], "max": 0} if n in profiled else one for n, one in enumerate(given)]
    limits = read_grid(fixed)
    return tuple(
        limit.content() | {"max": profiled[n]["max"]} if n in profiled else limit
        for n, limit in enumerate(limits)
    )


def _check_size(weights: int) -> None:
    if weights > MAX_GRID_WEIGHTS:
        raise InputError(
            f"grid has {weights:,} weights (limits × chargers), over the size limit of "
            f"{MAX_GRID_WEIGHTS:,}; use fewer limits, or feeders for limits on plain sums"
        )


def check_grid(given: Grid, chargers: int, slots: int) -> tuple[GridLimit, ...]:
    """`read_grid`, for so many chargers and slots."""
    grid = read_grid(given)
    _check_size(len(grid) * chargers)
    for limit in grid:
        if len(limit.weights) != chargers:
            raise InputError(
                f"the grid limit {limit.name!r} has {len(limit.weights)} weights for {chargers} "
                "chargers; give one for each, and the last for a site's battery"
            )
        if isinstance(limit.max, np.ndarray) and len(limit.max) != slots:
            raise InputError(
                f"the grid limit {limit.name!r} has {len(limit.max)} values of max for {slots} "
                "slots; give one for each, or a single number"
            )
    return grid


def check_charger_power(grid: Sequence[GridLimit], strongest_kw: float) -> None:
    """Refuse cars that are stronger than those for which the limits were derived."""
    for name, valid in _ranges(grid):
        if valid.charger_kw and strongest_kw > valid.charger_kw * (1 + 1e-9):
            raise InputError(
                f"the grid limit {name!r} holds for chargers of up to {valid.charger_kw:g} kW, but "
                f"a car or battery has {strongest_kw:g} kW; build the limits again with "
                f"charger_kw={strongest_kw:g}, or use weaker cars"
            )


def range_warnings(
    grid: Sequence[GridLimit], phases: set[int], voltages_v: set[float], base_kw: np.ndarray
) -> list[str]:
    """Warnings about the cars' connections and base loads that the limits were not derived for."""
    found = {}
    for _, valid in _ranges(grid):
        if valid.phases == 3 and 1 in phases:
            found["phases"] = (
                "the grid's limits assume three balanced phases, but some cars have one phase "
                "and can break the real network's limits; set phases = 3 if all cars have three"
            )
        if valid.phases == 1 and 3 in phases:
            found["phases"] = (
                "the grid's chargers have one phase, but some cars have three, so their currents "
                "in amperes are wrong; set phases = 1"
            )
        if valid.voltage_v and voltages_v - {valid.voltage_v}:
            found["voltage_v"] = (
                f"the grid's chargers have {valid.voltage_v:g} V, but some cars have another "
                f"voltage, so their currents in amperes are wrong; set voltage_v = "
                f"{valid.voltage_v:g}"
            )
        low_kw, high_kw = valid.base_load_kw or (-np.inf, np.inf)
        if base_kw.min() < low_kw or base_kw.max() > high_kw:
            found["base_load_kw"] = (
                f"the grid's limits hold for a base load of {low_kw:g} to {high_kw:g} kW, but it "
                f"ranges from {base_kw.min():g} to {base_kw.max():g} kW; build the limits again "
                "with a base_load_kw that covers this"
            )
    return list(found.values())


def _ranges(grid: Sequence[GridLimit]) -> list[tuple[str, ValidRange]]:
    """Each distinct range, with the name of a limit that has it."""
    names = {limit.valid_for: limit.name for limit in reversed(grid) if limit.valid_for}
    return [(name, valid) for valid, name in names.items()]


def save_grid(grid: Grid, path: PathLike, about: str = "") -> None:
    """Write limits as a JSON file, whose path serves as `grid=`.

    Args:
        grid: `GridLimit`s or their tables.
        path: the file to write.
        about: a note for its readers, such as how it was made.
    """
    if isinstance(grid, str | os.PathLike):
        grid = read_grid_file(grid)
    checked = _read_keeping_profiles(grid)
    tables = (one.content() if isinstance(one, GridLimit) else one for one in checked)
    limits = ",".join(f"\n    {json.dumps(table)}" for table in tables)
    head = f'  "format": {FORMAT},\n  "about": {json.dumps(about)},\n'
    write_text(path, f'{{\n{head}  "limits": [{limits}\n  ]\n}}\n')


def phase_limits(
    max_current_a: Any, charger_phases: Any, chargers: int, voltage_v: float
) -> tuple[GridLimit, ...]:
    """A limit on the chargers' current in each phase, in either direction.

    A three-phase car puts a third of its power on each, and any other all of it on its charger's
    phase. `charger_phases` lists those as 1, 2 or 3, and repeats for further chargers.
    """
    if max_current_a is None:
        if charger_phases is not None:
            raise InputError("charger_phases has no effect without max_phase_current_a; add that")
        return ()
    most_a = check_number(max_current_a, "max_phase_current_a", 0, MAX_MAGNITUDE)
    listed = (1, 2, 3)[:chargers] if charger_phases is None else charger_phases
    if not isinstance(listed, list | tuple | np.ndarray) or not 1 <= len(listed) <= chargers:
        raise InputError(
            f"charger_phases must be a list of 1 to {chargers} phases, like [1, 2, 3], "
            f"not {shown(listed)}"
        )
    phases = [check_integer(phase, f"charger_phases[{n}]", 1, 3) for n, phase in enumerate(listed)]
    phase_of, a_per_kw = np.resize(phases, chargers), 1000 / voltage_v
    return tuple(
        GridLimit(
            f"L{phase}{direction}",
            sign * a_per_kw * (phase_of == phase) + 0.0,
            most_a,
            three_phase_weights=np.full(chargers, sign * a_per_kw / 3),
        )
        for sign, direction in ((1, ""), (-1, " export"))
        for phase in (1, 2, 3)
    )
