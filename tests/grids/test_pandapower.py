import runpy
from pathlib import Path

import numpy as np
import pytest

from benchmarks.grids import busy_days, crowded, judged_by_pandapower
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
