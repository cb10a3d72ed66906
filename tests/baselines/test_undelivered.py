import pytest

from baselines import solve
from baselines.optimum import why_undelivered
from tests.scenarios import small
from v2g_gym import CarCost


def dear(name, per_kwh):
    return CarCost(name, lambda car, ops: per_kwh * car.hours * ops.pos(car.power_kw))


# The car needs 10 kWh in four hours, beside a base load of 10 kW.
CAUSES = {
    "cannot take 6.0 kWh in their stays even at full power": small({"max_power_kw": 1}),
    "limit of 1.5 kW holds back 4.0 kWh: raise max_power_kw.": small({}, max_power_kw=1.5),
    "leaves 0 to 2 kW, holds back 7.0 kWh: raise max_import_kw.": small(
        {}, max_import_kw=[12, 11, 10, 5]
    ),
    "holds back 2.0 kWh: raise max_power_kw in feeders.": small(
        {}, feeders=[{"chargers": [0], "max_power_kw": 2}]
    ),
    "Delivering 6.0 kWh would cost more than the penalty of 22 a kWh": small({}, rho=22),
    "a further 10.0 kWh: raise max_power_kw or max_import_kw.": small(
        {}, max_power_kw=[0, 0, 9, 9], max_import_kw=[19, 19, 10, 10]
    ),
    "The grid holds back 8.0 kWh: raise max in grid": small(
        {}, grid=[{"name": "cable", "weights": [2], "max": 1}]
    ),
    "steps hold back 10.0 kWh: lower min_current_a": small({"min_on_kw": 4}, max_power_kw=3),
    "The cost term 'dear' makes 10.0 kWh more costly than the penalty of 1000": small({}).replace(
        costs=["reserve", dear("dear", 2000)]
    ),
    "Together the terms 'one' and 'two' make a further 10.0 kWh more costly": small({}).replace(
        costs=[dear("one", 600), dear("two", 600)]
    ),
}


@pytest.mark.parametrize("said", CAUSES)
def test_one_cause_is_named_alone(said):
    text = why_undelivered(CAUSES[said])
    assert said in text and text.count(": ") == 1 and "of 10.0 kWh undelivered" in text


def test_several_causes_come_largest_first():
    scenario = small({}, {"max_power_kw": 2}, max_power_kw=2, max_import_kw=100)
    text = why_undelivered(scenario, solve(scenario))
    assert text.index("holds back 10.0 kWh") < text.index("cannot take 2.0 kWh")
    assert "12.0 of 20.0 kWh" in text and "import" not in text


def test_little_undelivered_needs_no_word():
    assert why_undelivered(small({})) is None and why_undelivered(small()) is None
    assert why_undelivered(small({}, max_power_kw=2.4)) is None
    assert "0.4 of 10.0" in why_undelivered(small({}, max_power_kw=2.4), share=0.01)


def test_no_cause_is_larger_than_the_shortfall():
    """At rho = 0.1 the car would sell all it may, but its own term holds the shortfall at 5 kWh."""
    squared = CarCost("squared", lambda car, ops: 0.09 * ops.square(car.shortfall_kwh))
    day = small({}, kind="bill", rho=0.1).replace(costs=[squared])
    assert why_undelivered(day) == (
        "The optimum leaves 5.0 of 10.0 kWh undelivered. "
        "Delivering 5.0 kWh would cost more than the penalty of 0.1 a kWh: raise rho."
    )


def test_a_shortfall_above_the_need_is_explained_by_discharging():
    text = why_undelivered(small({"min_kwh": 16}, kind="bill", rho=0.1))
    assert "discharges cars, so they lack 14.0 kWh" in text and "came for 10.0 kWh" in text
