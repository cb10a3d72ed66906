"""The guard for policies: what `guard=True` would apply, from observations alone."""

from functools import lru_cache

import numpy as np

from v2g_gym.engine.allocate import wire
from v2g_gym.kernel.guard import guard_observed, new_claims
from v2g_gym.kernel.state import new_scratch, record
from v2g_gym.model.layout import Layout, View

_SEEN = (
    *("min_power_kw", "max_power_kw", "capacity_kwh", "energy_kwh", "need_kwh"),
    *("charge_efficiency", "discharge_efficiency", "taper_start"),
)
_CAR = record(
    **dict.fromkeys((*_SEEN, "min_kwh", "power_kw", "floor_kw"), float), deadline_slots=np.int64
)
_wire = lru_cache(maxsize=8)(wire)


def guarded(layout: Layout, view: View, request_kw: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Raise a request as far as needed to strand no car, and project it onto the limits.

    Args:
        layout: that of the env.
        view: one decoded observation or a batch, in NumPy.
        request_kw: the power that each charger asks for, in the shape of `view.plugged`.

    Returns:
        The power to request, and the floor that the guard kept each car above; both in kW.
    """
    shape, (wiring, spans) = np.shape(view.plugged), _wire(layout.feeders, layout.chargers)
    cars = np.zeros(shape, _CAR)
    for name in (*_SEEN, "deadline_slots"):
        cars[name] = getattr(view, name)
    cars["min_kwh"], cars["power_kw"] = cars["energy_kwh"] - view.spare_kwh, request_kw
    wired = cars.reshape(-1, layout.chargers).take(wiring, axis=1)

    def rows(values: np.ndarray, *axes: int) -> np.ndarray:
        return np.array(values, np.float64, order="C").reshape(len(wired), *axes)

    claims = new_claims(layout.chargers, int(cars["deadline_slots"].max()))
    guard_observed(
        (tuple(new_scratch(layout.chargers)), tuple(claims)),
        wired,
        rows(view.slot_hours),
        rows(view.site_min_kw[..., 0]),
        rows(view.site_max_kw, layout.forecast_slots),
        spans,
        rows(view.feeder_kw, len(layout.feeders), 2, layout.feeder_slots),
    )
    place = np.argsort(wiring)
    return wired["power_kw"][:, place].reshape(shape), wired["floor_kw"][:, place].reshape(shape)
