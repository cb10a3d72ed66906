import csv
import importlib.util
import io
import json
import os
import re
import sys

import pandas as pd
import pytest

from agents.cli import main
from baselines import solve
from baselines.evaluation.study import Study
from tests.invented_site import write_site
from tests.scenarios import CASES, small
from v2g_gym import Scenario

SMALL = "--chargers 4 --set slot_minutes=180 --episodes 3"


@pytest.fixture
def v2g(tmp_path, monkeypatch, capsys):
    """Runs a command line in an empty folder, and returns (status, stdout, stderr)."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))

    def run(line, *more):
        with pytest.raises(SystemExit) as stop:
            main([*line.split(), *map(str, more)])
        return stop.value.code, *capsys.readouterr()

    return run


def test_the_default_table_is_short_and_full_has_the_rest(v2g):
    status, out, _ = v2g(f"evaluate {SMALL}")
    lines = out.splitlines()
    assert status == 0 and len(lines) <= 45 and max(map(len, lines)) <= 100
    assert out.count("\nmpc_survival ") == out.count("The best policy is") == 2
    assert "ms/decision" in v2g(f"evaluate {SMALL} --policy idle --full")[1] and "ms/" not in out


def test_a_default_policy_that_cannot_play_is_left_out(v2g, caplog):
    line = "evaluate --problem load_flattening --scenario"
    status, out, _ = v2g(line, CASES / "valley_filling.json")
    assert status == 0 and "\nmpc " in out and "mpc_survival is left out" in caplog.text
    assert v2g(line, CASES / "valley_filling.json", "--policy", "mpc_survival")[0] == 2


TERMS = """
from my_prices import PRICE
from v2g_gym import CarCost

def rent(site, ops, weight=1.0):
    return weight * PRICE * site.hours

def vague(x, ops):
    return x.hours

