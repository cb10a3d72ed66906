"""A user's own cost terms: elementwise functions that are added to any problem's J."""

import hashlib
import pickle
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from v2g_gym.errors import InputError, shown, suggest
from v2g_gym.model.problem import TERMS
from v2g_gym.model.session import FIELDS

# Keys of `info` and columns of results, which a term's name would hide.
RESERVED = {
    *(name for terms in TERMS.values() for name in terms),
    *("cost", "reward", "policy", "site", "problem", "split", "seed", "day", "slot", "time"),
    *("episode", "episodes", "charger", "price", "soc", "exact", "lower_bound", "failures"),
    *("final_obs", "final_info", "terminal_observation", "plugged", "starts", "played"),
    *("format", "cars", "cars_served", "energy_bill", "meter_bill", "emissions_kg"),
    *("equivalent_full_cycles", "solver_failures", "gap_rough", "gap_comparable", "terms", "view"),
    *("levels", "guard", "wrappers", "normaliser", "forecast_slots", "action_units", "evidence"),
    *("setup_checked", "setup_status", "trained_with", "seeds"),
}
_UNITS = ("_kw", "_kwh", "_ms", "_low", "_high", "_share", "gap", "regret")  # results end in these


class Ops(NamedTuple):
    """The elementwise functions that a term may use, besides +, −, * and /."""

    square: Callable[..., Any]
    abs: Callable[..., Any]
    pos: Callable[..., Any]
    maximum: Callable[..., Any]
    exp: Callable[..., Any]
    power: Callable[..., Any]


NUMPY_OPS = Ops(np.square, np.abs, lambda x: np.maximum(x, 0.0), np.maximum, np.exp, np.power)


class _OwnSeries(dict[str, np.ndarray]):
    def __missing__(self, name: str) -> np.ndarray:
        nearest = f", or {suggest(name, self)}" if self else ""
        raise LookupError(f"there is no series {name!r}; give series={{{name!r}: ...}}{nearest}")


class Fields:
    """What a term is given as `car` or `site`.

    Most terms read few fields, so those of `sessions` and `series` are only fetched when asked for.
    """

    def __init__(
        self,
        values: dict[str, Any],
        sessions: Callable[[str], np.ndarray] | None = None,
        series: Callable[[], Mapping[str, np.ndarray]] = dict,
    ) -> None:
        self.__dict__ = values
        self._sessions, self._series = sessions, series

    @property
    def series(self) -> Mapping[str, np.ndarray]:
        return _OwnSeries(self._series())

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if self._sessions and name in FIELDS:
            return self._sessions(name)
        known = [
            *(k for k in vars(self) if k[0] != "_"),
            "series",
            *(FIELDS if self._sessions else ()),
        ]
        raise AttributeError(f"there is no field {name!r}; {suggest(name, known)}")


