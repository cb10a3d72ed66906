"""How far a pandapower net is from its limits, by balanced AC power flow."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np

from v2g_gym.errors import InputError, require_extra

_BRANCHES = {"line": "from", "trafo": "hv", "trafo3w": "hv"}  # and the end whose power is read


class ACFlow:
    """A copy of `net` with a charger at each of `buses`. Its loads share the site's base load."""

    def __init__(
        self, net: Any, buses: Sequence[int], band_pu: tuple[float, float], max_loading: float
    ) -> None:
        require_extra("grid", "pandapower")
        import pandapower

        if not isinstance(net, pandapower.pandapowerNet):
            raise InputError(f"net must be a pandapower net, not {type(net).__name__}")
        self._pandapower, self._band_pu, self._max_loading = pandapower, band_pu, max_loading
        self.net = net = copy.deepcopy(net)
        self._scaling = net.load["scaling"].to_numpy().copy()
        self.nominal_kw = 1000 * (net.load["p_mw"] * self._scaling)[net.load["in_service"]].sum()
        self.chargers = len(buses)
        self._recycle: dict[str, bool] | None = None
        self._run("with its own loads")
        supplied = net.res_bus["vm_pu"].dropna().index
        if not len(buses) or (lost := [bus for bus in buses if bus not in supplied]):
            wrong = f"bus {lost[0]!r} is not a supplied one" if len(buses) else "it is empty"
            raise InputError(f"buses must list each charger's index in net.bus, but {wrong}")
        pandapower.create_loads(net, list(buses), 0.0)
        self._run("with its own loads")
        self._recycle = {"bus_pq": True, "trafo": False, "gen": False}
        self.names = [f"bus {n} {end} voltage" for end in ("low", "high") for n in net.bus.index]
        for kind in _BRANCHES:
            self.names += [f"{kind} {n}{way}" for way in ("", " reverse") for n in net[kind].index]

    def excess(self, base_load_kw: float, power_kw: np.ndarray) -> np.ndarray:
        """For each of `names`, per unit: above 0 where the limit is broken, and nearly linear.

        So a branch's current is split along its voltage, and the part in phase has two limits.
        """
        net, loads = self.net, len(self._scaling)
        if base_load_kw and not self.nominal_kw:
            raise InputError("the net has no loads to carry base_load_kw; add some to net.load")
        share = base_load_kw and base_load_kw / self.nominal_kw
        net.load["scaling"] = np.append(self._scaling * share, np.ones(len(power_kw)))
        net.load["p_mw"] = np.append(net.load["p_mw"].to_numpy()[:loads], power_kw / 1000)
        self._run(f"at a base load of {base_load_kw:,.0f} kW")
        voltage_pu = net.res_bus["vm_pu"].to_numpy()
        parts = [self._band_pu[0] - voltage_pu, voltage_pu - self._band_pu[1]]
        for kind, end in _BRANCHES.items():
            results = net[f"res_{kind}"]
            angle = np.arctan2(
                results[f"q_{end}_mvar"].to_numpy(), results[f"p_{end}_mw"].to_numpy()
            )
            current = results["loading_percent"].to_numpy() / 100 * np.exp(1j * angle)
            left = self._max_loading**2 - current.imag**2
            most = np.sign(left) * np.sqrt(np.abs(left))
            parts += [current.real - most, -current.real - most]
        return np.nan_to_num(np.concatenate(parts), nan=-1.0)  # NaN: out of service

    def _run(self, when: str) -> None:
        try:
            self._pandapower.runpp(self.net, numba=False, recycle=self._recycle)
        except self._pandapower.LoadflowNotConverged:
            raise InputError(
                f"the net's power flow does not converge {when}; lower the load or charger_kw"
            ) from None
