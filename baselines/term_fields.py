"""What own cost terms read of the cars in an MPC's plan, which rests on observations alone."""

import logging
from functools import cached_property

import numpy as np

from v2g_gym import Layout
from v2g_gym.engine.sample import Sample
from v2g_gym.sites.source import Source

_log = logging.getLogger("v2g_gym")
_WEIGHTS = ("cost_weight", "priority_weight", "battery_weight")


def as_written(observed: np.ndarray) -> np.ndarray:
    """Undo float32's rounding of short numbers, so that a term's `price >= 0.3` holds at 0.3."""
    short = np.char.mod("%.5g", observed).astype(float)
    return np.where(np.isclose(observed, short, rtol=3e-6, atol=0), short, observed)


class Unobserved:
    """The fields of a session that observations leave out. The typical car of `source` fills in."""

    def __init__(self, layout: Layout, source: Source | None) -> None:
        self._source, self._warned = source, set[str]()
        self.names = {"phases", "voltage_v", *_WEIGHTS, *("wear_per_kwh",) * (not layout.tariff)}

    @cached_property
    def _cars(self) -> np.ndarray:
        return np.zeros(0) if self._source is None else Sample.draw(self._source).cars

    def fill_in(self, name: str, observed: np.ndarray) -> np.ndarray:
        """The values to assume, with a warning the first time."""
        assumed = "its default; make_policy gives an MPC that takes it from the site"
        if len(self._cars) and name in _WEIGHTS:  # observations show their shares
            total = np.median(sum(self._cars[weight] for weight in _WEIGHTS))
            observed, assumed = total * observed, f"that the three weights sum to {total:g}"
        elif len(self._cars):
            median = np.quantile(self._cars[name], 0.5, method="nearest")
            # The phases are shown where the grid depends on them; 0 leaves them to the power.
            shown = (observed > 0) & (name == "phases" and median > 0)
            observed, assumed = np.where(shown, observed, median), f"the site's median, {median:g}"
        if name not in self._warned:
            self._warned.add(name)
            _log.warning(
                "a cost term reads %s, which is not observed; MPC assumes %s", name, assumed
            )
        return observed


class PlannedCars(dict[str, np.ndarray]):
    """Session rows by field, each made when a term first reads it. The first are `present`."""

    def __init__(self, rows: np.ndarray, present: int, unobserved: Unobserved) -> None:
        self._rows, self._present, self._unobserved = rows, slice(present), unobserved

    def __missing__(self, name: str) -> np.ndarray:
        values, present = self._rows[name].copy(), self._present
        if name in self._unobserved.names:
            values[present] = self._unobserved.fill_in(name, values[present])
        if values.dtype == float:
            values[present] = as_written(values[present])
        return self.setdefault(name, values)
