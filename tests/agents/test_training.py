import base64
import csv
import dataclasses
import itertools
import json
import shlex
import signal
import subprocess
import sys
import time
import zipfile

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import DQN, PPO, SAC, TD3

from agents import Recipe, load_policy, train
from agents.cli import options
from agents.network.planner.net import PlannerNet
from agents.training import logs, streams
from agents.training.examples import draw_examples
from agents.training.learners import Backprop
from baselines import evaluate
from tests.scenarios import small
from v2g_gym import CarCost, InputError
from v2g_gym.engine.batch import Batch

COARSE = {"slot_minutes": 120}
QUICK = Recipe(problem="user_friendly", chargers=(6,), steps=48 * 12 * 6, env_keywords=COARSE)
VIEW_STEPS = {"ppo": 25_000, "sac": 10_000, "dqn": 30_000}
ONE_STEP = dataclasses.replace(QUICK, steps=1)


def log_of(folder):
    with (folder / "progress.csv").open() as file:
        return [
            {key: float(value or "nan") for key, value in row.items()}
            for row in csv.DictReader(file)
        ]


def gap_of(policy, **keywords):
    where = {"problem": "user_friendly", "chargers": 6, **COARSE} | keywords
    return evaluate({"it": policy}, 20, progress=False, **where)["it"]["gap"]


@pytest.mark.parametrize(("algo", "steps", "share"), [("bptt", 30_000, 0.3), ("ppo", 40_000, 0.7)])
def test_training_lowers_the_gap_on_test_episodes(tmp_path, algo, steps, share):
    (trained,) = train(dataclasses.replace(QUICK, algo=algo, steps=steps), tmp_path, progress=False)
    assert trained.gap == min(row["validation_gap"] for row in log_of(tmp_path))
    gap = gap_of(load_policy(trained.model))
    assert gap < share * gap_of(load_policy("untrained"))
    assert gap_of(PPO.load(trained.model)) == pytest.approx(gap, abs=1e-4)
    assert gap_of(load_policy(tmp_path / "weights.safetensors")) == gap
    assert list((tmp_path / "tensorboard").glob("events.*"))


@pytest.mark.parametrize(
    ("algo", "network", "loader"),
    [
        ("ppo", "charger", PPO),
        ("sac", "charger", SAC),
        ("td3", "charger", TD3),
        ("sac", "mlp", SAC),
        ("td3", "mlp", TD3),
        ("ppo", "mlp", PPO),
    ],
)
def test_each_algorithm_trains_with_all_physics_resumes_and_loads(tmp_path, algo, network, loader):
    recipe = dataclasses.replace(QUICK, algo=algo, network=network, sites=("realistic",), steps=500)
    (first,) = train(recipe, tmp_path, progress=False)
    before = loader.load(tmp_path / "checkpoint.zip").policy.parameters_to_vector()
    (second,) = train(dataclasses.replace(recipe, steps=first.steps + 1), tmp_path, progress=False)
    after = loader.load(tmp_path / "checkpoint.zip").policy.parameters_to_vector()
    assert second.steps > first.steps and np.isfinite(after).all() and (after != before).any()
    env = gym.make("V2G-v0", site="realistic", problem="user_friendly", chargers=6, **COARSE)
    observation = env.reset(seed=2)[0]
    actions = [
        p.predict(observation, deterministic=True)[0]
        for p in (loader.load(second.model), load_policy(tmp_path, env))
    ]
    np.testing.assert_allclose(*actions, atol=1e-5)


def test_ctrl_c_and_resuming_give_the_uninterrupted_weights(tmp_path, monkeypatch):
    train(QUICK, tmp_path / "whole", progress=False)
    advance = Backprop.advance

    def interrupted(self, progress):
        if self.model.updates == 2:
            signal.raise_signal(signal.SIGINT)
        return advance(self, progress)

    monkeypatch.setattr(Backprop, "advance", interrupted)
    with pytest.raises(KeyboardInterrupt):
        train(QUICK, tmp_path / "parts", progress=False)
    assert len(log_of(tmp_path / "parts")) == 4
    train(QUICK, tmp_path / "parts", progress=False)
    whole, parts = (
        (tmp_path / run / "weights.safetensors").read_bytes() for run in ("whole", "parts")
    )
    assert whole == parts


