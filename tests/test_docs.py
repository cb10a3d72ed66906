"""The README's snippets, the docs' Python and the examples all run."""

import os
import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import minari
import pytest

from agents.cli import main
from baselines import solve

ROOT = Path(__file__).parents[1]
README = (ROOT / "README.md").read_text(encoding="utf-8")
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
OWN_TESTS = ("your-data.md", "readers.md")  # they need files; see tests/data


def blocks(text, language):
    return re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)


COMMANDS = [
    shlex.split(line, comments=True)
    for block in blocks(README, "sh")
    for line in block.splitlines()
]


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))


@pytest.mark.parametrize(
    "page",
    [p for p in PAGES if p.name not in OWN_TESTS and "```python" in p.read_text("utf-8")],
    ids=lambda p: p.name,
)
def test_python_snippets_run(page, capsys):
    names = {}
    for block in blocks(page.read_text(encoding="utf-8"), "python"):
        exec(block, names)
    assert capsys.readouterr().out


def test_readme_commands_run(tmp_path):
    """In order, with their budgets cut; `make demo` as the command it expands to."""
    quick = {"evaluate": ["--episodes", "1"], "train": ["--steps", "1"]}
    ran = 0
    for words in COMMANDS:
        if words[0] == "make":
            outer = {k: v for k, v in os.environ.items() if not k.startswith(("MAKE", "MFLAGS"))}
            recipe = subprocess.check_output(
                ["make", "-sn", words[1]], cwd=ROOT, env=outer, text=True
            )
            words = shlex.split(recipe.splitlines()[-1])
        if Path(words[0]).name == "v2g":
            with pytest.raises(SystemExit) as stop:
                main([*words[1:], *quick.get(words[1], [])])
            assert stop.value.code == 0, words
            ran += 1
        else:  # this very suite
            assert Path(words[0]).name == "pytest"
    assert ran == len(COMMANDS) - 1 and (tmp_path / "report.html").exists()


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists(), target
    assert page.name == "README.md" or f"docs/{page.name}" in README


def run_example(name, monkeypatch, *arguments):
    monkeypatch.setattr(sys, "argv", [name, *arguments])
    return runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")


@pytest.mark.parametrize(
    ("name", "row"),
    [
        ("plain_ppo.py", "plain PPO"),
        ("charger_policy.py", "trained"),
        ("own_controller.py", "mine"),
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
