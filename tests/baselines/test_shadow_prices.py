"""Shadow prices where the dual alone is ambiguous, against solving again with more room."""

import pytest

from baselines import solve
from tests.scenarios import small

ONE_WAY = {"min_power_kw": 0}
EMPTY = {"min_kwh": 20}  # it may discharge, but has nothing to give
FULL = {"initial_kwh": 60, "target_kwh": 50}


def cable(room):
    return {"grid": [{"name": "cable", "weights": [2], "max": [room, 16, 16]}]}


def site(room):
    return {"max_power_kw": [room, 8, 8]}


def no_export(room):
    return {"min_power_kw": [-room, -8, -8]}


@pytest.mark.parametrize("solver", ["cvxpy", "structured"])
@pytest.mark.parametrize("kind", ["bill", "user_friendly"])
@pytest.mark.parametrize(
    ("car", "limit", "first_price"),
    [
        (ONE_WAY, cable, 1),
        (EMPTY, cable, 1),
        (ONE_WAY, site, 1),
        (EMPTY, site, 1),
        (FULL, no_export, 9),
    ],
)
def test_a_limit_without_room_has_the_price_of_the_first_unit(
    car, limit, first_price, kind, solver
):
    closed, opened = (
        solve(small(car, kind=kind, price=[first_price, 3, 3], **limit(room)), solver)
        for room in (0, 0.001)
    )
    price = closed.grid_shadow_price["cable"] if limit is cable else closed.shadow_price
    assert abs(price[0]) == pytest.approx((closed.cost - opened.cost) / 0.001, rel=0.01)
    assert (price[0] < -0.01) if limit is no_export else (price[0] > 0.01)


def test_more_room_saves_nothing_if_the_car_does_not_want_it():
    best = solve(small(ONE_WAY, kind="bill", price=[5, 3, 3], **site(0)))
    assert best.shadow_price[0] == pytest.approx(0, abs=1e-4)
