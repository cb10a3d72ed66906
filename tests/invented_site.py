"""A small invented recording, written as the three files and the site file that a user has."""

import numpy as np
import pandas as pd

TABLES = """
[sessions]
file = "sessions.csv"
{sessions}
[prices]
file = "prices.csv"

[base_load]
file = "load.csv"
"""


def invented_sessions(first="2023-03-06", days=56):
    """Three cars a day, in Berlin time; the last stays overnight."""
    rng, rows = np.random.default_rng(0), []
    for day in pd.date_range(first, periods=days):
        for hour, hours in ((8, 8), (9, 3), (19, 12)):
            arrival = day + pd.Timedelta(hours=hour, minutes=int(rng.integers(60)))
            rows.append(
                (arrival, arrival + pd.Timedelta(hours=hours), round(rng.uniform(4, 15), 2))
            )
    return pd.DataFrame(rows, columns=["arrival", "departure", "energy_kwh"])


def write_site(
    folder, sessions=None, first="2023-03-06", days=56, head="chargers = 4", keys="", tail=""
):
    """The price in EUR/MWh is the UTC hour, and the load in kW is 20 more."""
    sessions = invented_sessions(first, days) if sessions is None else sessions
    sessions.to_csv(folder / "sessions.csv", index=False)
    start = pd.Timestamp(first, tz="UTC") - pd.Timedelta(hours=2)
    hours = pd.date_range(start, periods=24 * days + 2, freq="h")
    pd.DataFrame({"time": hours, "price (EUR/MWh)": hours.hour}).to_csv(
        folder / "prices.csv", index=False
    )
    pd.DataFrame({"time": hours, "load (kW)": 20 + hours.hour}).to_csv(
        folder / "load.csv", index=False
    )
    path = folder / "site.toml"
    path.write_text(f'timezone = "Europe/Berlin"\n{head}\n{TABLES.format(sessions=keys)}{tail}')
    return path
