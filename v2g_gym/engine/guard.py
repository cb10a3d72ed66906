"""The guard for policies: what `guard=True` would apply, from observations alone."""

from functools import lru_cache

import numpy as np

from v2g_gym.engine.allocate import new_work, wire
from v2g_gym.kernel.guard import guard_observed, new_claims
from v2g_gym.kernel.state import record
from v2g_gym.model.car_fields import PHYSICAL
from v2g_gym.model.layout import Layout
from v2g_gym.model.view import View

_SEEN = (*PHYSICAL, "energy_kwh", "need_kwh")
_CAR = record(
    **dict.fromkeys((*_SEEN, "min_kwh", "power_kw", "floor_kw"), float),
    **dict.fromkeys(("deadline_slots", "slots_left", "cars", "kind"), np.int64),
)
_SLACK_KW = 1e-4  # observed limits and steps are float32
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
    cars["min_kwh"] = cars["energy_kwh"] - view.spare_kwh
    cars["power_kw"] = np.where(cars["deadline_slots"] > 0, request_kw, 0.0)
    cars["slots_left"], cars["cars"] = view.slots_left[..., None], view.plugged.sum(-1)[..., None]
    cars["kind"] = 2 * np.arange(layout.chargers) + view.three_phase
    wired = cars.reshape(-1, layout.chargers).take(wiring, axis=1)

    def rows(values: np.ndarray, *axes: int) -> np.ndarray:
        return np.array(values, np.float64, order="C").reshape(len(wired), *axes)

    claims = new_claims(layout.chargers, int(cars["deadline_slots"].max()))
    guard_observed(
        (new_work(layout, _SLACK_KW), tuple(claims)),
        wired,
        rows(view.slot_hours),
        rows(view.site_min_kw[..., 0]),
        rows(view.site_max_kw, layout.forecast_slots),
        spans,
        rows(view.feeder_kw, len(layout.feeders), 2, layout.feeder_slots),
        rows(_room_kw(layout, view), 2, len(layout.grid)),
    )
    place = np.argsort(wiring)
    return wired["power_kw"][:, place].reshape(shape), wired["floor_kw"][:, place].reshape(shape)


def _room_kw(layout: Layout, view: View) -> np.ndarray:
    """The grid's room now, and its mean from the next slot to the cars' mean deadline."""
    if not layout.grid:
        return np.zeros(0)
    deadline = view.deadline_slots.sum(-1) // np.maximum(1, view.plugged.sum(-1))
    slots = np.maximum(1, deadline - 1)[..., None, None]
    room = layout.grid_room(view, int(slots.max()) + 1)
    ahead = (room[..., 1:] * (np.arange(1, room.shape[-1]) <= slots) / slots).sum(-1)
    return np.stack([room[..., 0], ahead], axis=-2) * layout.grid_kw_per_unit
