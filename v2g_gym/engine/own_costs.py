"""Paying a user's cost terms after each step of a batch."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from v2g_gym.kernel import own_costs as kernel
from v2g_gym.kernel import state as st
from v2g_gym.model.costs import Cost, Fields


class OwnCosts:
    """Call `remember` before a step of `state`. The other methods are about that step."""

    def __init__(self, costs: Sequence[Cost], state: st.State, series: Sequence[str] = ()) -> None:
        self._series_rows = {name: row for row, name in enumerate(series, st.SERIES)}
        self.costs, self._state, self._shaped = costs, state, bool(state.options["shaped"][0])
        self.rows = {cost.name: st.OUTCOME_ROWS + k for k, cost in enumerate(costs)}
        self._of_cars = [cost for cost in costs if cost.of == "car"]
        self._of_site = [cost for cost in costs if cost.of == "site"]
        envs, cells = len(state.occupant), state.occupant.size * bool(self._of_cars)
        self._cars = _Entries(kernel.CAR_VALUES, cells)
        self._sites = _Entries(kernel.SITE_VALUES, envs)
        self._slot, sessions = state.episodes["slot"], state.sessions.reshape(-1)
        self._columns = {name: sessions[name] for name in sessions.dtype.names or ()}
        self.remember()

    def remember(self) -> None:
        state = self._state
        self.before = self._slot.copy(), state.occupant.copy(), state.energy_kwh.copy()

    def series_at(self, env: np.ndarray, slot: np.ndarray | None = None) -> dict[str, np.ndarray]:
        """The user's series in these environments and slots; by default in those of the step."""
        slot = self.before[0][env] if slot is None else slot
        return {name: self._state.series[env, row, slot] for name, row in self._series_rows.items()}

    def pay(self, power_kw: np.ndarray, outcome: np.ndarray) -> None:
        """Write each term into its row of `outcome`, and take it off the reward."""
        episodes = self._state.episodes
        for cost, costs, places in self._terms(power_kw):
            if not kernel.pay_term(
                episodes, self._shaped, costs, places, outcome, self.rows[cost.name]
            ):
                cost.check_finite(costs)

    def of_cars(self, power_kw: np.ndarray) -> np.ndarray:
        """(B, N): what each car would have paid for these powers."""
        total = np.zeros(power_kw.shape)
        for _, costs, places in self._car_terms(power_kw):
            total[places[kernel.ENV, : len(costs)], places[kernel.CHARGER, : len(costs)]] += costs
        return total

    def of_site(self, chargers_kw: np.ndarray) -> np.ndarray:
        """(B, M): what the site would have paid for each of M sums of the chargers' powers."""
        total = np.zeros(chargers_kw.shape)
        if self._of_site and (count := self._list_sites(chargers_kw)):
            envs, each = self._sites.places[kernel.ENV, :count], chargers_kw.shape[1]
            values = {name: row.repeat(each) for name, row in self._sites.first(count).items()}
            values["chargers_kw"] = chargers_kw[envs].ravel()
            values["load_kw"] = values["base_load_kw"] + values["chargers_kw"]
            fields = Fields(values, series=lambda: self.series_at(envs.repeat(each)))
            for cost in self._of_site:
                total[envs] += cost.values(fields, count * each).reshape(count, each)
        return total

    def _terms(self, power_kw: np.ndarray) -> Iterator[tuple[Cost, np.ndarray, np.ndarray]]:
        yield from self._car_terms(power_kw)
        if self._of_site and (count := self._list_sites(power_kw)):
            places = self._sites.places
            fields = Fields(
                self._sites.first(count), None, lambda: self.series_at(places[kernel.ENV, :count])
            )
            for cost in self._of_site:
                yield cost, cost.values(fields, count), places

    def _car_terms(self, power_kw: np.ndarray) -> list[tuple[Cost, np.ndarray, np.ndarray]]:
        state, values, places = self._state, self._cars.values, self._cars.places
        count = self._of_cars and kernel.list_cars(
            state.episodes, state.sessions, state.series, *self.before, power_kw, values, places
        )
        if not count:
            return []
        fields = Fields(
            self._cars.first(count),
            lambda name: self._columns[name][places[kernel.SESSION, :count]],
            lambda: self.series_at(places[kernel.ENV, :count]),
        )
        return [(cost, cost.values(fields, count), places) for cost in self._of_cars]

    def _list_sites(self, power_kw: np.ndarray) -> int:
        state, sites = self._state, self._sites
        return kernel.list_sites(
            state.episodes, state.series, self.before[0], power_kw, sites.values, sites.places
        )


class _Entries:
    """Room for the values that the kernel lists for a term, and for where each entry belongs."""

    def __init__(self, names: tuple[str, ...], size: int) -> None:
        self.values = np.zeros((len(names), size))
        self.places = np.zeros((kernel.PLACES, size), np.int64)
        self._names, self._shown = names, self.values.view()
        self._shown.flags.writeable = False  # one term must not change what the next reads
        self._cut: dict[int, dict[str, Any]] = {}

    def first(self, count: int) -> dict[str, Any]:
        """The first entries of each value. Slicing them anew would take a fifth of a small step."""
        if count not in self._cut:
            if len(self._cut) > 256:
                self._cut.clear()
            self._cut[count] = dict(zip(self._names, self._shown[:, :count], strict=True))
        return self._cut[count].copy()
