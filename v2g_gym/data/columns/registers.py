"""Several columns that add up to one load, such as a meter's registers for day and night."""

import re

import numpy as np

from v2g_gym.data.cell_text import fold
from v2g_gym.data.columns.quantities import holds_numbers, read_numbers
from v2g_gym.data.table import Table

_TARIFF = re.compile(
    r"(?<![^\W_])(t|tari[ef]+|rate|register|day|night|(off|on|mid)?[ _-]?peak|shoulder|high|low|"
    r"[hn]t|h[cp]|tag|nacht|dag|dal|normaal|piek|laag|hoog|jour|nuit)(?![^\W\d_])"
)
_LAST_NUMBER = re.compile(r"\d+(?=\D*$)")
_MOST_OVERLAP = (
    0.2  # of the rows; two registers share only the interval in which the tariff changes
)


def registers_with(table: Table, name: str) -> list[str]:
    """The tariff registers of which `name` is one, or an empty list.

    Registers have the same name apart from the tariff, and count at different times.
    """
    alike = [other for other in table.columns if _without_tariff(other) == _without_tariff(name)]
    if len(alike) < 2:
        return []
    alike = [other for other in alike if holds_numbers(table, other)]
    readings = [read_numbers(table, other)[0] for other in alike]
    return alike if len(alike) > 1 and _take_turns(readings) else []


def add_up(table: Table, names: list[str], readings: list[np.ndarray]) -> np.ndarray:
    """The sum in each row. It is NaN if a cell is missing, unless that register is only idle."""
    values = np.array(readings)
    if len(names) > 1 and not table.options.cumulative and _take_turns(readings):
        blank = np.array([table.texts(name) == "" for name in names])
        values[blank & ~blank.all(axis=0)] = 0.0
    return values.sum(axis=0)


def _without_tariff(name: str) -> list[str]:
    bare = re.sub(r"/ ?\d+ ?min", "", fold(name))  # the number in kWh/15min is no tariff
    return re.findall(r"[^\W_]+", _LAST_NUMBER.sub("", _TARIFF.sub("", bare)))


def _take_turns(readings: list[np.ndarray]) -> bool:
    counting = np.sum([_is_counting(values) for values in readings], axis=0)
    return np.sum(counting > 1) < _MOST_OVERLAP * np.sum(counting > 0)


def _is_counting(values: np.ndarray) -> np.ndarray:
    """The rows with some energy. In a running total, those are the rows at which it changes."""
    steps = np.nan_to_num(np.diff(values, prepend=values[:1]))
    is_total = (values != 0).all() and np.isfinite(values).mean() > 0.9
    is_total = is_total and 0 < abs(np.sign(steps).sum()) > 0.98 * np.count_nonzero(steps)
    return (steps if is_total else np.nan_to_num(values)) != 0
