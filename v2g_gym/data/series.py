"""Prices and loads."""

from pathlib import Path
from typing import Any

import pandas as pd

from v2g_gym.data.report import Report


def read_table(path: Any) -> pd.DataFrame:
    if ";" in pd.read_csv(path, nrows=0).columns[0]:
        return pd.read_csv(path, sep=";", decimal=",")
    return pd.read_csv(path)


def _read(path: Any, timezone: Any, column: Any, factor: float) -> pd.Series:
    table = read_table(path)
    zone = "UTC" if "UTC" in table.columns[0] else timezone
    index = pd.DatetimeIndex(table.iloc[:, 0]).tz_localize(zone).tz_convert("UTC")
    series = pd.Series(table[column or table.columns[-1]].to_numpy() * factor, index).sort_index()
    series.attrs["report"] = Report(Path(path).name, len(table), {}, index.min(), index.max())
    return series


def read_prices(
    path: Any, timezone: Any = None, where: Any = None, column: Any = None, unit: Any = None
) -> pd.Series:
    return _read(path, timezone, column, 1e-3 if "MWh" in unit else 1)


def read_load(
    path: Any, timezone: Any = None, where: Any = None, column: Any = None, unit: Any = None
) -> pd.Series:
    return _read(path, timezone, column, 1)
