"""From a pandapower net to policies' gaps and their voltages. Run: python examples/power_flow.py

The houses at the weak end of a village get two chargers each. It needs the extra `grid`.
"""

import pandapower
import pandapower.networks

from baselines import evaluate, trajectory
from v2g_gym import save_grid
from v2g_gym.grids import pandapower_limits

net = pandapower.networks.create_kerber_dorfnetz()
pandapower.runpp(net, numba=False)
buses = 2 * list(net.res_bus["vm_pu"][net.load["bus"]].nsmallest(16).index)

print("Building the grid's limits and checking them by AC power flow...")
model = pandapower_limits(net, buses, 7.4, voltage_band_pu=(0.97, 1.03), base_load_kw=(20, 120))
print(model.report)
save_grid(model.limits, "village.json", about=model.report)  # this runs without pandapower

# The site's own limits are out of reach, so that only the grid holds the chargers back.
village = {"site": "residential", "chargers": len(buses), "problem": "bill", "slot_minutes": 60}
village |= {"min_power_kw": -1000, "max_power_kw": 1000}
village["phases"] = 3  # the power flow is balanced, so it does not cover single-phase cars
print(evaluate(["cheapest_slots_first", "mpc"], episodes=2, grid="village.json", **village))

houses, nominal_kw = net.load.index, 1000 * net.load["p_mw"].sum()
chargers = pandapower.create_loads(net, buses, p_mw=0.0)
lowest_pu = {}
for name, grid in (("without the limits", None), ("with them", "village.json")):
    day, voltages_pu = trajectory("cheapest_slots_first", grid=grid, **village), []
    for _, slot in day.groupby("slot"):
        net.load.loc[houses, "scaling"] = slot["base_load_kw"].iloc[0] / nominal_kw
        net.load.loc[chargers, "p_mw"] = slot["power_kw"].to_numpy() / 1000
        pandapower.runpp(net, numba=False)
        voltages_pu.append(net.res_bus["vm_pu"].min())
    lowest_pu[name] = min(voltages_pu)
    print(f"Lowest voltage of cheapest_slots_first {name}: {lowest_pu[name]:.4f} pu")
