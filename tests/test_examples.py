"""The examples run, with small budgets, and print what they promise."""

import re
import runpy
import sys
from pathlib import Path

import minari
import pytest

from baselines import solve

ROOT = Path(__file__).parents[1]


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run_example(name, monkeypatch, *arguments):
    monkeypatch.setattr(sys, "argv", [name, *arguments])
    return runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")


@pytest.mark.parametrize(
    ("name", "row"),
    [
        ("plain_ppo.py", "plain PPO"),
        ("multi_agent_ppo.py", "shared PPO"),
        ("charger_policy.py", "trained"),
        ("own_controller.py", "mine"),
        ("torch_policy_gradient.py", "mine"),
    ],
)
def test_examples_print_a_gap(name, row, monkeypatch, capsys):
    run_example(name, monkeypatch, "1")
    assert re.search(rf"^{row} +[\d.,]+%", capsys.readouterr().out, re.MULTILINE)


@pytest.mark.filterwarnings("ignore:.*is set to None")  # Minari asks for an author and a link
def test_the_minari_example_exports_optimal_trajectories(tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    run_example("minari_dataset.py", monkeypatch, "2")
    dataset = minari.load_dataset("v2g/optimal-v0")
    env = dataset.recover_environment()
    assert dataset.total_steps == 2 * 96
    for seed, episode in enumerate(dataset):
        assert (env.reset(seed=seed)[0] == episode.observations[0]).all()
        assert episode.rewards.sum() == pytest.approx(-solve(env.unwrapped.scenario).cost, rel=1e-5)


def test_the_readme_picture_can_be_drawn(tmp_path, monkeypatch):
    run_example("plot_a_day.py", monkeypatch)
    assert (tmp_path / "day.png").read_bytes().startswith(b"\x89PNG")


def test_the_optimum_tracks_a_set_point_best(monkeypatch, capsys):
    example = run_example("track_a_set_point.py", monkeypatch, "1")
    (day,) = example["days"]
    miss_kw = solve(day).power_kw.sum(axis=1) + day.base_load_kw
    errors_kw = dict(re.findall(r"^(\w+) .* error +([\d.]+) kW", capsys.readouterr().out, re.M))
    assert float(errors_kw["optimal"]) == pytest.approx((miss_kw**2).mean() ** 0.5, abs=0.01)
    assert float(errors_kw["optimal"]) < 0.2 * float(errors_kw["uncontrolled"])
