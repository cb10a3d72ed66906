"""The README's commands and the docs' Python run, and the links lead somewhere."""

import os
import re
import shlex
import subprocess
from pathlib import Path

import pytest

from agents.cli import main
from docs.menu import menu

ROOT = Path(__file__).parents[1]
README = (ROOT / "README.md").read_text(encoding="utf-8")
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])
OWN_TESTS = ("your-data.md", "readers.md", "tutorial.md")  # see tests/data and test_tutorial.py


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


def quickly(words):
    """The command with its budget cut to the least."""
    budget = {"evaluate": "--episodes", "benchmark": "--episodes", "train": "--steps"}.get(words[0])
    if budget in words:
        del words[words.index(budget) : words.index(budget) + 2]
    return [*words, budget, "1"] if budget else words


def run(words):
    assert Path(words[0]).name == "v2g"
    with pytest.raises(SystemExit) as stop:
        main(quickly(words[1:]))
    assert stop.value.code == 0, words


def make(*arguments):
    """The commands that `make` would run."""
    outer = {k: v for k, v in os.environ.items() if not k.startswith(("MAKE", "MFLAGS"))}
    return subprocess.check_output(["make", "-sn", *arguments], cwd=ROOT, env=outer, text=True)


def test_the_demo_installs_no_extra_and_runs(tmp_path, capsys):
    *_, install, _, demo = make("demo", f"VENV={tmp_path / 'venv'}").splitlines()
    assert install.endswith("pip install -e .")
    run(shlex.split(demo))
    assert "uncontrolled" in capsys.readouterr().out


def test_readme_commands_run(tmp_path):
    """In order, with their budgets cut."""
    pytest.importorskip("stable_baselines3")
    for words in COMMANDS:
        if words[0] == "make":
            assert make(*words[1:])
        else:
            run(words)
    assert (tmp_path / "report.html").exists()


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists(), target


def test_no_page_is_in_the_menu_twice():
    listed = [page for pages in menu().values() for page in pages]
    assert len(listed) == len(set(listed)) and {"docs/tutorial", "CONTRIBUTING"} <= set(listed)
