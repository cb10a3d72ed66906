"""`baselines/reach.py` repeats the kernel's battery rules for arrays; these hold the two equal."""

from types import SimpleNamespace

import numpy as np
import pytest

from baselines import reach
from tests.scenarios import random_scenario
from v2g_gym.kernel import battery


@pytest.mark.parametrize("library", ["numpy", "torch"])
@pytest.mark.parametrize("h", [1 / 12, 1.5])
def test_reach_equals_the_kernel(h, library):
    array = pytest.importorskip(library).asarray
    rows = np.concatenate([random_scenario(seed, ("losses", "taper")).rows for seed in range(30)])
    cars = [SimpleNamespace(**dict(zip(rows.dtype.names, row, strict=True))) for row in rows]
    fields = {name: rows[name].copy() for name in rows.dtype.names} | {
        "room_kwh": rows["capacity_kwh"] - rows["initial_kwh"],
        "spare_kwh": rows["initial_kwh"] - rows["min_kwh"],
        "need_kwh": rows["target_kwh"] - rows["initial_kwh"],
    }
    view = SimpleNamespace(**{name: array(values) for name, values in fields.items()})

    def check(ours, of_car):
        np.testing.assert_allclose(ours, [of_car(car) for car in cars], rtol=1e-5, atol=1e-7)

    low_kw, high_kw = reach.power_interval_kw(view, h)
    check(low_kw, lambda car: battery.power_interval(car, car.initial_kwh, h)[0])
    check(high_kw, lambda car: battery.power_interval(car, car.initial_kwh, h)[1])
    check(
        reach.power_for_kw(view, view.need_kwh, h),
        lambda car: battery.power_for_kw(car, car.target_kwh - car.initial_kwh, h),
    )
    check(
        reach.deferrable_kwh(view, 1.0 * view.departure, h),
        lambda car: battery.deferrable_kwh(
            car, car.max_power_kw, car.capacity_kwh - car.target_kwh, car.departure, h
        ),
    )
