"""`known=` and `past_slots=`: how far a policy sees the true values of each series."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from v2g_gym.errors import InputError, check_choice, check_keys, check_number, located, shown
from v2g_gym.kernel import state as st
from v2g_gym.limits import MAX_SLOTS
from v2g_gym.model.series import BUILT_IN_SERIES, PRICES_AND_LOADS, SITE_LIMITS, plain
from v2g_gym.sites.profiles import check_clock
from v2g_gym.sites.series import Series, check_site_series, names_a_file

YESTERDAY, LAST, OWN = "yesterday", "last", "own"
WIRING = ("feeders", "grid")  # each stands for many limits, so only their last values can serve


@dataclass(frozen=True, eq=False)
class Rule:
    """How far one series is known, and the forecast that is shown beyond that."""

    ahead_hours: float = 0.0
    published_at: str | None = None
    forecast: str = YESTERDAY
    own_forecast: Series = None  # if `forecast` is OWN

    def ahead_slots(self, slot_hours: float) -> int:
        return math.floor(self.ahead_hours / slot_hours + 1e-9)

    def content(self) -> dict[str, Any]:
        """Its table in a site file."""
        forecast = plain(self.own_forecast) if self.forecast == OWN else self.forecast
        published = {"published_at": self.published_at} if self.published_at else {}
        return {"ahead_hours": self.ahead_hours, **published, "forecast": forecast}

    def __str__(self) -> str:
        published = f", published at {self.published_at}" if self.published_at else ""
        return f"{self.ahead_hours:g} hours ahead{published}, forecast {self.forecast}"


def check_known(given: Any, timezone: str | None, folder: Path = Path()) -> dict[str, Rule]:
    """The rules of `known=`, by the name of their series. Files are read, relative to `folder`."""
    if not isinstance(given, Mapping):
        raise InputError(
            f'known must be a table like {{"price": {{"ahead_hours": 0}}}}, not {shown(given)}'
        )
    return {
        name: _read_rule(given[name], name, timezone, folder) for name in sorted(given, key=str)
    }


def _read_rule(table: Any, name: str, timezone: str | None, folder: Path) -> Rule:
    if isinstance(table, Rule):
        return table
    keys = ("ahead_hours",) if name in WIRING else ("ahead_hours", "published_at")
    check_keys(table, (*keys, "forecast"), f"known.{name}")
    forecast = table.get("forecast", LAST if name in WIRING else YESTERDAY)
    with located(f"known.{name}"):
        rule = Rule(check_number(table.get("ahead_hours", 0), "ahead_hours", 0, 1e5))
        if "published_at" in table:
            rule = replace(rule, published_at=check_clock(table["published_at"], "published_at"))
        if name in WIRING:
            return replace(rule, forecast=check_choice(forecast, [LAST], "forecast"))
        if forecast is None or (isinstance(forecast, str) and not names_a_file(forecast)):
            return replace(rule, forecast=check_choice(forecast, (YESTERDAY, LAST), "forecast"))
    own = check_site_series(forecast, f"known.{name}.forecast", timezone, folder)
    return replace(rule, forecast=OWN, own_forecast=own)


@dataclass(frozen=True, eq=False)
class Knowledge:
    """What a policy is shown of the series. By default that is all of the future, and no past."""

    rules: Mapping[str, Rule] = field(default_factory=dict)
    past_slots: int = 0

    def check_names(self, own_series: tuple[str, ...]) -> None:
        check_keys(self.rules, (*BUILT_IN_SERIES, *own_series, *WIRING), "known")

    def past_needed(self, slot_hours: float) -> int:
        """The slots before slot 0 that a source supplies, in whole days."""
        day = slots_in_a_day(60 * slot_hours)
        yesterday = any(rule.forecast != LAST for rule in self.rules.values())
        return day * max(math.ceil(self.past_slots / day), yesterday)

    def past_read(self, name: str, slot_hours: float, observed: bool) -> int:
        """The slots before slot 0 that are read of one series, which may be `observed` ahead."""
        rule = (self.with_export_price(False) if observed else self.rules).get(name)
        for_forecast = slots_in_a_day(60 * slot_hours) if rule and rule.forecast == YESTERDAY else 0
        return max(for_forecast, self.past_slots if observed or rule and name in SITE_LIMITS else 0)

    def with_export_price(self, own_export_price: bool) -> dict[str, Rule]:
        """The rules, where the export price is known no further than the price unless it has one.

        It often is the price, or a share of it, and would give that away.
        """
        rule = self.rules.get("price")
        if rule and own_export_price and rule.forecast == OWN:
            rule = replace(rule, forecast=YESTERDAY, own_forecast=None)
        inherited = {"export_price": rule} if rule and "export_price" not in self.rules else {}
        return {**self.rules, **inherited}


def kernel_rows(own_series: tuple[str, ...]) -> dict[str, int]:
    """The row of each series in the arrays of `kernel.state.Known`."""
    rows = enumerate((*own_series, *SITE_LIMITS, "grid"), st.SERIES)
    return {name: row for row, name in (*enumerate(PRICES_AND_LOADS), *rows)}


def slots_in_a_day(slot_minutes: float) -> int:
    return min(MAX_SLOTS, max(1, round(24 * 60 / slot_minutes)))
