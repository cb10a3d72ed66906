"""What `plan` returns, as arrays, text and JSON."""

import json
from dataclasses import dataclass
from datetime import datetime

import numpy as np

from baselines.evaluation.table import aligned, amount


@dataclass(frozen=True, repr=False)
class SetPoints:
    """The result of `plan`. Print it for a table. Negative values are discharge.

    Attributes:
        power_kw, current_a: each charger's power now, and its current on each phase.
        requested_kw: what the policy asked for now, before the limits were applied.
        times: the start of the present slot, and of each later one while a car is left.
        plan_kw, plan_a: the power and the current, by those times and by charger.
        departures: by charger, when its car is expected to leave.
        notes: what had to be assumed, and what the plan leaves undelivered.
    """

    power_kw: np.ndarray
    current_a: np.ndarray
    requested_kw: np.ndarray
    times: list[datetime]
    plan_kw: np.ndarray
    plan_a: np.ndarray
    departures: dict[int, datetime]
    notes: list[str]

    def to_json(self) -> str:
        """The format's version and all attributes."""
        return json.dumps(
            {"format": 1, **vars(self)},
            default=lambda x: x.isoformat() if isinstance(x, datetime) else x.tolist(),
        )

    def __repr__(self) -> str:
        title = f"Set-points from {self.times[0]:%a %F %H:%M %z}: {amount(self.power_kw.sum())} kW"
        if not self.departures:
            return f"{title}, as no car is plugged in."
        now = (
            {"charger": str(n), "kW": amount(self.power_kw[n]), "A": amount(self.current_a[n])}
            | {"leaves": f"{departure:%a %H:%M}"}
            for n, departure in self.departures.items()
        )
        ahead = (
            {"from": f"{time:%a %H:%M}", "total": amount(power_kw.sum())}
            | {f"#{n}": amount(power_kw[n]) for n in self.departures}
            for slot, (time, power_kw) in enumerate(zip(self.times, self.plan_kw, strict=True))
            if not slot or np.abs(power_kw - self.plan_kw[slot - 1]).max() > 0.005
        )
        later = ["", "The plan in kW, if no other car comes:", "", *aligned(ahead)]
        return "\n".join([title, "", *aligned(now), *later, *self.notes])