@dataclass(frozen=True, eq=False, repr=False)
class Cost:
    """What `CarCost` and `SiteCost` share."""

    name: str
    function: Callable[[Any, Ops], Any]
    shipped: Mapping[str, Any] | None = field(default=None, kw_only=True)  # its table, if ours

    of: ClassVar[str]
    changing: ClassVar[tuple[str, ...]]  # the fields that the schedule changes

    def __post_init__(self) -> None:
        name = self.name
        if not isinstance(name, str) or not name.isidentifier() or name.startswith("_"):
            raise InputError(f'a cost term needs a name like "hot_battery", not {shown(name)}')
        if name in RESERVED or name.endswith(_UNITS):
            raise InputError(
                f"the cost term {name!r} has a name that results keep for their own terms and "
                f"columns; rename it, such as {name + '_cost'!r}"
            )
        if not callable(self.function):
            raise InputError(
                f"the cost term {name!r} needs a function of ({self.of}, ops), "
                f"not {shown(self.function)}"
            )

    def call(self, fields: Fields, ops: Ops) -> Any:
        """What the function returns. Its errors name the term."""
        try:
            return self.function(fields, ops)
        except Exception as error:
            raise InputError(
                f"the cost term {self.name!r} failed with {type(error).__name__}: {error}"
            ) from error

    def values(self, fields: Fields, count: int) -> np.ndarray:
        """Its `count` values in NumPy. `check_finite` is left to the caller."""
        values = self.call(fields, NUMPY_OPS)
        if type(values) is np.ndarray and values.shape == (count,) and values.dtype == float:
            return values
        values = np.asarray(values)
        if values.shape != (count,) or values.dtype.kind not in "fiub":
            raise InputError(
                f"the cost term {self.name!r} must return a number for each of the {count} entries "
                f"it is given, not {values.dtype} of shape {values.shape}; keep it elementwise, "
                f"with no sum, and multiply a constant by {self.of}.hours"
            )
        return values.astype(float)

    def check_finite(self, values: np.ndarray) -> None:
        if not (finite := np.isfinite(values)).all():
            raise InputError(
                f"the cost term {self.name!r} gave {values[~finite][0]}; make it finite for every "
                "power and state of charge, with no division by 0 or root of a negative number"
            )

    def content(self) -> dict[str, Any]:
        """Its table in a file, which never holds code."""
        return dict(self.shipped or {"name": self.name, "of": self.of, "function": "user"})

    @cached_property
    def _digest(self) -> str:
        return hashlib.sha256(_dumps(self.function)).hexdigest()

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Cost) or self.content() != other.content():
            return False
        return bool(self.shipped or self.function is other.function) or (
            self._digest == other._digest
        )

    def __hash__(self) -> int:
        return hash(self.name)

    def __reduce__(self) -> tuple[Any, ...]:
        """With cloudpickle, so that a lambda reaches any other process."""
        return _restore, (type(self), self.name, _dumps(self.function), self.shipped, self._digest)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Cost":
        return self

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.name!r})"


class CarCost(Cost):
    """A term of J that is paid for each plugged-in car in each slot.

    Args:
        name: its key in `info` and in results.
        function: `function(car, ops)` returns the cost of each entry of `car`'s flat arrays. The
            schedule changes `power_kw`, `energy_kwh` and `soc` (both after the slot), and
            `shortfall_kwh`, which is 0 until the stay or the horizon ends. Constant are `hours`,
            `hour`, `price`, `leaving` (1 in that last slot), `due_kwh`, `rho`, the user's
            `series[name]` and the fields of `Session`.
            `ops` has `square`, `abs`, `pos`, `maximum`, `exp` and `power`.
        shipped: set by `shipped_cost` alone.

    Raises:
        InputError: the name is taken, or `function` is not callable.
    """

    of = "car"
    changing = ("power_kw", "energy_kwh", "soc", "shortfall_kwh")


class SiteCost(Cost):
    """A term of J that is paid for the whole site in each slot.

    Args:
        name: its key in `info` and in results.
        function: `function(site, ops)` returns the cost of each slot in `site`'s arrays. The
            schedule changes `load_kw` and `chargers_kw`. Constant are `hours`, `price`,
            `base_load_kw`, `hour` (of the day, at the slot's start), `rho` and `series[name]`.
        shipped: set by `shipped_cost` alone.

    Raises:
        InputError: the name is taken, or `function` is not callable.
    """

    of = "site"
    changing = ("load_kw", "chargers_kw")


def _dumps(function: Any) -> bytes:
    import cloudpickle

    return cloudpickle.dumps(function)


def _restore(kind: type[Cost], name: str, code: bytes, shipped: Any, digest: str) -> Cost:
    try:
        function = pickle.loads(code)
    except (ImportError, AttributeError) as error:  # a saved model must load without the term
        reason = f"its function cannot be imported here ({error}); give the term again in costs"

        def function(*_: Any) -> None:
            raise InputError(reason)

    cost = kind(name, function, shipped=shipped)
    vars(cost)["_digest"] = digest
    return cost
