import numpy as np
import pytest

from baselines import InfeasibleError, solve
from baselines.optimum import solution, structured
from baselines.optimum.car_slots import CarSlots
from baselines.optimum.structured import interior
from baselines.optimum.structured.normal import NormalEquations
from baselines.optimum.structured.program import Formulation
from tests import reference
from tests.scenarios import PHYSICS, case, random_scenario, small, with_extras
from v2g_gym import InputError


def edge_cases(physics, count):
    """Of all three problems; two in three have an import cap or a car below its minimum."""
    for seed in range(count):
        scenario = random_scenario(seed, physics)
        if seed % 3:
            scenario = with_extras(scenario, seed, bill=seed % 3 == 1)
        if scenario.sessions:
            yield scenario


@pytest.mark.parametrize("physics", [(), ("taper", "export"), ("losses",), PHYSICS], ids=str)
def test_equals_cvxpy_and_seldom_falls_back(physics):
    fell_back = []
    for scenario in edge_cases(physics, 45):
        ours = solve(scenario, solver="structured")
        fell_back.append(ours.solver != "structured")
        if not fell_back[-1]:
            theirs = solve(scenario, solver="cvxpy")
            assert ours.exact and theirs.solver in ("PIQP", "CLARABEL")
            assert ours.cost == pytest.approx(theirs.cost, rel=1e-7, abs=1e-5)
            assert reference.violation(scenario, ours.power_kw) <= 1e-9
    assert np.mean(fell_back) <= 0.1


def test_the_normal_equations_against_a_dense_solve():
    rng = np.random.default_rng(0)
    for scenario in edge_cases(PHYSICS, 20):
        program = Formulation(CarSlots.of(scenario)).program
        matrix, columns = program.matrix, np.arange(len(program.low))
        a = np.zeros((len(program.b), len(columns)))
        a[matrix.row, columns] += matrix.in_row
        a[matrix.row + 1, columns] += matrix.in_next_row
        a[matrix.hub + len(program.row_hub), columns] += matrix.in_hub
        weight, x, dx = rng.uniform(0.1, 10, (3, len(columns)))
        expected_dy = np.linalg.solve(a * weight @ a.T, program.b - a @ (x + dx))
        normal, dy = NormalEquations(matrix, program.row_hub, program.first_hub), 0 * program.b
        normal.factor(weight)
        normal.correct(program.b, x, weight, dx, dy)
        np.testing.assert_allclose(dy, expected_dy, rtol=1e-7, atol=1e-7)
        np.testing.assert_allclose(a @ (x + dx), program.b, atol=1e-7)


@pytest.mark.parametrize(("name", "value"), [("MAX_ITERATIONS", 3), ("GAP", 1e9)])
def test_an_unproven_answer_goes_to_cvxpy(monkeypatch, name, value):
    monkeypatch.setattr(interior, name, value)
    monkeypatch.setattr(interior, "_INFEASIBILITY", 1.0)
    monkeypatch.setattr(interior, "_RESIDUAL", np.inf)
    best = solve(case("workplace_flattening"), solver="structured")
    assert best.solver == "PIQP" and best.cost == pytest.approx(276618.71, rel=1e-8)


def test_auto_goes_by_size(monkeypatch):
    day = case("workplace_flattening")
    assert solve(day).solver == "PIQP"
    monkeypatch.setattr(solution, "LARGE_CAR_SLOTS", 100)
    assert solve(day).solver == "structured" and solve(day, solver="cvxpy").solver == "PIQP"


def test_a_stay_of_many_slots_is_left_to_cvxpy_unless_asked_for():
    cars = CarSlots.of(small({"departure": 500}, price=[1] * 500))
    assert structured.run(cars, only_if_faster=True) is None
    assert structured.run(cars, only_if_faster=False)[0].sum() == pytest.approx(10)


def test_what_is_too_large_for_cvxpy_is_refused_only_if_it_is_needed(monkeypatch):
    monkeypatch.setattr(solution, "MAX_CVXPY_CAR_SLOTS", 3)
    assert solve(small({}), solver="structured").exact
    monkeypatch.setattr(interior, "MAX_ITERATIONS", 1)
    with pytest.raises(InputError, match="too large to solve with CVXPY"):
        solve(small({}), solver="structured")


def test_bad_requests_are_refused():
    with pytest.raises(InputError, match="structured"):
        solve(small({}), solver="gurobi")
    with pytest.raises(InfeasibleError, match="include 0"):
        solve(small({"initial_kwh": 50}, min_power_kw=5), solver="structured")


def test_a_point_whose_duals_have_blown_up_is_not_taken_for_the_optimum():
    """Rates of 1e-9 beside ordinary ones once drove the duals to 1e12, which hid the gap."""
    car = {"arrival": 6, "departure": 11, "min_power_kw": -6.6, "max_power_kw": 6.6}
    limits = {"min_power_kw": -225 / 26, "max_power_kw": 225 / 26}
    cars = CarSlots.of(small(car, kind="user_friendly", price=[1] * 12, slot_minutes=120, **limits))
    cars.min_kwh[:], cars.max_kwh[:] = -12.648024235068203, 26.269619669885316
    cars.per_kw2[:], cars.wanted_kwh[:] = 0.10850289650093933, 17.14391271924275
    cars.per_charge_kw[:3] = 1.1081519109516014, 1.048957819106032, 1.1122786946406893
    cars.per_charge_kw[3:] = 1.135421499067423, 0.97670023527461
    cars.per_discharge_kw = cars.per_charge_kw
    cars.per_lacking_kwh[:3] = 0.0, 7.628238945515576e-09, 8.756750842224265e-09
    cars.per_lacking_kwh[3:] = 2.160606381605355, 12.296918747668776
    cars.per_kwh[1:4] = 4.947595077796777e-10, 5.644832776447969e-10, 0.08632571556548996
    ours, reference_kw = (solution.optimise(cars, solver) for solver in ("structured", "cvxpy"))
    np.testing.assert_allclose(ours, reference_kw, atol=1e-3)