def test_a_killed_run_resumes(tmp_path):
    recipe = dataclasses.replace(QUICK, steps=48 * 12 * 60)
    command = [
        sys.executable,
        "-m",
        "agents.cli",
        *recipe.command().split()[1:],
        "--out",
        str(tmp_path),
    ]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
        while process.poll() is None and not (
            (tmp_path / "progress.csv").exists() and len(log_of(tmp_path)) > 3
        ):
            time.sleep(0.02)
        process.kill()
    early = log_of(tmp_path)
    assert early[-1]["steps"] < recipe.steps
    train(recipe, tmp_path, progress=False)
    rows = log_of(tmp_path)
    assert rows[2] == early[2] and [row["steps"] for row in rows] == list(
        range(0, recipe.steps + 1, 48 * 12 * 3)
    )


def test_another_run_is_never_overwritten(tmp_path):
    train(dataclasses.replace(QUICK, steps=1), tmp_path, progress=False)
    with pytest.raises(InputError, match="holds the run `v2g train --algo bptt"):
        train(dataclasses.replace(QUICK, algo="ppo"), tmp_path, progress=False)
    with pytest.raises(InputError, match="trained for user_friendly, not load_flattening"):
        load_policy(tmp_path, gym.make("V2G-v0"))


def test_bptt_trains_the_correction_of_a_survival_network(tmp_path):
    recipe = dataclasses.replace(ONE_STEP, sites=("realistic",), start="agent_realistic")
    train(recipe, tmp_path, progress=False)
    net = load_policy(tmp_path / "checkpoint.zip").trained_for("user_friendly")
    assert net.kind == "survival" and net.head.weight.any()


@pytest.mark.parametrize("algo", ["bptt", "ppo", "sac", "td3"])
def test_each_algorithm_starts_from_the_shipped_agent(tmp_path, algo):
    recipe = dataclasses.replace(QUICK, algo=algo, start="agent", steps=1)
    train(recipe, tmp_path, progress=False)
    first, last = log_of(tmp_path)
    assert first["validation_gap"] < 0.1 and last["steps"] > 0 and last["validation_gap"] < 0.5
    assert load_policy(tmp_path).trained_for("user_friendly").kind == "planner"


def test_a_time_budget_ends_training(tmp_path):
    (trained,) = train(dataclasses.replace(QUICK, minutes=1e-6), tmp_path, progress=False)
    assert trained.steps == 0


def test_the_forecaster_alone_learns_a_site_s_habits(tmp_path):
    train(dataclasses.replace(QUICK, algo="forecast", network="", steps=64 * 12 * 40), tmp_path)
    examples = draw_examples(Batch(64, chargers=6, split="test", **COARSE), (0,), each=12)
    taught = load_policy(tmp_path / "checkpoint.zip").trained_for("user_friendly")
    assert examples.loss(taught) < 0.8 * examples.loss(PlannerNet())


def test_a_survival_network_starts_from_a_planner_and_learns_when_drivers_leave(tmp_path):
    keywords = COARSE | {"stated_departure": 2.0}
    changes = {"algo": "forecast", "network": "survival", "start": "agent", "steps": 64 * 12 * 12}
    train(dataclasses.replace(QUICK, env_keywords=keywords, **changes), tmp_path, progress=False)
    first, *_, last = log_of(tmp_path)
    assert last["validation_gap"] < 0.9 * first["validation_gap"]
    assert load_policy(tmp_path / "weights.safetensors").trained_for("user_friendly").survival


