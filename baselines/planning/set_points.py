"""What `plan` returns, as arrays, text and JSON."""

import json
from dataclasses import dataclass, field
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
        problem: the cost that the policy was given, such as "bill".
        charger_names: the site's name for each charger, or else its number as text.
        capacity_kwh, target_soc: by charger, the values that the plan used for its car.
        assumed: by charger, which of those two were assumed because the car did not state them.
    """

    power_kw: np.ndarray
    current_a: np.ndarray
    requested_kw: np.ndarray
    times: list[datetime]
    plan_kw: np.ndarray
    plan_a: np.ndarray
    departures: dict[int, datetime]
    notes: list[str]
    problem: str = ""
    charger_names: list[str] = field(default_factory=list)
    capacity_kwh: dict[int, float] = field(default_factory=dict)
    target_soc: dict[int, float] = field(default_factory=dict)
    assumed: dict[int, list[str]] = field(default_factory=dict)

    def to_json(self) -> str:
        """The format's version and all attributes."""
        return json.dumps(
            {"format": 1, **vars(self)},
            default=lambda x: x.isoformat() if isinstance(x, datetime) else x.tolist(),
        )

    def __repr__(self) -> str:
        title = f"Set-points from {self.times[0]:%a %F %H:%M %z}: {amount(self.power_kw.sum())} kW"
        if not self.departures:
            return "\n".join([f"{title}, as no car is plugged in.", *self.notes])
        now = aligned(map(self._car_cells, self.departures))
        if any(self.assumed.values()):
            now.append("* assumed from the site's [vehicles]")
        ahead = (
            {"from": f"{time:%a %H:%M}", "total": amount(power_kw.sum())}
            | {f"#{self._name(n)}": amount(power_kw[n]) for n in self.departures}
            for slot, (time, power_kw) in enumerate(zip(self.times, self.plan_kw, strict=True))
            if not slot or np.abs(power_kw - self.plan_kw[slot - 1]).max() > 0.005
        )
        later = ["", "The plan in kW, if no other car comes:", "", *aligned(ahead)]
        notes = ["", *self.notes] if self.notes else []
        return "\n".join([title, f"The problem is {self.problem}.", "", *now, *later, *notes])

    def _name(self, charger: int) -> str:
        return self.charger_names[charger] if self.charger_names else str(charger)

    def _car_cells(self, n: int) -> dict[str, str]:
        def marked(name: str, style: str) -> str:
            value = getattr(self, name).get(n, np.nan)
            return f"{value:{style}}" + "*" * (name in self.assumed.get(n, ()))

        leaves = self.departures[n]
        day = f"{leaves:%a}" if (leaves - self.times[0]).days < 6 else f"{leaves:%F}"
        return {
            "charger": self._name(n),
            "kW": amount(self.power_kw[n]),
            "A": amount(self.current_a[n]),
            "leaves": f"{day} {leaves:%H:%M}",
            "capacity kWh": marked("capacity_kwh", ".1f"),
            "target": marked("target_soc", ".1%"),
        }
