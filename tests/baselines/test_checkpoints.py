import functools
import json
import os
import types
from pathlib import Path

import numpy as np
import pytest

from baselines import Policy, evaluate
from tests.invented_site import invented_sessions, write_site
from v2g_gym import CarCost, InputError

QUICK = {"chargers": 5, "slot_minutes": 240, "progress": False}
LEVEL = 0.5
SETTINGS = types.ModuleType("my_settings")
SETTINGS.level = 1.0


def constant(observation, level=0.5):
    return np.full(5, level)


def falling(observation, level=0.5):
    return np.linspace(level, 0, 5)


def cost(policy, episodes=2, **keywords):
    return evaluate({"mine": policy}, episodes, **QUICK | keywords)["mine"]["cost"]


class Counting:
    """Gives up in the fourth episode it sees while `fragile`."""

    episodes, fragile = 0, False

    def reset(self):
        Counting.episodes += 1
        if Counting.fragile and Counting.episodes == 4:
            raise KeyboardInterrupt

    def __call__(self, observation):
        return constant(observation)


def test_an_interrupted_evaluation_resumes(tmp_path, monkeypatch):
    path = tmp_path / "done.jsonl"
    monkeypatch.setattr(Counting, "fragile", True)
    with pytest.raises(KeyboardInterrupt):
        cost(Counting(), 5, checkpoint=path)
    path.write_text(path.read_text() + '\n["cut sho')
    assert cost(Counting(), 5, checkpoint=path) == cost(constant, 5)
    assert Counting.episodes == 4 + 1 + 2  # one stored episode is played again as a check
    # Neither another policy of the same name nor another objective is mistaken for it.
    assert cost("idle", 5, checkpoint=path) == cost("idle", 5)
    cost(Counting(), 5, checkpoint=path, rho=7)
    assert Counting.episodes == 7 + 5


class Weightless:
    def state_dict(self):
        return {}


class Holder:
    """Its `rare` attribute changes one episode only, which a single replay would miss."""

    def __init__(self, rare):
        self.policy, self.rare, self.episode = Weightless(), rare, -1

    def reset(self):
        self.episode += 1

    def __call__(self, observation):
        return constant(observation, self.rare if self.episode == 1 else 0.5)


@pytest.mark.parametrize(
    "pair",
    [
        lambda: (Holder(0.5), Holder(0.1)),
        lambda: (functools.partial(constant, level=0.3), functools.partial(falling, level=0.3)),
    ],
)
def test_a_changed_policy_runs_again(tmp_path, pair):
    first, second = (cost(policy, 3, checkpoint=tmp_path / "c") for policy in pair())
    assert first != second == cost(pair()[1], 3)


def test_a_change_that_no_digest_sees_withdraws_all_stored_episodes(tmp_path, monkeypatch):
    def reads(observation):
        return constant(observation, float(os.getenv("LEVEL", "0.5")))

    before = cost(reads, 4, checkpoint=tmp_path / "d")
    monkeypatch.setenv("LEVEL", "0.1")
    assert cost(reads, 1, checkpoint=tmp_path / "d") == cost(reads, 1)
    assert cost(reads, 4, checkpoint=tmp_path / "d") == cost(reads, 4) != before


class Base(Policy):
    level = 3.0
    table = {"level": 1.0}

    def reset(self, seed=None):
        self.rare = seed == 0  # not the busiest episode, so that a replay misses the change

    def power_kw(self, view):
        return np.full(
            5, self.level * self.table["level"] * LEVEL * SETTINGS.level if self.rare else 3.0
        )


class Mine(Base):
    pass


@pytest.mark.parametrize(
    "change",
    [
        lambda patch: patch.setattr(Base, "level", 1.0),
        lambda patch: patch.setattr(Mine, "level", 1.0),
        lambda patch: patch.setitem(Base.table, "level", 0.2),
        lambda patch: patch.setitem(globals(), "LEVEL", 0.1),
        lambda patch: patch.setattr(SETTINGS, "level", 0.2),
    ],
)
def test_a_changed_class_or_global_variable_runs_again(tmp_path, monkeypatch, caplog, change):
    before = cost(Mine, 4, checkpoint=tmp_path / "c")
    assert cost(Mine, 4, checkpoint=tmp_path / "c") == before and "4 of 4" in caplog.text
    change(monkeypatch)
    assert cost(Mine, 4, checkpoint=tmp_path / "c") == cost(Mine, 4) != before
    assert "does not repeat" not in caplog.text


def test_a_changed_term_runs_again(tmp_path, monkeypatch, caplog):
    def best(weight, checkpoint=tmp_path / "c"):
        def effort(car, ops):
            return weight * LEVEL * float(os.getenv("LEVEL", "1")) * ops.square(car.power_kw)

        result = evaluate([], 1, costs=[CarCost("effort", effort)], checkpoint=checkpoint, **QUICK)
        return result["optimal"]["cost"]

    costs = [best(1), best(2)]
    assert best(1) == costs[0] and caplog.text.count("already done") == 1
    monkeypatch.setitem(globals(), "LEVEL", 5)
    costs.append(best(1))
    monkeypatch.setenv("LEVEL", "7")
    costs.append(best(1))
    assert costs == sorted(set(costs)) and costs[-1] == best(1, None)


def test_other_training_weeks_run_mpc_expected_again(tmp_path):
    sessions, costs = invented_sessions(), []
    training = (sessions.arrival.map(lambda t: (t.toordinal() - 1) // 7) % 4 == 2).to_numpy()
    for factor in (1, 2):
        sessions.loc[training, "energy_kwh"] *= factor
        where = {"site": write_site(tmp_path, sessions), "chargers": None}
        costs.append(cost("mpc_expected", 1, checkpoint=tmp_path / "c", **where))
    assert costs[0] != costs[1] == cost("mpc_expected", 1, **where)


def test_damaged_lines_are_run_again(tmp_path):
    path = tmp_path / "c"
    right = cost(constant, checkpoint=path)
    key, record = json.loads(path.read_text().split("\n")[-1])
    damaged = ["5", "null", '"ab"', "[[], 1]", "[" * 9999, "9" * 5000, json.dumps([key, 5])]
    for line in (*damaged, json.dumps([key, record | {"cost": "x"}]), json.dumps([key, {}])):
        path.write_text(f"{path.read_text()}\n{line}")
        assert cost(constant, checkpoint=path) == right


def test_a_released_checkpoint_is_kept_but_not_believed(tmp_path, caplog):
    released = Path(__file__).with_name("released_checkpoint.jsonl").read_text()
    path = tmp_path / "c"
    path.write_text(text := released.replace('"cost": 2', '"cost": 9'))
    rows = [evaluate(["steady_rate"], 2, checkpoint=c, **QUICK).results for c in (path, None, path)]
    assert len({tuple(row["cost"] for row in each) for each in rows}) == 1
    assert caplog.text.count("another version") == caplog.text.count("already done") == 1
    assert path.read_text().startswith(text)


def test_a_foreign_file_is_not_used_as_a_checkpoint(tmp_path):
    (tmp_path / "thesis.tex").write_text("mine")
    with pytest.raises(InputError, match="not an evaluation checkpoint"):
        evaluate([], 1, checkpoint=tmp_path / "thesis.tex", **QUICK)
    assert (tmp_path / "thesis.tex").read_text() == "mine"
