import copy
import re
import runpy
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from scipy.optimize import linprog

from benchmarks.grids import busy_days, crowded, judged_by_pandapower
from tests.scenarios import small
from v2g_gym import InputError
from v2g_gym.grids import pandapower_limits

pandapower = pytest.importorskip("pandapower", reason='it needs `pip install ".[grid]"`')
BUSES = [2, 2, 3, 3, 4, 4, 4, 4]


def street(cable_km=0.25):
    """A transformer, then three houses along a cable."""
    net = pandapower.create_empty_network()
    pandapower.create_buses(net, 5, [20, 0.4, 0.4, 0.4, 0.4])
    pandapower.create_ext_grid(net, 0)
    pandapower.create_transformer(net, 0, 1, "0.25 MVA 20/0.4 kV")
    pandapower.create_lines(net, [1, 2, 3], [2, 3, 4], cable_km, "NAYY 4x120 SE")
    pandapower.create_loads(net, [2, 3, 4], p_mw=0.01, q_mvar=0.002)
    return net


@pytest.mark.parametrize("binding", ["voltage", "trafo"])
def test_the_ac_flow_finds_no_violation_and_little_unused(binding):
    net = street(0.25 if binding == "voltage" else 0.02)
    net.trafo["sn_mva"] = 0.05 if binding == "trafo" else 0.25
    model = pandapower_limits(net, BUSES, 7.4, (0.95, 1.05))
    assert len(net.load) == 3 and all(binding in limit.name for limit in model.limits)
    assert 0 < model.unused < 0.1 and f"{model.unused:.1%}" in model.report
    (day,) = busy_days(
        "residential", len(BUSES), 1, problem="bill", slot_minutes=60, grid=model.limits
    )
    _, broken, unused = judged_by_pandapower(net, BUSES, (0.95, 1.05), [crowded(day)])
    assert broken == 0 and len(unused) > 2 and np.mean(unused) < 0.1


def test_a_base_load_that_alone_breaks_a_limit_is_reported():
    with pytest.warns(UserWarning, match="alone breaks the limit 'bus 4 low voltage'"):
        model = pandapower_limits(street(), BUSES, 7.4, (0.95, 1.05), base_load_kw=(0, 80))
    (limit,) = (limit for limit in model.limits if limit.name == "bus 4 low voltage")
    assert "alone breaks" in model.report and 0 < limit.max < 80 * limit.base_load_weight


@pytest.mark.parametrize(
    ("change", "said"),
    [
        ({"buses": [2, 9]}, "bus 9 is not"),
        ({"buses": []}, "empty"),
        ({"net": "street.json"}, "pandapower net"),
        ({"voltage_band_pu": (207, 253)}, "voltage_band_pu"),
        ({"base_load_kw": (0, 5000)}, "does not converge at a base load"),
    ],
)
def test_bad_arguments_are_named(change, said):
    with pytest.raises(InputError, match=said):
        pandapower_limits(**{"net": street(), "buses": BUSES, "charger_kw": 7.4} | change)


def test_the_example_keeps_the_band_only_with_the_limits(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "power_flow.py"))
    unlimited_pu, limited_pu = example["lowest_pu"].values()
    assert unlimited_pu < 0.97 <= limited_pu < 0.975 and "mpc " in capsys.readouterr().out


def ring(second_cable="NAYY 4x150 SE", tie_ka=0.06):
    """Two feeders from one transformer, whose ends a weak tie joins."""
    net = pandapower.create_empty_network()
    pandapower.create_buses(net, 4, [20, 0.4, 0.4, 0.4])
    pandapower.create_ext_grid(net, 0)
    pandapower.create_transformer(net, 0, 1, "0.63 MVA 20/0.4 kV")
    pandapower.create_line(net, 1, 2, 0.2, "NAYY 4x150 SE")
    pandapower.create_line(net, 1, 3, 0.2, second_cable)
    pandapower.create_line_from_parameters(net, 2, 3, 0.01, 0.642, 0.083, 0, tie_ka)
    pandapower.create_loads(net, [2, 3], 0.01)
    return net, [2] * 4 + [3] * 4


def three_windings():
    net = pandapower.create_empty_network()
    pandapower.create_buses(net, 3, [20, 0.69, 0.4])
    pandapower.create_ext_grid(net, 0)
    ratings = 20, 0.69, 0.4, 0.13, 0.09, 0.06, 4, 4, 4, 1, 1, 1, 0.3, 0.2
    pandapower.create_transformer3w_from_parameters(net, 0, 1, 2, *ratings)
    pandapower.create_loads(net, [1, 2], [0.02, 0.01], [0.005, 0.003])
    return net, [1] * 4 + [2] * 4


