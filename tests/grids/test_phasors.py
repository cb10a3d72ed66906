from types import SimpleNamespace

import numpy as np
import pytest

from benchmarks.grids import NETWORKS, STORED, busy_days, judged_by_acn
from v2g_gym import InputError
from v2g_gym.grids import acn_limits, phasor_limits
from v2g_gym.grids.linear_model import needed_rows
from v2g_gym.model.grid import read_grid


@pytest.mark.parametrize("sides", [3, 12, 25])
def test_the_polygon_lies_just_inside_the_circle(sides):
    rng = np.random.default_rng(sides)
    phasors, power_kw = rng.normal(size=(5, 2)) @ [1, 1j], rng.normal(size=(5, 2000))
    limits = phasor_limits("neutral", phasors, 20, sides)
    loading = np.max([limit.weights @ power_kw / limit.max for limit in limits], axis=0)
    current_a = np.abs(phasors @ (power_kw / loading))
    assert len({limit.name for limit in limits}) == sides
    assert 19.9 < current_a.max() <= 20 + 1e-7
    assert current_a.min() == pytest.approx(20 * np.cos(np.pi / sides), rel=1e-3)


def test_currents_in_phase_get_two_exact_limits():
    up, down = phasor_limits("pod", np.array([2, 0, -1]) * np.exp(0.5j), 80)
    assert (up.weights.tolist(), down.weights.tolist()) == ([2, 0, -1], [-2, 0, 1])
    assert up.max == down.max == 80


def test_pruning_keeps_one_of_two_twins_and_what_the_bounds_do_not_imply():
    rows, most = np.array([[1.0, 0], [1, 0], [0, 1], [1, 1], [-1, 0]]), np.array([1.0, 1, 1, 3, 5])
    assert needed_rows(rows, most).tolist() == [True, False, True, False, True]
    assert needed_rows(rows, most, (-4, 4)).tolist() == [True, False, True, False, False]


def test_acn_limits_of_two_stations_on_paper():
    """Each kW is 5 A at 200 V, and the two currents are 120° apart."""
    network = SimpleNamespace(
        station_ids=["a", "b"],
        voltages={"a": 200, "b": 200},
        phase_angles={"a": 30, "b": 150},
        constraint_index=["line"],
        constraint_matrix=np.array([[1.0, -1.0]]),
        magnitudes=np.array([60.0]),
    )
    limits = acn_limits(network, sides=120)
    for power_kw, current_a in [([4, 0], 20), ([4, 4], 20 * 3**0.5), ([4, -4], 20)]:
        loading = max(limit.weights @ power_kw / limit.max for limit in limits)
        assert 60 * loading == pytest.approx(current_a, rel=1e-3)
    assert (limits[0].valid_for.phases, limits[0].valid_for.voltage_v) == (1, 200)


def test_bad_arguments_are_named():
    with pytest.raises(InputError, match="a_per_kw of 'pod'"):
        phasor_limits("pod", ["a", "b"], 80)
    with pytest.raises(InputError, match="ChargingNetwork"):
        acn_limits("caltech")


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore:pkg_resources")
@pytest.mark.parametrize("name", ["caltech", "jpl"])
def test_acn_sim_accepts_every_slot(name):
    sites = pytest.importorskip("acnportal.acnsim", reason="it needs acnportal").sites
    network = getattr(sites, f"{name}_acn")()
    limits = acn_limits(network)
    assert [limit.name for limit in limits] == [x.name for x in read_grid(STORED / f"{name}.json")]
    days = busy_days(*NETWORKS[name], 2, problem="bill", slot_minutes=60, grid=limits)
    _, refused, unused = judged_by_acn(network, days)
    assert refused == 0 and len(unused) > 5 and np.mean(unused) < 0.01
