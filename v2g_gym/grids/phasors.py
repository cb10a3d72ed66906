"""Limits on the magnitude of a sum of currents that differ in phase, as in ACN-Sim's networks."""

import dataclasses
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from v2g_gym.errors import InputError, check_integer, check_number
from v2g_gym.grids.linear_model import needed_rows
from v2g_gym.model.grid import GridLimit, ValidRange

if TYPE_CHECKING:
    from acnportal.acnsim import ChargingNetwork


def phasor_limits(name: str, a_per_kw: ArrayLike, max_a: float, sides: int = 12) -> list[GridLimit]:
    """Limits that keep `|Σ a_per_kw[n]·u[n]| ≤ max_a`: a polygon inside that circle.

    Args:
        name: the limits are called by it and by their angle.
        a_per_kw: for each charger, the complex current that one kW adds to the sum.
        max_a: the sum's largest magnitude.
        sides: of the polygon, which gives up at most 1 − cos(π/sides) of `max_a`. Currents that
            are all in phase get two exact limits instead.

    Raises:
        InputError: an argument is invalid.
    """
    max_a, sides = check_number(max_a, "max_a", 0), check_integer(sides, "sides", 3, 360)
    phasors = np.asarray(a_per_kw)
    if phasors.ndim != 1 or phasors.dtype.kind not in "ifc" or not phasors.any():
        raise InputError(f"a_per_kw of {name!r} needs a complex number for each charger, not all 0")
    corner = np.angle(phasors[np.abs(phasors).argmax()])
    angles = corner + np.array([0, np.pi])
    if np.abs((phasors * np.exp(-1j * corner)).imag).max() > 1e-12 * np.abs(phasors).max():
        angles = corner + 2 * np.pi * (np.arange(sides) + 0.5) / sides
        max_a *= np.cos(np.pi / sides)
    weights = np.outer(np.exp(-1j * angles), phasors).real.round(10) + 0.0
    each = zip(np.degrees(angles).round(1) % 360, weights, strict=True)
    return [GridLimit(f"{name} at {degrees:g}°", row, max_a) for degrees, row in each]


def acn_limits(network: "ChargingNetwork", sides: int = 12) -> list[GridLimit]:
    """The constraints of an ACN-Sim `ChargingNetwork`, without those that others imply.

    Args:
        network: charger n is its `station_ids[n]`. Set the env's `phases` to 1 and its `voltage_v`
            to the network's, or else its currents in amperes are not the network's.
        sides: as for `phasor_limits`.

    Raises:
        InputError: it is no network, or has no constraints.
    """
    if not len(getattr(network, "magnitudes", ())):
        raise InputError("network must be an ACN-Sim ChargingNetwork with at least one constraint")
    volts, degrees = network.voltages, network.phase_angles
    a_per_kw = [1000 / volts[s] * np.exp(1j * np.radians(degrees[s])) for s in network.station_ids]
    each = zip(network.constraint_index, network.constraint_matrix, network.magnitudes, strict=True)
    limits = [
        limit
        for name, shares, max_a in each
        if shares.any()
        for limit in phasor_limits(name, shares * a_per_kw, max_a, sides)
    ]
    weights, most_a = np.array([x.weights for x in limits]), np.array([x.max for x in limits])
    voltages_v = set(volts.values())
    valid = ValidRange(phases=1, voltage_v=voltages_v.pop() if len(voltages_v) == 1 else None)
    needed = np.flatnonzero(needed_rows(weights, most_a))
    return [dataclasses.replace(limits[row], valid_for=valid) for row in needed]
