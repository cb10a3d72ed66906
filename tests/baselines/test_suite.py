import json

import numpy as np
import pytest

from baselines import POLICIES, TASKS, Policy, benchmark, evaluate
from baselines.evaluation.study import Study
from baselines.suite import SUITES, published
from baselines.suite.pooling import Estimate, pool_seeds, pool_tasks
from baselines.suite.tasks import VERSION
from v2g_gym import InputError

# By task: episodes, then sums over the first and last one. See `summary`.
PINNED = {
    "residential/load_flattening": (100, 24146.607, 8.64163),
    "residential/user_friendly": (100, 23450.607, 8.64163),
    "residential/bill": (40, 22327.346, 7.51658),
    "workplace/load_flattening": (100, 34013.09, 8.38738),
    "workplace/user_friendly": (100, 32877.09, 8.38738),
    "workplace/bill": (40, 24354.041, 7.25427),
    "home/load_flattening": (40, 1204.716, 42.68),
    "home/user_friendly": (40, 948.716, 42.68),
    "home/bill": (40, 926.676, 42.68),
    "public/load_flattening": (40, 21512.948, 7.6313),
    "public/user_friendly": (40, 20776.948, 7.6313),
    "public/bill": (40, 20759.448, 7.6313),
    "depot/load_flattening": (40, 26818.932, 17.15268),
    "depot/user_friendly": (40, 25722.932, 17.15268),
    "depot/bill": (40, 25706.432, 17.15268),
    "peak_tariff/bill": (40, 24359.561, 7.25427),
    "tight/load_flattening": (40, 25183.989, 7.25427),
    "tight/user_friendly": (40, 24207.989, 7.25427),
    "residential_week/load_flattening": (10, 338221.56, 54.97098),
    "workplace_week/load_flattening": (10, 356753.819, 53.6976),
    "realistic/load_flattening": (40, 30601.482, 7.25427),
    "realistic/user_friendly": (40, 28857.482, 7.25427),
    "realistic/bill": (40, 28823.312, 7.25427),
}
PINNED_2 = {
    "drivers/load_flattening": (80, 27331.947, 7.87574),
    "tight_drivers/user_friendly": (80, 26027.485, 7.87574),
    "realistic/load_flattening": (80, 30093.745, 7.87574),
    "realistic/user_friendly": (80, 28349.745, 7.87574),
    "amperes/load_flattening": (40, 25802.161, 7.25427),
    "phases/load_flattening": (150, 40556.892, 6.94389),
    "voltage/load_flattening": (120, 33719.611, 8.42542),
    "demand_charge/bill": (300, 23310.259, 7.81555),
    "ageing/bill": (30, 28082.336, 23.5092),
}
QUICK = {"episodes": 2, "progress": False}


def summary(task):
    study = Study({}, 0, task.keywords)
    days = [study.scenario(study.episode(number)) for number in (0, task.episodes - 1)]

    def total(value):
        if isinstance(value, dict | list):
            return sum(map(total, value.values() if isinstance(value, dict) else value))
        return abs(value) if isinstance(value, int | float) else 0

    tables = [day.to_dict() | {"forecast_seed": 0} for day in days]
    return task.episodes, round(total(tables), 3), round(total([t["price"] for t in tables]), 5)


@pytest.mark.parametrize(("suite", "pinned"), [(1, PINNED), (2, PINNED_2)])
def test_the_suites_are_pinned(suite, pinned):
    """If this fails, restore the episodes, or make a new suite of them."""
    assert SUITES[VERSION] is TASKS and list(SUITES[suite]) == list(pinned)
    for name, task in SUITES[suite].items():
        assert summary(task) == pytest.approx(pinned[name], rel=1e-8), name


def test_every_baseline_is_published_for_every_episode():
    assert json.loads(published.PATH.read_text())["suite"] == VERSION
    for name, task in TASKS.items():
        shapes = {policy: regrets.shape for policy, regrets in published.load()[name].items()}
        names = "agent", "agent_rl", "action_0", *POLICIES
        assert shapes == dict.fromkeys(names, (1, task.episodes))


def test_the_published_results_are_what_the_command_gives():
    scores = benchmark(["mpc", "steady_rate", "agent_rl"], tasks="home", **QUICK)
    gaps = {(row["task"], row["policy"], row["published"]): row["gap"] for row in scores.results}
    own = [key[:2] for key in gaps if not key[2]]
    assert len(own) == 3 * (3 + 1)
    for key in own:
        assert gaps[*key, False] == pytest.approx(gaps[*key, True], rel=1e-3, abs=1e-3)


def test_suite_2_is_published_for_every_episode():
    for name, task in SUITES[2].items():
        shapes = {policy: regrets.shape for policy, regrets in published.load(2)[name].items()}
        assert shapes.pop("ppo") == (3, task.episodes)
        assert set(shapes.values()) == {(1, task.episodes)}
        assert {"mpc", "mpc_expected", "mpc_survival", "agent", "agent_realistic"} < set(shapes)
        assert {"agent_rl", "action_0"} < set(shapes)


