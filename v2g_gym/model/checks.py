"""Checks of those fields of a scenario that depend on its others."""

from datetime import datetime
from typing import Any

import numpy as np

from v2g_gym.errors import InputError
from v2g_gym.model.series import Limit, check_limit
from v2g_gym.model.session import Session


def check_sessions(given: Any, chargers: int, slots: int) -> tuple[Session, ...]:
    if not isinstance(given, list | tuple):
        raise InputError(f"sessions must be a list, not {type(given).__name__}")
    sessions = tuple(
        s if isinstance(s, Session) else Session.from_dict(s, f"sessions[{i}]")
        for i, s in enumerate(given)
    )
    last_on: dict[int, int] = {}
    for i in sorted(range(len(sessions)), key=lambda i: sessions[i].arrival):
        session = sessions[i]
        if session.charger >= chargers:
            raise InputError(
                f"sessions[{i}]: charger {session.charger} does not exist; use 0 to {chargers - 1}"
            )
        if session.arrival >= slots:
            raise InputError(
                f"sessions[{i}]: arrival {session.arrival} is past the horizon; "
                f"use 0 to {slots - 1}"
            )
        before = last_on.get(session.charger)
        if before is not None and sessions[before].departure > session.arrival:
            raise InputError(
                f"sessions[{before}] and sessions[{i}] overlap on charger {session.charger} in "
                f"slot {session.arrival}; move one to another charger or end the first earlier"
            )
        last_on[session.charger] = i
    return sessions


def check_start(start: Any, minutes: float) -> datetime | None:
    if start is None:
        return None
    try:
        moment = start if isinstance(start, datetime) else datetime.fromisoformat(start)
    except (TypeError, ValueError):
        raise InputError(f"start must be like 2024-05-01T12:00+02:00, not {start!r}") from None
    if minutes >= (datetime.max - moment.replace(tzinfo=None)).total_seconds() / 60 - 24 * 60:
        raise InputError(f"from start {moment:%Y-%m-%d} the calendar runs out; use an earlier year")
    return moment


def check_not_negative(given: Any, name: str, slots: int) -> Limit:
    values = check_limit(given, name, slots)
    if values is not None and np.min(values) < 0:
        raise InputError(f"{name} must be at least 0, not {np.min(values):g}")
    return values


def check_export_price(given: Any, price: np.ndarray) -> Limit:
    export_price = check_limit(given, "export_price", len(price))
    if export_price is not None and (export_price > price).any():
        slot = int(np.argmax(export_price > price))
        raise InputError(f"export_price is above price ({price[slot]:g}) in slot {slot}; lower it")
    return export_price
