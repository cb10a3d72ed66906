"""A site's settings, with either fitted figures or a recording."""

import dataclasses
import datetime
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Self

from v2g_gym.errors import InputError, check_integer, check_keys, check_number
from v2g_gym.feeder import Feeder, check_feeders
from v2g_gym.limits import MAX_CHARGERS, MAX_MAGNITUDE
from v2g_gym.series import check_limit_pair
from v2g_gym.sites.vehicles import BATTERY, check_vehicles

if TYPE_CHECKING:
    from v2g_gym.sites.figures import Figures
    from v2g_gym.sites.recording import Recording

OPTIONS = (
    "feeders",
    "export_price",
    "export_share",
    "pv_kwp",
    "forecast_error",
    "stated_departure",
)
SETTINGS = ("chargers", "day_starts", "min_power_kw", "max_power_kw", "vehicles", *OPTIONS)
PHYSICS = (*BATTERY, *OPTIONS)


@dataclass(frozen=True, eq=False, repr=False)
class Site:
    """Get one from `load_site`. The settings are those of a site file."""

    name: str
    chargers: int
    day_starts: str = "00:00"
    min_power_kw: float | None = None
    max_power_kw: float | None = None
    vehicles: Mapping[str, Any] = field(default_factory=dict)
    feeders: Sequence[Any] = ()
    export_price: float | None = None
    export_share: float = 1.0
    pv_kwp: float = 0.0
    forecast_error: float = 0.0
    stated_departure: bool | float = False
    figures: "Figures | None" = None
    recording: "Recording | None" = None

    def __post_init__(self) -> None:
        def put(name: str, value: Any) -> None:
            object.__setattr__(self, name, value)

        put("chargers", check_integer(self.chargers, "chargers", 1, MAX_CHARGERS))
        put("day_starts", _check_clock(self.day_starts))
        for name in ("min_power_kw", "max_power_kw", "export_price"):
            if (value := getattr(self, name)) is not None:
                put(name, check_number(value, name, -MAX_MAGNITUDE, MAX_MAGNITUDE))
        check_limit_pair(self.min_power_kw, self.max_power_kw, 1)
        put("vehicles", check_vehicles(self.vehicles))
        put("export_share", check_number(self.export_share, "export_share", 0, 1))
        put("pv_kwp", check_number(self.pv_kwp, "pv_kwp", 0, MAX_MAGNITUDE))
        put("forecast_error", check_number(self.forecast_error, "forecast_error", 0, 10))
        if not isinstance(self.stated_departure, bool):
            put("stated_departure", check_number(self.stated_departure, "stated_departure", 0, 1e3))
        if not isinstance(self.feeders, list | tuple):
            raise InputError(f"feeders must be a list of tables, not {self.feeders!r}")

    @property
    def day_starts_hours(self) -> float:
        return int(self.day_starts[:2]) + int(self.day_starts[3:]) / 60

    def resized(self, chargers: int) -> Self:
        """A generated site grows whole: limits, PV, load and traffic. A recording stays as is."""
        chargers = check_integer(chargers, "chargers", 1, MAX_CHARGERS)
        sized = ("min_power_kw", "max_power_kw", "pv_kwp") if self.figures else ()
        values = {name: getattr(self, name) for name in sized}
        changes: dict[str, Any] = {
            name: value * chargers / self.chargers for name, value in values.items() if value
        }
        return dataclasses.replace(self, chargers=chargers, **changes)

    def with_physics(self, **physics: Any) -> Self:
        """A copy with some of the `PHYSICS` settings replaced."""
        battery = {name: physics.pop(name) for name in BATTERY if name in physics}
        return dataclasses.replace(self, vehicles={**self.vehicles, **battery}, **physics)

    def settings(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in SETTINGS}

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    def __repr__(self) -> str:
        kind = "generated" if self.figures else "recorded"
        return f"Site({self.name!r}, {kind}, {self.chargers} chargers)"


def expand_feeders(tables: Sequence[Any], chargers: int, slots: int) -> tuple[Feeder, ...]:
    """Validated feeders. A table with `every = n` stands for each run of n chargers."""
    if not isinstance(tables, list | tuple):
        raise InputError(f"feeders must be a list of tables, not {tables!r}")
    feeders = []
    for index, table in enumerate(tables):
        where = f"feeders[{index}]"
        if not isinstance(table, Feeder):
            check_keys(table, ("chargers", "every", "min_power_kw", "max_power_kw"), where)
        if isinstance(table, Feeder) or "every" not in table:
            feeders.append(table)
            continue
        if "chargers" in table:
            raise InputError(f"{where} has both chargers and every; keep one")
        size = check_integer(table["every"], f"{where}: every", 1)
        limits = {key: value for key, value in table.items() if key != "every"}
        for first in range(0, chargers, size):
            feeders.append({"chargers": range(first, min(first + size, chargers)), **limits})
    return check_feeders(feeders, chargers, slots)


def _check_clock(value: Any) -> str:
    if isinstance(value, datetime.time):
        return f"{value:%H:%M}"
    try:
        return f"{datetime.datetime.strptime(value.strip(), '%H:%M'):%H:%M}"
    except (AttributeError, ValueError):
        raise InputError(f'day_starts must be a time like "12:00", not {value!r}') from None
