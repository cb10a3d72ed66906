import numpy as np
import pytest
from matplotlib.figure import Figure

from agents import plots
from baselines import evaluate, solve
from tests.scenarios import case, small
from v2g_gym import InputError

pytestmark = pytest.mark.filterwarnings("error")


def panel(figure, label):
    return next(axes for axes in figure.axes if axes.get_ylabel() == label)


def curves(axes):
    return {patch.get_label(): patch.get_data().values for patch in axes.patches}


def maps(figure):
    return {axes.get_title(): axes.images[0] for axes in figure.axes if axes.images}


@pytest.mark.parametrize("scenario", [case("congested_shortfall"), small()])
def test_plots_are_figures_of_the_schedule(tmp_path, scenario):
    power_kw = solve(scenario).power_kw
    figure = plots.plot_schedule(scenario, power_kw)
    plots.save_figure(figure, tmp_path / "day.svg")
    assert isinstance(figure, Figure) and "<svg" in (tmp_path / "day.svg").read_text("utf-8")
    load_kw = curves(panel(figure, "total load (kW)"))["schedule"]
    np.testing.assert_allclose(load_kw, 10 + power_kw.sum(axis=1))
    with pytest.raises(InputError, match="shape"):
        plots.plot_schedule(scenario, power_kw[1:])


def test_a_solution_is_named_and_priced_beside_uncontrolled_charging():
    scenario = case("valley_filling")
    result = evaluate([], 1, scenario=scenario, progress=False)
    figure = plots.plot_solution(scenario, solve(scenario), site="$5 depot$")
    assert figure.get_suptitle().startswith(r"\$5 depot\$, problem load_flattening")
    shown = dict(title.replace(",", "").split(": cost ") for title in maps(figure))
    assert list(shown) == ["optimal", "uncontrolled"]
    for name, cost in shown.items():
        assert float(cost) == pytest.approx(result[name]["cost"], abs=0.5)


def test_an_idle_charger_does_not_look_vacant():
    scenario = small({"departure": 2})
    (image,) = maps(plots.plot_schedule(scenario, np.zeros((4, 1)))).values()
    idle, _, vacant, _ = image.to_rgba(image.get_array())[0, :, :3]
    assert vacant.min() == 1 and idle.max() < 0.85


def test_the_meter_and_the_site_battery_are_shown_for_what_they_are():
    battery = {"stationary": True, "min_power_kw": -90, "max_power_kw": 90, "capacity_kwh": 400}
    tariff = {"demand_charge": 1, "previous_peak_kw": 12, "carbon_price": 2, "carbon_kg_per_kwh": 3}
    scenario = small({}, battery, max_import_kw=70, **tariff).with_problem("bill")
    power_kw = np.array([[5, 50], [0, -50], [0, 0], [0, 0]])
    figure = plots.plot_schedule(scenario, power_kw)
    load = curves(panel(figure, "total load (kW)"))
    assert set(load["import cap"]) == {70} and set(load["previous peak"]) == {12}
    assert (curves(panel(figure, "price (per kWh)"))["price + carbon"] == scenario.price + 6).all()
    assert list(*curves(panel(figure, "site battery (kW)")).values()) == [50, -50, 0, 0]
    (image,) = maps(figure).values()
    assert image.get_array().shape == (1, 4) and image.get_clim() == (-5, 5)
    assert figure.get_suptitle().endswith(", 1 car")

    unpriced = plots.plot_schedule(scenario.with_problem("user_friendly"), power_kw)
    assert "previous peak" not in curves(panel(unpriced, "total load (kW)"))
    assert "price + carbon" not in curves(panel(unpriced, "price (per kWh)"))


def test_a_long_episode_gets_the_full_width_and_shows_in_a_notebook():
    scenario = small({}, slot_minutes=24 * 60)
    figure = plots.plot_solution(scenario, solve(scenario))
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert all(image.axes.get_position().width > 0.75 for image in maps(figure).values())


def test_the_tightest_grid_limits_are_shown_with_the_base_loads_part():
    grid = [{"name": f"loose {n}", "weights": [1], "max": 100 + n} for n in range(4)]
    grid.append({"name": "cable", "weights": [2], "max": 20, "base_load_weight": 1})
    figure = plots.plot_schedule(small({}, grid=grid), np.array([[5], [0], [-5], [0]]))
    shown = curves(panel(figure, "tightest grid limits (% used)"))
    assert list(shown) == ["loose 0", "loose 1", "cable"]
    assert list(shown["cable"]) == [100, 50, 0, 50]


@pytest.fixture(scope="module")
def good_and_poor():
    return evaluate(["steady_rate", "idle"], 2, chargers=4, slot_minutes=120, progress=False)


def test_no_line_crosses_the_gaps_numbers(good_and_poor):
    figure = plots.plot_gaps(good_and_poor)
    figure.draw_without_rendering()
    (axes,) = figure.axes
    labels = axes.child_axes[0].get_yticklabels()
    assert [label.get_text() for label in labels if "(" not in label.get_text()] == [
        "0.00%",
        "100%",
    ]
    assert all(label.get_window_extent().x0 > axes.get_window_extent().x1 for label in labels)


def test_a_poor_policy_does_not_flatten_the_other_bars(good_and_poor):
    figure = plots.plot_terms(good_and_poor)
    figure.draw_without_rendering()
    flattening, best = figure.axes[0], good_and_poor["optimal"]["terms"]["flattening"]
    for bar, row in zip(flattening.patches, good_and_poor.results[1:], strict=True):
        assert bar.get_width() == pytest.approx(row["terms"]["flattening"] - best)
        assert abs(bar.get_window_extent().width) > 0.05 * flattening.get_window_extent().width


def test_learning_curves_show_the_mean_and_range_of_the_seeds(tmp_path):
    logs = {"seed-0": "0,0,1.0\n100,5,0.2\n", "seed-1": "0,0,0.8\n50,4,0.4\n200,9,0.1\n"}
    for name, rows in logs.items():
        (tmp_path / name).mkdir()
        (tmp_path / name / "progress.csv").write_text(f"steps,seconds,validation_gap\n{rows}")
    result = evaluate(["steady_rate"], 2, chargers=3, slot_minutes=180, progress=False)
    (axes,) = plots.plot_learning_curves({"ppo": tmp_path}, result).axes
    mean, *levels = (line for line in axes.lines if len(line.get_ydata()))
    np.testing.assert_allclose(mean.get_xydata(), [[0, 90], [50, 50], [100, 25]])
    band = {(x, round(y)) for x, y in axes.collections[0].get_paths()[0].vertices}
    assert band == {(0, 80), (0, 100), (50, 40), (50, 60), (100, 20), (100, 30)}
    assert {line.get_ydata()[0] for line in levels} == {100 * result["steady_rate"]["gap"], 100}
    (tmp_path / "seed-1" / "progress.csv").write_text("steps,validation_gap\n0,many\n")
    with pytest.raises(InputError, match="seed-1.progress.csv"):
        plots.plot_learning_curves(tmp_path)
