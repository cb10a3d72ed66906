"""Linear limits for a pandapower net's voltages, lines and transformers, checked by AC flow."""

import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from v2g_gym.errors import InputError, check_number
from v2g_gym.grids.ac_flow import ACFlow
from v2g_gym.grids.linear_model import LinearModel
from v2g_gym.model.grid import GridLimit, ValidRange
from v2g_gym.model.series import check_series

if TYPE_CHECKING:
    from pandapower import pandapowerNet

_MOST_ROUNDS = 12
_ROUNDING_PU = 1e-9


class GridModel(NamedTuple):
    """What `pandapower_limits` returns. `report` says in words when the limits hold."""

    limits: list[GridLimit]  # for `grid=` or `save_grid`, in kW at the charger that counts most
    error_pu: float  # the most by which the linear model broke a limit before its margins grew
    unused: float  # the mean share of capacity given up, when all chargers draw alike
    report: str


def pandapower_limits(
    net: "pandapowerNet",
    buses: Sequence[int],
    charger_kw: float,
    voltage_band_pu: tuple[float, float] = (0.9, 1.1),
    base_load_kw: ArrayLike | None = None,
    max_loading_percent: float = 100.0,
) -> GridModel:
    """Limits that keep a net's voltages within a band and its branches within their ratings.

    The net's supplied loads are scaled together so that they sum to the site's base load, which the
    limits then follow. It warns if the base load alone breaks one. The power flow is balanced, so
    the limits hold for three-phase cars only.

    Args:
        net: a pandapower net, which is left unchanged.
        buses: for each charger, the index of its bus.
        charger_kw: the most that a charger draws or feeds in. The env refuses stronger cars.
        voltage_band_pu: the lowest and highest voltage at any bus. A bus's own `min_vm_pu` and
            `max_vm_pu` count where they are tighter.
        base_load_kw: the site's lowest and highest base load, or a series that holds them. The
            limits hold only between them; by default from 0 to the net's own load.
        max_loading_percent: of each line and transformer, unless its own is lower.

    Raises:
        InputError: an argument is invalid, the net has an element that the model does not cover,
            or it is too weak for a linear model.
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

    model = LinearModel(flow, loads_kw, charger_kw)
    error_pu = _narrow_until_safe(model)
    limits = model.limits(ValidRange(charger_kw, (loads_kw[0], loads_kw[-1]), phases=3))
    unused, broken = model.unused(), _unavoidable_violation(model)
    own = ", or the net's own limits where they are tighter" * flow.has_own_limits
    report = (
        f"{len(limits)} limits keep {low_pu:g} to {high_pu:g} pu and {loading:.0%} loading{own}. "
        f"They hold for three-phase chargers of up to {charger_kw:g} kW and a base load of "
        f"{loads_kw[0]:,.0f} to {loads_kw[-1]:,.0f} kW; single-phase cars can break them. By AC "
        f"power flow the linear model erred by up to {error_pu:.2g} pu. Its margins were widened "
        f"until a new check found no {'other ' * bool(broken)}violation, and leave {unused:.1%} of "
        f"the capacity unused. {broken}"
    )
    if broken:
        warnings.warn(broken, stacklevel=2)
    return GridModel(limits, error_pu, unused, report.strip())


def _narrow_until_safe(model: LinearModel) -> float:
    """Return the largest violation that was found on the way, per unit."""
    error_pu = 0.0
    for _ in range(_MOST_ROUNDS):
        violation_pu = model.narrow(every_element=False) or model.narrow(every_element=True)
        if not violation_pu:
            return error_pu
        error_pu = max(error_pu, violation_pu)
    raise InputError("no linear model of the net passed the AC check; lower charger_kw")


def _unavoidable_violation(model: LinearModel) -> str:
    """A warning about an element that the limits cannot protect, or "" if there is none."""
    by_base_load = (model.idle > _ROUNDING_PU).any()
    excess_pu = model.idle if by_base_load else model.broken_pu
    if not (excess_pu > _ROUNDING_PU).any():
        return ""
    level = int((excess_pu > _ROUNDING_PU).any(axis=1).argmax())
    name, load_kw = model.flow.names[excess_pu[level].argmax()], model.loads_kw[level]
    if by_base_load:
        return (
            f"A base load of {load_kw:,.0f} kW alone breaks the limit {name!r}. There the chargers "
            "get no room, and the limit stays broken: widen it, or lower the base load."
        )
    return (
        f"At a base load of {load_kw:,.0f} kW no linear limit can protect {name!r}, and chargers "
        f"can break it by {excess_pu[level].max():.2g} pu: widen it, or lower the base load or "
        "charger_kw."
    )
