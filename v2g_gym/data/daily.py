"""Daily profiles in files: the rows of weekdays and weekends, and rows that do not fit one day."""

import re

import numpy as np

from v2g_gym.data.cell_text import squash
from v2g_gym.data.intervals import DAY_US
from v2g_gym.data.options import toml
from v2g_gym.data.table import Table
from v2g_gym.data.times.stamps import describe
from v2g_gym.data.times.timeline import Timeline

_WEEKDAYS = r"(m[oa]|lun).*(fr|vr|ven)\w*|(week|work|working|business)days?|(werk|wochen)tage?s?"
_WEEKEND = r"((sa|za).*(su|so|zo|dim)|weekend|wochenende|helg)\w*"
_CALENDAR = re.compile("^(month|season|(week)?days?$|weekend)")
_EVERY_DAY = r"|all(days|week)?|daily|everyday|taglich|mo.{,8}s[uo](n|nday|nntag)?"


def rows_by_day(table: Table) -> list[np.ndarray]:
    """The rows of weekdays and those of weekends, if an undated table tells them apart."""
    if any(describe(table, name) in ("stamp", "day") for name in table.columns):
        return []
    for name in [n for n in table.columns if n not in table.selected and table.kind(n) == "text"]:
        labels = [squash(text) for text in table.texts(name)]
        days = [
            np.array([bool(re.fullmatch(f"{own}|{_EVERY_DAY}", label)) for label in labels])
            for own in (_WEEKDAYS, _WEEKEND)
        ]
        if (days[0] | days[1]).all() and not (days[0] == days[1]).all():
            if not (days[0].any() and days[1].any()):
                raise table.error(f"{toml(name)} leaves out days of the week; add rows for them")
            table.selected.append(name)
            return days
    return []


def check_one_profile(table: Table, used: list[str], line: Timeline, values: np.ndarray) -> None:
    """Refuse rows that overlap, or that a column besides the `used` ones may tell apart."""
    time_us, stated_us = line.time_us % DAY_US, line.length_us
    order = np.flatnonzero(~np.isnan(time_us + values))
    order = order[np.argsort(time_us[order], kind="stable")]
    steps_us = np.diff(time_us[order], append=time_us[order[:1]] + DAY_US)
    differs = values[order] != np.roll(values[order], -1)
    overlap = np.where(steps_us == 0, differs, stated_us[order] > steps_us)
    # Without ends, two tariffs mix into a third. A mere label, like "peak", has one value.
    may_mix = np.isnan(stated_us).all() and len(set(steps_us)) > 1
    others = table.columns.keys() - {*used, *table.selected}
    for name in sorted(others, key=lambda name: (len(set(table.texts(name))), name)):
        labels = table.texts(name)[order]
        mixed = may_mix and len(set(zip(labels, values[order], strict=True))) > len(set(labels))
        apart = (mixed and table.kind(name) == "text") or _CALENDAR.search(squash(name))
        if len(set(labels)) > 1 and (overlap.any() or apart):
            choice = table.advise("where", {name: labels[order.argmin()]})
            raise table.error(
                "has no dates like 2024-01-31, so it is a daily profile, but its rows "
                f"{'overlap and ' * bool(overlap.any())}differ in {toml(name)}; choose one "
                f"profile, as in {choice}, or make them one"
            )
    if overlap.any():
        first, second = np.roll(order, -overlap.argmax())[:2]
        raise table.error(
            f"has no dates, so it is a daily profile, but this row and {table.place(second)} "
            "overlap; give each time only once, splitting a row around another, or add dates",
            first,
        )