def with_an_open_switch():
    net = street(0.02)
    net.line["max_i_ka"], net.load["p_mw"] = 0.12, 0.02
    pandapower.create_switch(net, 3, 2, "l", closed=False)
    return net, [2, 2, 3, 3]


def with_own_limits():
    net = street(0.1)
    net.line.loc[2, "max_loading_percent"] = 20
    net.bus.loc[3, ["min_vm_pu", "max_vm_pu"]] = 0.97, 1.01
    return net, BUSES


def worst_excess(net, buses, limits, base_load_kw):
    """By pandapower's own results, in random corners of the allowed powers; 0 is at a limit."""
    net, rng, worst = copy.deepcopy(net), np.random.default_rng(1), -np.inf
    pandapower.runpp(net, numba=False)
    net.load["scaling"] = base_load_kw / 1000 / net.res_load["p_mw"].sum()
    chargers = pandapower.create_loads(net, buses, 0.0)
    rooms = [max(0, limit.max - base_load_kw * limit.base_load_weight) for limit in limits]
    for _ in range(16):
        aim = rng.normal(size=len(net.bus))[buses]
        power_kw = linprog(aim, [limit.weights for limit in limits], rooms, bounds=(-22, 22)).x
        net.load.loc[chargers, "p_mw"] = power_kw / 1000
        pandapower.runpp(net, numba=False)
        for kind in ("line", "trafo", "trafo3w"):
            most = net[kind].reindex(columns=["max_loading_percent"]).iloc[:, 0].fillna(100)
            worst = np.nanmax([worst, *(net[f"res_{kind}"]["loading_percent"] / most - 1)])
        band = net.bus.reindex(columns=["min_vm_pu", "max_vm_pu"])
        low, high = band["min_vm_pu"].fillna(0.9), band["max_vm_pu"].fillna(1.1)
        voltage_pu = net.res_bus["vm_pu"]
        worst = np.nanmax([worst, *(low - voltage_pu), *(voltage_pu - high)])
    return worst


@pytest.mark.parametrize(
    "build",
    [
        ring,
        lambda: ring("94-AL1/15-ST1A 0.4", tie_ka=0.03),
        three_windings,
        with_an_open_switch,
        with_own_limits,
    ],
    ids=["ring", "ring with reactive flow", "three windings", "open switch", "own limits"],
)
def test_no_allowed_power_overloads_any_element(build):
    net, buses = build()
    model = pandapower_limits(net, buses, 22, base_load_kw=(0, 30))
    for base_load_kw in (0, 20, 30):
        assert -0.1 < worst_excess(net, buses, model.limits, base_load_kw) <= 0
    assert ("net's own limits" in model.report) == (build is with_own_limits)


@pytest.mark.parametrize(
    ("add", "said"),
    [
        (lambda net: pandapower.create_asymmetric_load(net, 2, 0.01), "net.asymmetric_load"),
        (lambda net: pandapower.control.DiscreteTapControl(net, 0, 0.99, 1.01), "net.controller"),
        (lambda net: pandapower.create_switch(net, 1, 0, "l", in_ka=0.1), "in_ka"),
        (lambda net: net.ext_grid.drop(0, inplace=True), "no supply"),
    ],
)
def test_what_the_model_does_not_cover_is_refused(add, said):
    add(net := street())
    with pytest.raises(InputError, match=said):
        pandapower_limits(net, BUSES, 7.4)


def test_the_env_refuses_stronger_cars_and_warns_of_single_phases(caplog):
    limits = pandapower_limits(street(), [3, 4], 7.4).limits
    weak = {"max_power_kw": 7.4, "min_power_kw": -7.4}
    with pytest.raises(InputError, match="up to 7.4 kW"):
        gym.make("V2G-v0", scenario=small(weak, {"max_power_kw": 11}), grid=limits)
    gym.make("V2G-v0", scenario=small(weak, weak), grid=limits)
    assert "some cars have one phase" in caplog.text


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore:pkg_resources")
def test_the_snippets_of_the_manual_run_without_warnings(tmp_path, monkeypatch, capsys, caplog):
    """Those marked `py`, which tests/test_docs.py leaves out because they need both tools."""
    pytest.importorskip("acnportal.acnsim", reason="it needs acnportal")
    monkeypatch.chdir(tmp_path)
    page = (Path(__file__).parents[2] / "docs" / "grids.md").read_text(encoding="utf-8")
    snippets = re.findall(r"```py\n(.*?)```", page, re.DOTALL)
    for snippet in snippets:
        exec(snippet, {})
    printed = capsys.readouterr().out
    assert len(snippets) == 2 and "True" in printed and "no violation" in printed
    assert not [record for record in caplog.records if record.name == "v2g_gym"]