effort = CarCost("hard_work", lambda car, ops: ops.square(car.power_kw))
"""


def test_a_term_of_the_users_comes_from_a_file(v2g, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "terms.py").write_text(TERMS)
    (tmp_path / "my_prices.py").write_text("PRICE = 2")
    line = f"evaluate {SMALL} --problem bill --policy idle --json --cost terms.py:"
    status, out, _ = v2g(f"{line}rent:weight=3 --cost terms.py:effort")
    terms = json.loads(out)["results"][0]["terms"]
    assert status == 0 and terms["rent"] == pytest.approx(3 * 2 * 24) and terms["hard_work"] > 0
    for wrong, message in (
        ("rnt", "did you mean 'rent'"),
        ("vague", "write vague(car, ops)"),
        ("rent:wait=1", "'wait'"),
        ("rent --csv terms.py", "name another"),
    ):
        status, _, err = v2g(line + wrong)
        assert status == 2 and message in err
    assert (tmp_path / "terms.py").read_text() == TERMS


def test_the_seeds_of_a_training_folder_are_pooled_and_drawn(v2g, tmp_path):
    pytest.importorskip("torch")
    task = "--chargers 2 --set slot_minutes=180"
    assert v2g(f"train {task} --view site --algo ppo --steps 1 --seed 0 --seed 1 -o run")[0] == 0
    files = "--latex t.tex --curves c.png"
    status, out, _ = v2g(f"evaluate {task} --episodes 2 --policy my_ppo=run --json {files}")
    (row,) = (row for row in json.loads(out)["results"] if row["policy"] == "my_ppo")
    assert status == 0 and (row["seeds"], row["setup_checked"]) == (2, True)
    assert r"my\_ppo &" in (tmp_path / "t.tex").read_text()
    assert (tmp_path / "c.png").read_bytes().startswith(b"\x89PNG")


def test_benchmark_takes_a_policy_for_each_task(v2g):
    line = "benchmark --task home/bill --task home/user_friendly --episodes 2 --json"
    out = v2g(f"{line} --policy m@home/bill=uncontrolled --policy m@user_friendly=idle")[1]
    gaps = {r["task"]: r["gap"] for r in json.loads(out)["results"] if r["policy"] == "m"}
    assert gaps["home/bill"] == pytest.approx(1) and gaps["home/user_friendly"] > 2


def test_evaluate_covers_both_problems_and_prints_only_json(v2g, tmp_path):
    status, out, err = v2g(f"evaluate {SMALL} --json --csv results.csv")
    rows = json.loads(out)["results"]
    assert status == 0 and "3/3" in err
    assert {row["problem"] for row in rows} == {"load_flattening", "user_friendly"}
    assert {"optimal", "mpc_survival", "mpc", "uncontrolled", "idle"} < {
        row["policy"] for row in rows
    }
    with (tmp_path / "results.csv").open() as file:
        assert [float(row["gap"]) for row in csv.DictReader(file)] == [row["gap"] for row in rows]
    assert not list((tmp_path / "cache").rglob("*.jsonl"))


def test_repeating_an_interrupted_command_resumes_it(v2g, monkeypatch):
    play, runs = Study.play, []

    def counted(self, name, episodes):
        if name == "optimal":
            runs.extend(episode.seed for episode in episodes)
            if len(runs) == 5:  # the second problem's second episode
                raise KeyboardInterrupt
        return play(self, name, episodes)

    monkeypatch.setattr(Study, "play", counted)
    assert v2g(f"evaluate {SMALL} --policy optimal")[0] == 130
    assert v2g(f"evaluate {SMALL} --policy optimal")[0] == 0
    assert len(runs) == 7 and runs[5:] == runs[1:3]


def test_commands_side_by_side_do_not_spoil_each_others_cache(v2g, tmp_path, monkeypatch):
    play, line = Study.play, f"evaluate {SMALL} --problem user_friendly --policy"

    def interrupted(self, name, episodes):
        episode = [self.episode(number) for number in range(3)].index(episodes[0])
        if episode == 1:  # as if the same command had finished beside this one
            for path in (tmp_path / "cache").rglob("*.jsonl"):
                path.unlink()
        if episode == 2:
            raise KeyboardInterrupt
        return play(self, name, episodes)

    with monkeypatch.context() as patch:
        patch.setattr(Study, "play", interrupted)
        assert v2g(line, "random")[0] == 130
    (kept,) = (tmp_path / "cache").rglob("*.jsonl")
    assert v2g(line, "idle")[0] == 0 and kept.read_text().startswith('{"v2g_gym')
    kept.write_text("damaged")
    assert v2g(line, "random")[0] == 0


def test_the_two_tables_and_a_comparison(v2g, tmp_path):
    flags = "--episodes-csv e.csv --trajectory-csv t.csv --trajectory-episode 2"
    status, out, _ = v2g(f"evaluate {SMALL} --policy idle --compare idle uncontrolled {flags}")
    episodes, slots = pd.read_csv(tmp_path / "e.csv"), pd.read_csv(tmp_path / "t.csv")
    assert status == 0 and out.count("the gap of idle minus that of uncontrolled is") == 2
    assert len(episodes) == 2 * 3 * 3 and len(slots) == 2 * 3 * 8 * 4
    bills = (3 * slots.price * slots.power_kw).groupby([slots.problem, slots.policy]).sum()
    expected = episodes[episodes.episode == 2].set_index(["problem", "policy"]).energy_bill
    assert bills.to_dict() == pytest.approx(expected.to_dict())


@pytest.mark.parametrize(
    "line",
    [
        "evaluate --site site.toml --csv sessions.csv",
        "evaluate --site site.toml --episodes-csv link.csv",
        "evaluate --site site.toml --report hard.html",
        "evaluate --site site.toml --policy idle --checkpoint load.csv",
        "solve --site site.toml --out load.csv",
        "fit site.toml --out link.json",
    ],
)
def test_no_output_replaces_a_file_that_is_read(v2g, tmp_path, line):
    write_site(tmp_path)
    for name in ("link.csv", "link.json"):
        (tmp_path / name).symlink_to("prices.csv")
    (tmp_path / "hard.html").hardlink_to(tmp_path / "load.csv")
    before = {path: path.read_bytes() for path in tmp_path.glob("*.*")}
    status, out, err = v2g(line)
    assert (status, out) == (2, "") and "name another" in err
    assert before == {path: path.read_bytes() for path in tmp_path.glob("*.*")}


def test_an_earlier_output_is_replaced_and_a_pipe_is_not(v2g, tmp_path):
    (tmp_path / "day.csv").write_text("old")
    os.mkfifo(tmp_path / "pipe")
    reader = os.open(tmp_path / "pipe", os.O_RDONLY | os.O_NONBLOCK)
    for name in ("day.csv", "pipe"):
        assert v2g(f"solve --out {name}", CASES / "valley_filling.json")[0] == 0
    assert os.read(reader, 2**16) == (tmp_path / "day.csv").read_bytes() != b"old"
    assert (tmp_path / "pipe").is_fifo()
    os.close(reader)


def test_any_name_can_be_printed_in_a_narrow_code_page(v2g, tmp_path, monkeypatch):
    (tmp_path / "東京.toml").write_text('figures = "workplace"')
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True))
    assert v2g(f"evaluate {SMALL} --policy idle --site 東京.toml")[0] == 0
    assert rb"\u6771\u4eac" in sys.stdout.buffer.getvalue()


def test_evaluate_takes_several_scenario_files_and_folders(v2g, tmp_path):
    (tmp_path / "days").mkdir()
    for name, kwh in (("days/a", 21), ("days/b", 22), ("c", 24)):
        small({"target_kwh": kwh}).save(tmp_path / f"{name}.json")
    line = "evaluate --scenario days --scenario c.json --policy idle --problem user_friendly --json"
    rows = json.loads(v2g(line)[1])["results"]
    assert (rows[0]["episodes"], rows[0]["requested_kwh"]) == (3, pytest.approx(7 / 3))
    assert v2g("evaluate --scenario days --csv days/a.json")[0] == 2


def test_benchmark_pools_the_models_of_one_method(v2g, tmp_path):
    line = "benchmark --task home/user_friendly --episodes 2 --csv b.csv --policy idle"
    status, out, _ = v2g(f"{line} --policy rule=steady_rate --policy rule=valley_filling")
    rows = pd.read_csv(tmp_path / "b.csv").query("task == 'aggregate' and not published")
    assert status == 0 and "rule is the mean of 2 seeds" in out
    assert dict(zip(rows.policy, rows.seeds, strict=True)) == {"idle": 1, "rule": 2}


def test_a_trained_model_goes_straight_into_evaluate(v2g):
    pytest.importorskip("torch")
    status, out, _ = v2g(
        "train --problem user_friendly --chargers 3 --set slot_minutes=180 --steps 1"
    )
    model = out.partition(":")[0]
    assert status == 0 and model.endswith("model.zip")
    rows = json.loads(v2g(f"evaluate {SMALL} --json --policy", model)[1])["results"]
    assert [row["problem"] for row in rows if row["policy"] == model] == ["user_friendly"]


def test_solve_writes_the_schedule_and_a_picture(v2g, tmp_path):
    status, out, _ = v2g("solve --out day.csv --plot day.png", CASES / "congested_shortfall.json")
    assert (
        status == 0
        and "4,816.0000" in out
        and "proved optimal" in out
        and "raise max_power_kw" in out
    )
    with (tmp_path / "day.csv").open() as file:
        rows = list(csv.DictReader(file))
    # A kW more: 1000 less shortfall, 2·14 more flattening, 2·2 more degradation.
    expected = {"charger_1_kw": 2, "total_power_kw": 4, "shadow_price": 968}
    assert {key: float(rows[3][key]) for key in expected} == pytest.approx(expected, rel=1e-6)
    assert (tmp_path / "day.png").read_bytes().startswith(b"\x89PNG")


def test_solve_gives_amperes_and_what_a_grid_limit_costs(v2g, tmp_path):
    grid = [{"name": "cable, east", "weights": [2], "max": 4.6}]
    small({"target_kwh": 40}, grid=grid).save(tmp_path / "day.json")
    status, out, _ = v2g("solve day.json --out day.csv --set phases=1")
    table = pd.read_csv(tmp_path / "day.csv")
    assert status == 0 and "shadow price of cable, east" in out
    assert list(table.charger_0_a) == pytest.approx([10] * 4)
    # A unit more of the limit is half a kW: less shortfall, more flattening and degradation.
    car, rho = small({}).sessions[0], small({}).problem.rho
    saved = (rho - 2 * 12.3 - 2 * car.degradation * 2.3) / 2
    assert list(table["shadow_price cable, east"]) == pytest.approx([saved] * 4, rel=1e-5)


def test_shipped_terms_and_the_bound_have_flags(v2g):
    line = f"evaluate {SMALL} --problem bill --policy idle --json"

    def idle(more):
        return next(
            r for r in json.loads(v2g(f"{line} {more}")[1])["results"] if r["policy"] == "idle"
        )

    once, twice = (idle(f"--cost reserve:soc=1,weight={weight}") for weight in (1, 2))
    assert twice["terms"]["reserve"] == pytest.approx(2 * once["terms"]["reserve"]) != 0
    bounded = idle("--bound --site workplace --set stated_departure=3")
    assert 0 < bounded["avoidable_gap"] != bounded["gap"]


def test_plan_prints_a_table_or_json(v2g, tmp_path):
    (tmp_path / "cars.csv").write_text("charger,need_kwh,departure,min_power_kw\n0,5,20:00,0")
    line = "plan cars.csv --site home --problem bill --now 18:00 --set slot_minutes=60 --policy mpc"
    status, out, _ = v2g(f"{line} --prices [0.4,0.2] --base-load 1 --json")
    assert status == 0 and json.loads(out)["plan_kw"] == [
        [pytest.approx(kw, abs=1e-4)] for kw in (0, 5)
    ]
    assert ": 5.00 kW" in v2g(f"{line} --base-load 1 --prices", '{"18:00" = 0.1, "19:00" = 0.3}')[1]


def test_the_examples_can_be_listed_and_printed(v2g):
    assert "\nplain_ppo " in v2g("examples")[1]
    assert v2g("examples examples/plain_ppo.py")[1].startswith('"""Stable-Baselines3')


