"""ACN-Sim and pandapower judge the limits built from their networks, for docs/grids.md.

It needs both tools. With --write it also stores the limits that `make bench` reads.
"""

import argparse
import copy
import dataclasses
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from baselines import solve
from benchmarks.pages import publish, table
from v2g_gym import Scenario, save_grid
from v2g_gym.engine.simulate import simulate
from v2g_gym.grids import acn_limits, pandapower_limits

STORED = Path(__file__).parent / "networks"
# The stored networks, each with the site and the number of chargers that it is used for.
NETWORKS = {
    "caltech": ("workplace", 54),
    "jpl": ("workplace", 52),
    "kerber": ("residential", 57),
    "cigre": ("residential", 54),
}
BAND_PU, BASE_LOAD_KW, CHARGER_KW = (0.95, 1.05), (40, 200), 7.4


def busy_days(site: str, chargers: int, count: int, **keywords: Any) -> list[Scenario]:
    """The test days with the most cars, of twice as many, and without the site's own limits."""
    env = gym.make("V2G-v0", site=site, chargers=chargers, split="test", **keywords).unwrapped
    days = []
    for seed in range(2 * count):
        env.reset(seed=seed)
        days.append(env.scenario.replace(min_power_kw=None, max_power_kw=None))
    return sorted(days, key=lambda day: -len(day.sessions))[:count]


def crowded(day: Scenario) -> Scenario:
    """The day with a large battery on every charger, which needs much and trades freely."""
    stay = {"arrival": 0, "departure": day.slots, "stated_departure": None, "wear_per_kwh": 0.0}
    sizes = {"capacity_kwh": 400.0, "initial_kwh": 150.0}
    cars = [
        dataclasses.replace(
            day.sessions[0], charger=n, target_kwh=150 + 7 * (n % 8), **stay, **sizes
        )
        for n in range(day.chargers)
    ]
    return day.replace(sessions=cars)