@pytest.mark.parametrize("name", ["drivers/load_flattening", "amperes/load_flattening"])
def test_suite_2_scores_from_each_tasks_yardstick_as_published(name):
    task, policy = SUITES[2][name], "steady_rate"
    scores = benchmark(policy, suite=2, tasks=name, episodes=4, progress=False)
    bound = task.yardstick == "driver bound"
    result = evaluate([policy], 4, bound=bound, progress=False, **task.keywords)
    from_lower_bound = result[policy]["gap"] + result.to_dict()["runs"][0]["optimum_distance_gap"]
    expected = result[policy]["avoidable_gap"] if bound else from_lower_bound
    gaps = [row["gap"] for row in scores.results if (row["task"], row["policy"]) == (name, policy)]
    assert gaps == [pytest.approx(expected), pytest.approx(expected, rel=1e-2)]
    assert task.yardstick in str(scores)


class Share(Policy):
    def power_kw(self, view):
        return 0.3 * view.max_power_kw


def test_seeds_are_pooled_and_a_partial_fit_is_said():
    seeds = [lambda _: [0.2], lambda _: [0.4]]
    tasks = ["home/load_flattening", "public/load_flattening"]
    scores = benchmark({"small": seeds, "any": Share}, tasks=tasks, **QUICK)
    alone = evaluate(dict(zip("ab", seeds, strict=True)), site="home", **QUICK)
    row = scores["small"]
    assert (row["tasks"], row["seeds"], scores["any"]["tasks"]) == (tasks[:1], 2, tasks)
    assert row["gap"] == pytest.approx((alone["a"]["gap"] + alone["b"]["gap"]) / 2)
    assert "small fits only 1 of 2 tasks" in str(scores)
    assert list(json.loads(scores.to_json())["misfits"]["small"]) == tasks[1:]


def diverged(observation):
    raise FloatingPointError("overflow")


@pytest.mark.parametrize("broken", [lambda _: [np.nan], lambda _: [np.inf], diverged])
def test_a_seed_that_fails_in_one_task_is_not_dropped_from_it(broken):
    plain_size = 14 + 7 + 5 * 96  # the bill shows more

    def seed(observation):
        return broken(observation) if len(observation) > plain_size else [0.2]

    with pytest.raises(InputError, match="home/bill: .*'mine #2'"):
        benchmark({"mine": [lambda _: [0.2], seed]}, tasks="home", **QUICK)


def test_the_guard_and_the_forecast_are_stated_everywhere():
    scores = benchmark("idle", tasks="home/bill", guard=True, forecast_slots=4, **QUICK)
    for text in (str(scores), scores.to_json(), scores.to_csv()):
        assert "guard on" in text and "forecast: 4 slots" in text


def test_agents_share_a_policy_or_have_one_each():
    team = {f"charger_{n}": lambda _: [0.3] for n in range(25)}
    both = {"team": team, "shared": lambda rows: np.full((len(rows), 1), 0.3)}
    scores = benchmark(both, tasks="depot/bill", control="agent", **QUICK)
    central = benchmark(lambda _: [0.3] * 25, tasks="depot/bill", **QUICK)["policy"]
    assert scores["team"]["gap"] == scores["shared"]["gap"] == pytest.approx(central["gap"])
    assert benchmark(team, tasks="depot/bill", **QUICK)["policy"]["gap"] == scores["team"]["gap"]


def test_pooling_on_paper():
    room = np.ones(4)
    seeds = pool_seeds(np.outer([0.3, 0.4, 0.5], room), room)
    margin = 4.303 * 0.1 / 3**0.5  # Student's t with two degrees of freedom
    assert seeds.interval == pytest.approx((0.4 - margin, 0.4 + margin), rel=1e-3)
    # Gaps plus 1% of 2% and 8%, each of which may be twice as large.
    tasks = [Estimate(x - 0.01, np.array([0, x]), np.zeros(2)) for x in (0.02, 0.08)]
    assert pool_tasks(tasks, ["a", "a"]).interval == pytest.approx((0.03, 0.07))
    assert pool_tasks(tasks, ["a", "b"]).interval[1] == pytest.approx(0.04 * 2**0.5**0.5 - 0.01)


@pytest.mark.parametrize(
    ("policies", "keywords", "message"),
    [
        ("idle", {"tasks": "hom"}, "did you mean 'home'"),
        ("idle", {"chargers": 3}, "the tasks fix"),
        ("mcp", {}, "did you mean 'mpc'"),
        ({"mine": lambda _: [0, 0]}, {}, "fits none of these tasks"),
        ({"mine": []}, {}, "empty list"),
    ],
)
def test_bad_input_is_refused(policies, keywords, message):
    with pytest.raises(InputError, match=message):
        benchmark(policies, **{"tasks": "home"} | keywords)
