"""How far a pandapower net is from its limits, by balanced AC power flow."""

import copy
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from v2g_gym.errors import InputError, require_extra

if TYPE_CHECKING:
    from pandapower import pandapowerNet

# Each kind of branch, and the side at which its power is read. Each winding has its own rating.
_BRANCHES = (("line", "from"), ("trafo", "hv"), *(("trafo3w", side) for side in ("hv", "mv", "lv")))
_DIRECTIONS = ("", " reverse", " reactive", " reverse reactive")
# Tables of elements that a balanced flow with fixed settings would get wrong or leave unchecked.
_NOT_COVERED = {
    "controller": "fix the taps and set-points that it controls",
    **dict.fromkeys(("asymmetric_load", "asymmetric_sgen"), "replace it by a balanced one"),
    **dict.fromkeys(("dcline", "vsc", "svc", "ssc", "tcsc"), "replace it by fixed loads"),
}


class ACFlow:
    """A copy of `net` with a charger at each of `buses`. Its loads share the site's base load."""

    def __init__(
        self,
        net: "pandapowerNet",
        buses: Sequence[int],
        band_pu: tuple[float, float],
        max_loading: float,
    ) -> None:
        require_extra("grid", "pandapower")
        import pandapower

        if not isinstance(net, pandapower.pandapowerNet):
            raise InputError(f"net must be a pandapower net, not {type(net).__name__}")
        _check_elements(net)
        self._pandapower, self.net, self.chargers = pandapower, copy.deepcopy(net), len(buses)
        net = self.net
        self._recycle: dict[str, bool] | None = None
        self._run("with its own loads")
        supplied = net.res_bus["vm_pu"].dropna().index
        if not len(buses) or (lost := [bus for bus in buses if bus not in supplied]):
            wrong = f"bus {lost[0]!r} is not a supplied one" if len(buses) else "it is empty"
            raise InputError(f"buses must list each charger's index in net.bus, but {wrong}")
        self._scaling = net.load["scaling"].to_numpy().copy()
        drawing = net.load["in_service"] & net.load["bus"].isin(supplied)
        self.nominal_kw = 1000 * (net.load["p_mw"] * self._scaling)[drawing].sum()
        pandapower.create_loads(net, list(buses), 0.0)
        self._run("with its own loads")
        self._recycle = {"bus_pq": True, "trafo": False, "gen": False}

        self._low_pu = np.fmax(band_pu[0], self._own_limit("bus", "min_vm_pu"))
        self._high_pu = np.fmin(band_pu[1], self._own_limit("bus", "max_vm_pu"))
        self._max_loading = {
            kind: np.fmin(max_loading, self._own_limit(kind, "max_loading_percent") / 100)
            for kind, _ in _BRANCHES
        }
        self.has_own_limits = bool(
            (self._low_pu > band_pu[0]).any()
            or (self._high_pu < band_pu[1]).any()
            or any((most < max_loading).any() for most in self._max_loading.values())
        )
        self.names = [f"bus {n} {end} voltage" for end in ("low", "high") for n in net.bus.index]
        for kind, side in _BRANCHES:
            winding = f" {side}" if kind == "trafo3w" else ""
            for direction in _DIRECTIONS:
                self.names += [f"{kind} {n}{winding}{direction}" for n in net[kind].index]

    def excess(self, base_load_kw: float, power_kw: np.ndarray) -> np.ndarray:
        """For each of `names`, per unit: above 0 where the limit is broken, and nearly linear.

        A current's magnitude is not linear, so its active and reactive parts are limited apart.
        The active part may take what the reactive part leaves of the rating.
        """
        net, loads = self.net, len(self._scaling)
        if base_load_kw and not self.nominal_kw:
            raise InputError("the net has no supplied loads to carry base_load_kw; add some")
        share = base_load_kw and base_load_kw / self.nominal_kw
        net.load["scaling"] = np.append(self._scaling * share, np.ones(len(power_kw)))
        net.load["p_mw"] = np.append(net.load["p_mw"].to_numpy()[:loads], power_kw / 1000)
        self._run(f"at a base load of {base_load_kw:,.0f} kW")
        voltage_pu = net.res_bus["vm_pu"].to_numpy()
        parts = [self._low_pu - voltage_pu, voltage_pu - self._high_pu]
        for current, rating in self._currents():
            left = rating**2 - current.imag**2
            most = np.sign(left) * np.sqrt(np.abs(left))
            parts += [current.real - most, -current.real - most]
            parts += [current.imag - rating, -current.imag - rating]
        return np.nan_to_num(np.concatenate(parts), nan=-1.0)  # NaN: out of service

    def _currents(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each of `_BRANCHES`, the complex currents and their limits, as shares of rating."""
        for kind, side in _BRANCHES:
            elements, results = self.net[kind], self.net[f"res_{kind}"]
            if not len(elements):
                continue
            loading = results["loading_percent"] / 100
            if kind == "trafo3w":  # pandapower gives only that of the most loaded winding
                rated_ka = elements[f"sn_{side}_mva"] / (3**0.5 * elements[f"vn_{side}_kv"])
                loading = results[f"i_{side}_ka"] / rated_ka
            power = results[f"p_{side}_mw"].to_numpy() + 1j * results[f"q_{side}_mvar"].to_numpy()
            yield loading.to_numpy() * np.exp(1j * np.angle(power)), self._max_loading[kind]

    def _own_limit(self, table: str, column: str) -> np.ndarray:
        """A column of limits; NaN where the net sets none, which pandapower also writes as 0."""
        values = self.net[table].reindex(columns=[column])[column].to_numpy(float)
        return np.where(values > 0, values, np.nan)

    def _run(self, when: str) -> None:
        try:
            self._pandapower.runpp(self.net, numba=False, recycle=self._recycle)
        except self._pandapower.LoadflowNotConverged:
            raise InputError(
                f"the net's power flow does not converge {when}; lower the load or charger_kw"
            ) from None


def _check_elements(net: "pandapowerNet") -> None:
    for table, remedy in _NOT_COVERED.items():
        if table in net and net[table]["in_service"].any():
            raise InputError(
                f"net.{table} has an element in service, which the linear model does not cover; "
                f"{remedy}, and set its in_service to False"
            )
    if "in_ka" in net.switch and (net.switch["in_ka"].notna() & net.switch["closed"]).any():
        raise InputError(
            "net.switch has a rated current in_ka, which the linear model does not cover; give "
            "that rating to the switch's line as max_i_ka, and set in_ka to NaN"
        )
    if not (net.ext_grid["in_service"].any() or (net.gen["slack"] & net.gen["in_service"]).any()):
        raise InputError("the net has no supply; add one with pandapower.create_ext_grid")