@pytest.mark.parametrize(
    ("algo", "view", "loader"), [("ppo", "car", PPO), ("sac", "site", SAC), ("dqn", None, DQN)]
)
def test_a_plain_network_trains_on_a_view_and_is_scored_there(tmp_path, algo, view, loader):
    recipe = Recipe(algo, "user_friendly", chargers=(6,), steps=1, env_keywords=COARSE, view=view)
    (trained,) = train(recipe, tmp_path, progress=False)
    assert loader.load(trained.model).observation_space.view.control == (view or "car")
    (trained,) = train(
        dataclasses.replace(recipe, steps=VIEW_STEPS[algo]), tmp_path, progress=False
    )
    assert trained.gap < 0.8 * log_of(tmp_path)[0]["validation_gap"]
    assert gap_of(load_policy(tmp_path)) < 0.8 * gap_of("steady_rate")


def heat(scale):
    return [CarCost("heat", lambda car, ops: scale * ops.square(car.power_kw))]


OPTIONS = {"min_current_a": 6, "current_step_a": 1, "max_phase_current_a": 20, "max_export_kw": 0}


@pytest.mark.parametrize(
    "arguments",
    [
        {"algo": "ppo"},
        {"algo": "sac", "start": "agent_realistic"},
        {"algo": "td3"},
        {"algo": "ppo", "view": "car", "hedge": True},
    ],
    ids=lambda arguments: "-".join(map(str, arguments.values())),
)
def test_every_option_trains_and_a_folder_names_a_term_without_its_code(tmp_path, arguments):
    def recipe(scale, steps):
        scenario = small({"target_kwh": 30}, {"target_kwh": 26, "stated_departure": 6})
        keywords = OPTIONS | {"costs": heat(scale)}
        return Recipe(scenarios=[scenario], steps=steps, env_keywords=keywords, **arguments)

    (first,) = train(recipe(0.1, 1), tmp_path, progress=False)
    (second,) = train(recipe(0.1, first.steps + 1), tmp_path, progress=False)
    assert second.steps > first.steps and -1e-6 < second.gap < np.inf
    for name in ("model.zip", "checkpoint.zip"):
        with zipfile.ZipFile(tmp_path / name) as archive:
            data = json.loads(archive.read("data"))
        assert '"name" = "heat"' in data["v2g_run"]["command"]
        assert b"_restore" not in base64.b64decode(data["observation_space"][":serialized:"])
    with pytest.raises(InputError, match="changed since the run"):
        train(recipe(0.2, 1), tmp_path, progress=False)


