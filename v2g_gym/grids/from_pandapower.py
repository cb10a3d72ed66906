"""Linear limits for a pandapower net's voltages, lines and transformers, checked by AC flow."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from v2g_gym.errors import InputError, check_number
from v2g_gym.grids.ac_flow import ACFlow
from v2g_gym.grids.linear_model import LinearModel
from v2g_gym.model.grid import GridLimit
from v2g_gym.model.series import check_series

_MOST_ROUNDS = 12


class GridModel(NamedTuple):
    """What `pandapower_limits` returns. `report` tells the rest, and when the limits hold."""

    limits: list[GridLimit]  # for `grid=` or `save_grid`, in kW at the charger that counts most
    error_pu: float  # the most by which the linear model broke a limit before its margins grew
    unused: float  # the mean share of capacity given up, when all chargers draw alike
    report: str


def pandapower_limits(
    net: Any,
    buses: Sequence[int],
    charger_kw: float,
    voltage_band_pu: tuple[float, float] = (0.9, 1.1),
    base_load_kw: Any = None,
    max_loading_percent: float = 100.0,
) -> GridModel:
    """Limits that keep a net's voltages within a band and its branches within their ratings.

    The net's loads are scaled together so that they sum to the site's base load, which the limits
    then follow. It warns if the base load alone breaks one.

    Args:
        net: a pandapower net, which is left unchanged.
        buses: for each charger, the index of its bus.
        charger_kw: the most that a charger draws or feeds in. The limits hold only up to it.
        voltage_band_pu: the lowest and highest voltage at any bus.
        base_load_kw: the site's lowest and highest base load, or a series that holds them. The
            limits hold only between them; by default from 0 to the net's own load.
        max_loading_percent: of each line and transformer.

    Raises:
        InputError: an argument is invalid, or the net too weak for a linear model.
        MissingExtraError: pandapower is not installed.
    """
    charger_kw = check_number(charger_kw, "charger_kw", 0, above=True)
    low_pu, high_pu = check_series(voltage_band_pu, "voltage_band_pu", 2)
    if not 0 < low_pu < high_pu < 2:
        raise InputError(f"voltage_band_pu must be like (0.95, 1.05), not {voltage_band_pu}")
    loading = check_number(max_loading_percent, "max_loading_percent", 0, above=True) / 100
    flow = ACFlow(net, buses, (low_pu, high_pu), loading)
    given = (0, flow.nominal_kw) if base_load_kw is None else base_load_kw
    given_kw = check_series(given, "base_load_kw")
    loads_kw = np.linspace(given_kw.min(), given_kw.max(), 3)

    model, error_pu = LinearModel(flow, loads_kw, charger_kw), 0.0
    for _ in range(_MOST_ROUNDS):
        if not (violation_pu := model.narrow()):
            break
        error_pu = max(error_pu, violation_pu)
    else:
        raise InputError("no linear model of the net passed the AC check; lower charger_kw")
    limits, unused = model.limits(), model.unused()
    report = (
        f"{len(limits)} limits keep {low_pu:g} to {high_pu:g} pu and {loading:.0%} loading, for "
        f"chargers of up to {charger_kw:g} kW and a base load of {loads_kw[0]:,.0f} to "
        f"{loads_kw[-1]:,.0f} kW. By AC power flow the linear model broke them by up to "
        f"{error_pu:.2g} pu. Its margins were widened until a new check found no "
        f"violation, and leave {unused:.1%} of the capacity unused."
    )
    if (model.idle > 0).any():
        level = int((model.idle > 0).any(axis=1).argmax())
        broken = (
            f"A base load of {loads_kw[level]:,.0f} kW alone breaks the limit "
            f"{flow.names[model.idle[level].argmax()]!r}. There the chargers get no room, and the "
            "limit stays broken: widen it, or lower the base load."
        )
        warnings.warn(broken, stacklevel=2)
        report += f" {broken}"
    return GridModel(limits, error_pu, unused, report)
