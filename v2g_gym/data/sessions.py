"""Charging sessions."""

from pathlib import Path
from typing import Any

import pandas as pd

from v2g_gym.data.report import NOT_SELECTED, Report
from v2g_gym.data.series import read_table

_NAMES = {
    "plugin_time": "arrival",
    "plugout_time": "departure",
    "energy_session": "energy_kwh",
    "station_id": "charger_id",
    "estimated_departure": "stated_departure",
}
_TIMES = ["arrival", "departure", "stated_departure"]


def read_sessions(
    path: Any, timezone: Any = None, where: Any = None, columns: Any = None, unit: Any = None
) -> pd.DataFrame:
    table = read_table(path)
    rows = len(table)
    for name, value in (where or {}).items():
        table = table[table[name] == value]
    table = table.rename(columns={**_NAMES, (columns or {}).get("energy"): "energy_kwh"})
    table = table.filter([*_TIMES, "energy_kwh", "charger_id"])
    for name in table.columns.intersection(_TIMES):
        zoned = len(table[name].iloc[0]) > 19
        times = pd.to_datetime(table[name], utc=zoned)
        if not zoned:
            times = times.dt.tz_localize(timezone, ambiguous=True, nonexistent="shift_forward")
        table[name] = times.dt.tz_convert("UTC")
    kept = table[table.departure > table.arrival].sort_values("arrival", ignore_index=True)
    dropped = {NOT_SELECTED: rows - len(table), "with no stay": len(table) - len(kept)}
    kept.attrs["report"] = Report(
        Path(path).name, rows, dropped, kept.arrival.min(), kept.departure.max()
    )
    return kept
