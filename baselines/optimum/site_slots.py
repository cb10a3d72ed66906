"""What the solvers know of the site in each slot: prices, limits and the cost at its meter."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Self

import numpy as np

from v2g_gym import Problem, Scenario
from v2g_gym.model.costs import Cost
from v2g_gym.model.feeder import feeder_limits_kw
from v2g_gym.model.problem import SiteCosts, price_scale, site_costs


@dataclass(frozen=True)
class SiteSlots:
    """Series hold a value for each slot; limits are (lower, upper) and infinite where absent.

    With g the base load plus the chargers' sum, a slot costs

        per_kw2·g² + per_import_kw·max(0, g) − per_export_kw·max(0, −g)

    and the episode `per_peak_kw` for each kW by which the highest g exceeds `previous_peak_kw`.
    """

    problem: Problem
    slot_hours: float
    price: np.ndarray
    export_price: np.ndarray
    price_scale: float
    base_load_kw: np.ndarray
    carbon_kg_per_kwh: np.ndarray | float
    costs: SiteCosts
    previous_peak_kw: float
    limits_kw: np.ndarray  # (2, T)
    feeders: tuple[tuple[int, ...], ...]  # the chargers of each
    feeder_kw: np.ndarray  # (feeders, 2, T)
    own_costs: tuple[Cost, ...] = ()
    hour: np.ndarray | None = None  # of the day; own terms of the site read it
    grid: np.ndarray | None = None  # (2, limits, N), as `GridRows.weights`
    grid_room: np.ndarray | None = None  # (limits, T)
    series: Mapping[str, np.ndarray] = field(default_factory=dict)  # the user's own, for terms

    @classmethod
    def of(cls, scenario: Scenario) -> Self:
        carbon = scenario.carbon_kg_per_kwh
        return cls(
            problem=scenario.problem,
            slot_hours=scenario.slot_hours,
            price=scenario.price,
            export_price=scenario.discharge_price,
            price_scale=price_scale(scenario.price),
            base_load_kw=scenario.base_load_kw,
            carbon_kg_per_kwh=0.0 if carbon is None else carbon,
            costs=site_costs(scenario.problem, scenario, scenario.slot_hours),
            previous_peak_kw=scenario.previous_peak_kw,
            limits_kw=scenario.limits_kw,
            feeders=tuple(feeder.chargers for feeder in scenario.feeders),
            feeder_kw=feeder_limits_kw(scenario.feeders, scenario.slots),
            own_costs=scenario.costs,
            hour=scenario.hour if scenario.costs else None,
            grid=scenario.grid_rows.weights if scenario.grid else None,
            grid_room=scenario.grid_rows.room(scenario.base_load_kw) if scenario.grid else None,
            series=scenario.own_series,
        )

    @property
    def slots(self) -> int:
        return len(self.price)

    @property
    def has_grid(self) -> bool:
        return self.grid is not None and self.grid.shape[1] > 0

    @cached_property
    def per_import_kw(self) -> np.ndarray:
        return self.costs.per_price * self.price + self.costs.per_carbon * self.carbon_kg_per_kwh

    @cached_property
    def per_export_kw(self) -> np.ndarray:
        return self.costs.per_price * self.export_price

    @cached_property
    def idle_cost(self) -> float:
        """What the base load costs alone. Solvers leave it out, as it would swamp the rest."""
        return self.cost(np.zeros(self.slots))

    def cost(self, chargers_kw: np.ndarray) -> float:
        """The site's part of J without own terms, given the chargers' sum in each slot."""
        load_kw = self.base_load_kw + chargers_kw
        per_kw = np.where(load_kw > 0, self.per_import_kw, self.per_export_kw)
        peak_kw = max(0.0, load_kw.max() - self.previous_peak_kw)
        per_kw += self.costs.per_kw2 * load_kw
        return float(per_kw @ load_kw + self.costs.per_peak_kw * peak_kw)

    # The same cost of a slot as a function of the chargers' sum z, up to a constant:
    # per_kw2·z² + per_kw·z + per_spilled_kw·max(0, −base load − z).

    @cached_property
    def per_kw(self) -> np.ndarray:
        return self.per_import_kw + 2 * self.costs.per_kw2 * self.base_load_kw

    @cached_property
    def per_spilled_kw(self) -> np.ndarray:
        """The cost of an imported kW minus the earnings of an exported one."""
        return self.per_import_kw - self.per_export_kw