@pytest.mark.parametrize(
    ("keywords", "named"),
    [
        ({"costs": heat(1)}, "own cost terms"),
        ({"min_current_a": 6}, "a minimum current"),
        ({"max_phase_current_a": 20}, "phase limits"),
    ],
)
def test_bptt_refuses_what_it_cannot_differentiate(tmp_path, keywords, named):
    with pytest.raises(InputError, match=f"{named}.*; use --algo ppo"):
        train(Recipe(env_keywords=keywords), tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_a_recorded_command_gives_its_settings_back():
    keywords = {"battery": {"capacity_kwh": 50, "power_kw": 20}, "costs": [{"name": "reserve"}]}
    words = shlex.split(Recipe("ppo", env_keywords=keywords).command())
    settings = [word for flag, word in itertools.pairwise(words) if flag == "--set"]
    assert options.env_keywords(settings) == keywords


def test_scenarios_train_with_their_own_problem_and_may_not_change(tmp_path):
    def save(name, target_kwh):
        small({"target_kwh": target_kwh}, kind="bill", price=(3, 1, 2, 4)).save(tmp_path / name)

    save("a.json", 30)
    save("b.json", 35)
    recipe = Recipe(scenarios=tmp_path, steps=1)
    assert f"--problem bill --scenario {tmp_path}" in recipe.command()
    assert train(recipe, tmp_path / "run", progress=False)[0].gap < 0.02
    save("b.json", 36)
    with pytest.raises(InputError, match="the scenarios changed since the run"):
        train(recipe, tmp_path / "run", progress=False)


def test_a_changed_site_is_refused_but_a_comment_is_no_change(tmp_path):
    site = tmp_path / "site.toml"
    recipe = dataclasses.replace(QUICK, sites=(str(site),), steps=1)
    for text in ('figures = "workplace"', '# ours\nfigures = "workplace"'):
        site.write_text(text)
        train(recipe, tmp_path / "run", progress=False)
    site.write_text('figures = "residential"')
    with pytest.raises(InputError, match=r"site\.toml with 6 chargers changed since the run"):
        train(recipe, tmp_path / "run", progress=False)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    train(ONE_STEP, folder, progress=False)
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


@pytest.fixture
def run(finished, tmp_path):
    for name, content in finished.items():
        (tmp_path / name).write_bytes(content)
    return tmp_path


def zero_a_block(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2 : len(content) // 2 + 512] = bytes(512)
    path.write_bytes(content)


def empty_a_member(path):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in (members | {"policy.pth": b"?"}).items():
            archive.writestr(name, content)


@pytest.mark.parametrize("damage", [zero_a_block, empty_a_member, lambda p: p.write_text("")])
def test_a_damaged_checkpoint_is_reported(run, damage):
    damage(run / "checkpoint.zip")
    with pytest.raises(InputError, match=r"checkpoint\.zip is damaged; .* --start"):
        train(ONE_STEP, run, progress=False)


def test_weights_with_a_zeroed_block_are_refused(run):
    zero_a_block(run / "weights.safetensors")
    with pytest.raises(InputError, match="is damaged"):
        load_policy(run / "weights.safetensors")


def test_resuming_sweeps_drafts_and_survives_a_locked_log(run, monkeypatch, caplog):
    def locked(path, text):
        raise PermissionError(13, "in use", str(path))

    draft = run / ".0123456789ab.part.zip"
    draft.write_text("half a model")
    longer = dataclasses.replace(QUICK, steps=48 * 12 * 2)
    with monkeypatch.context() as patch:
        patch.setattr(logs, "write_text", locked)
        assert train(longer, run, progress=False)[0].steps == longer.steps
    assert not draft.exists() and caplog.text.count("progress.csv is not up to date") == 1
    train(longer, run, progress=False)
    assert log_of(run)[-1]["steps"] == longer.steps


def test_no_training_seed_gives_the_validation_episodes():
    def first(seed):
        return np.random.default_rng(seed).bit_generator.random_raw()

    played = {first(streams.stream(streams.PLAY, seed, n)) for seed in (0, 1) for n in range(600)}
    assert first(streams.FORMAT_1_VALIDATION) in played
    assert first(streams.stream(streams.VALIDATION)) not in played


def test_a_run_of_format_1_resumes(run):
    model = PPO.load(run / "checkpoint.zip")
    model.v2g_run["format"] = 1
    del model.v2g_run["digests"], model.policy_kwargs["network"]
    model.save(run / "checkpoint.zip")
    assert train(dataclasses.replace(QUICK, steps=577), run, progress=False)[0].steps == 2 * 576
    assert PPO.load(run / "checkpoint.zip").v2g_run["format"] == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"view": "car"}, "bptt needs the charger or planner network"),
        ({"algo": "sac", "levels": 5}, "continuous actions"),
        ({"algo": "ppo", "view": "car", "network": "planner"}, "a view is for --network mlp"),
        ({"algo": "ppo", "sites": ("varied",)}, "one site of one size"),
        ({"env_keywords": {"guard": True}}, "keep their own floors"),
        ({"sites": ("home",), "scenarios": [small()]}, "keep one"),
    ],
)
def test_arguments_that_do_not_go_together_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        Recipe(**arguments)


def test_a_model_that_does_not_fit_is_refused(tmp_path):
    PPO("MlpPolicy", gym.make("V2G-v0")).save(tmp_path / "ours.zip")
    PPO("MlpPolicy", "Pendulum-v1").save(tmp_path / "pendulum.zip")
    for name in ("notes.zip", "notes.safetensors"):
        (tmp_path / name).write_text("not a model")
    for name, message in [
        ("ours.zip", "made for an env with chargers=25, but this one has chargers=6"),
        ("pendulum.zip", r"has the observation_space .*\(3,\)"),
        ("notes.zip", "cannot be opened"),
        ("notes.safetensors", "not a weights file"),
        ("absent.zip", "there is no model"),
    ]:
        with pytest.raises(InputError, match=message):
            gap_of(load_policy(tmp_path / name), problem="load_flattening")