def slots(days: list[Scenario]) -> Iterator[tuple[float, np.ndarray, bool]]:
    """Each slot's base load, its powers, and whether a limit binds: of the optimum, and of
    projected requests for full power, mostly in one direction for an hour or two."""
    rng = np.random.default_rng(0)
    for day in days:
        charging = np.resize(np.repeat([1, 0, 0.8, 0.2, 1, 0.5], day.slots // 16), day.slots)
        signs = np.where(rng.random((day.slots, day.chargers)) < charging[:, None], 1, -1)
        requests_kw = signs * day.rows["max_power_kw"].max()
        for power_kw in (solve(day).power_kw, simulate(day, requests_kw).power_kw):
            load, room = day.grid_load(power_kw)
            yield from zip(
                day.base_load_kw, power_kw, (load > room - 1e-6).any(axis=0), strict=True
            )


def judged_by_acn(network: Any, days: list[Scenario]) -> tuple[int, int, list[float]]:
    """The slots checked, those refused, and the capacity unused in each that binds."""
    _, power_kw, binds = map(np.array, zip(*slots(days), strict=True))
    current_a = (1000 * power_kw / [network.voltages[s] for s in network.station_ids]).T
    refused = sum(not network.is_feasible(slot_a[:, None]) for slot_a in current_a.T)
    loading = np.abs(network.constraint_current(current_a)) / network.magnitudes[:, None]
    return len(binds), refused, list(1 - loading.max(axis=0)[binds])


def judged_by_pandapower(
    net: Any, buses: Any, band_pu: tuple[float, float], days: list[Scenario]
) -> tuple[int, int, list[float]]:
    """As `judged_by_acn`. Unused is the share by which a slot's powers could still grow."""
    import pandapower

    net, nominal_kw = copy.deepcopy(net), 1000 * net.load["p_mw"].sum()
    houses, chargers = net.load.index, pandapower.create_loads(net, buses, 0.0)

    def excess(base_load_kw: float, power_kw: np.ndarray) -> np.ndarray:
        net.load.loc[houses, "scaling"] = base_load_kw / nominal_kw
        net.load.loc[chargers, "p_mw"] = power_kw / 1000
        pandapower.runpp(net, numba=False)
        volts, lines, trafos = net.res_bus.vm_pu, net.res_line, net.res_trafo
        loading = np.append(lines.loading_percent, trafos.loading_percent) / 100
        return np.nan_to_num([*(band_pu[0] - volts), *(volts - band_pu[1]), *(loading - 1)], nan=-1)

    checked, broken, unused = 0, 0, []
    for base_load_kw, power_kw, binds in slots(days):
        at_limit = excess(base_load_kw, power_kw)
        checked, broken = checked + 1, broken + (at_limit.max() > 0)
        if binds:
            rise = (excess(base_load_kw, 1.05 * power_kw) - at_limit) / 0.05
            unused.append(1 - 1 / (1 + (-at_limit / np.maximum(rise, 1e-12)).min()))
    return checked, broken, unused


def larger(day: Scenario, factor: float) -> Scenario:
    """The day with all its powers and energies times `factor`."""
    sizes = ("min_power_kw", "max_power_kw", "capacity_kwh", "min_kwh", "initial_kwh", "target_kwh")
    sessions = [
        dataclasses.replace(car, **{name: factor * getattr(car, name) for name in sizes})
        for car in day.sessions
    ]
    return day.replace(sessions=sessions, base_load_kw=factor * day.base_load_kw)


def rows(count: int, write: bool) -> Iterator[list[str]]:
    import pandapower.networks as nets
    from acnportal.acnsim import sites

    def row(title: str, limits: list, judged: tuple[int, int, list[float]]) -> list[str]:
        checked, broken, unused = judged
        counts = len(limits[0].weights), len(limits), checked, len(unused), broken
        print(title, *counts, f"{np.mean(unused):.2%}", flush=True)
        return [title, *(f"{count:,}" for count in counts), f"{np.mean(unused):.1%}"]

    for name, title in (("caltech", "Caltech"), ("jpl", "JPL")):
        network = getattr(sites, f"{name}_acn")()
        limits = acn_limits(network)
        days = busy_days(*NETWORKS[name], count, problem="bill", grid=limits)
        days += map(crowded, list(days))
        yield row(f"ACN-Sim, {title}", limits, judged_by_acn(network, days))
        if write:
            save_grid(limits, STORED / f"{name}.json", f"From ACN-Sim's {name}_acn.")
    for name, title, net, chargers, factor in (
        ("kerber", "Kerber village", nets.create_kerber_dorfnetz(), 57, 1),
        ("cigre", "CIGRE low voltage", nets.create_cigre_network_lv(), 54, 1),
        ("", "33-bus, all powers × 10", nets.case33bw(), 50, 10),
        (
            "",
            "synthetic village 1",
            nets.create_synthetic_voltage_control_lv_network("village_1"),
            50,
            1,
        ),
    ):
        buses, loads_kw = np.resize(net.load.bus, chargers), factor * np.array(BASE_LOAD_KW)
        model = pandapower_limits(net, buses, factor * CHARGER_KW, BAND_PU, loads_kw)
        print(model.report)
        days = busy_days("residential", chargers, count, problem="bill", slot_minutes=60)
        days += map(crowded, list(days))
        days = [larger(day, factor).replace(grid=model.limits) for day in days]
        yield row(title, model.limits, judged_by_pandapower(net, buses, BAND_PU, days))
        if write and name:
            save_grid(model.limits, STORED / f"{name}.json", f"From pandapower. {model.report}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=int, default=2)
    parser.add_argument("--write", action="store_true", help="Update docs/grids.md.")
    args = parser.parse_args()
    head = ["network", "chargers", "limits", "slots", "at a limit", "violations", "unused"]
    publish("grids.md", "judged", table(head, rows(args.days, args.write)), args.write)


if __name__ == "__main__":
    main()