def test_fit_and_solve_a_recorded_site(v2g, tmp_path):
    write_site(tmp_path)
    status, out, _ = v2g("solve --site site.toml --day 2023-03-26 --save-scenario day.json --json")
    saved = Scenario.load(tmp_path / "day.json")
    assert status == 0 and f"{saved.start:%F}" == "2023-03-26"
    assert json.loads(out)["cost"] == solve(saved).cost
    assert v2g("fit site.toml")[:2] == (0, "site.figures.json\n")
    assert v2g(f"evaluate {SMALL} --policy idle --site site.figures.json")[0] == 0


@pytest.mark.parametrize("site", ["oslo", "jpl"])
def test_the_real_site_files_work_unchanged(v2g, shared, site):
    status, out, _ = v2g(
        "evaluate --episodes 2 --policy steady_rate --site", shared / f"sites/{site}.toml"
    )
    assert status == 0 and out.count("2 test episodes on 2 recorded days") == 2


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("evaluate --site nowhere.toml", "neither built in nor a file"),
        ("evaluate --policy uncontroled", "did you mean 'uncontrolled'"),
        ("evaluate --problem flat", "unknown problem"),
        ("evaluate --episodes 0", "episodes must be at least 1"),
        ("evaluate --csv no/such/folder.csv", "does not exist"),
        ("evaluate --set slot=3", "did you mean 'slots'"),
        ("evaluate --set slots", "KEY=VALUE"),
        ("evaluate --set slots=3 --set slots=4", "slots twice"),
        ("evaluate --site a --site b", "--site is given more than once"),
        ("solve --out a.csv -o b.csv", "--out is given more than once"),
        ("inspect a.csv --unit kW --unit W", "--unit is given more than once"),
        ("evaluate --set slots=" + "[" * 3000, "nested too deeply"),
        ("evaluate --set slots=" + "9" * 5000, "thousand digits"),
        ("evaluate --set slots=0x" + "f" * 5000, "thousand digits"),
        ("evaluate --policy idle --compare idle mpc", "unknown policy 'mpc'"),
        ("evaluate --policy idle --episodes 2 --trajectory-episode 2", "at most 1"),
        ("evaluate --checkpoint /dev/null --policy idle", "pipe or device"),
        ("evaluate --jobs 0", "jobs must be at least 1"),
        ("evaluate --cost reserve:0.3", "KEY=VALUE"),
        ("evaluate --cost terms.py", "the function's name too"),
        ("evaluate --cost absent.py:f", "absent.py cannot be run"),
        ("evaluate --policy idle --curves c.png", "give its folder"),
        ("benchmark --policy m=idle --policy m@bill=idle", "with and without"),
        ("solve --cost aging", "did you mean 'ageing'"),
        ("benchmark --suite 3 --policy idle", "suite must be at most 2"),
        ("plan absent.csv --site home --policy idle", "cannot be read"),
        ("examples ppo", "unknown example"),
        ("solve absent.json", "cannot be read"),
        ("solve infeasible.json", "include 0"),
        ("solve infeasible.json --out infeasible.json", "already an input"),
        ("solve --day 2020-01-01", "only a recorded site"),
        ("solve --solver fast", "unknown solver"),
        ("solve --plot day.txt", ".png"),
        ("train --algo a3c", "unknown algo"),
        ("train --steps 0", "steps must be at least 1"),
        ("train --out infeasible.json", "is a file"),
        ("fit residential", "no recorded sessions"),
    ],
    ids=lambda text: text[:40],
)
def test_bad_input_gives_one_line_and_status_2(v2g, tmp_path, line, message):
    if line.startswith("train --out"):
        pytest.importorskip("torch")
    small({}, min_power_kw=99).save(tmp_path / "infeasible.json")
    status, out, err = v2g(line)
    said = [text for text in re.split("[\r\n]", err) if text and "episode/s" not in text]
    assert (status, out, len(said)) == (2, "", 1) and message in said[0]


def test_a_missing_extra_names_the_install_command(v2g, monkeypatch):
    find = importlib.util.find_spec
    monkeypatch.setattr(
        importlib.util, "find_spec", lambda n, *a: None if n == "torch" else find(n, *a)
    )
    status, _, err = v2g("train")
    assert status == 2 and 'pip install ".[agents]"' in err and err.count("\n") == 1
    status, out, _ = v2g(f"evaluate {SMALL} --problem user_friendly")
    assert status == 0 and "mpc" in out and "\nagent " not in out
