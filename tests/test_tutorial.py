import re

import nbformat
from matplotlib.figure import Figure

from docs.build_tutorial import CELL, NOTEBOOK, PAGE, notebook, run_cell

TEXT = PAGE.read_text(encoding="utf-8")
SMALL = {"STEPS": 1, "DAYS": 2, "cars": 5}


def test_the_notebook_is_the_page():
    stored = nbformat.read(NOTEBOOK, as_version=4)
    nbformat.validate(stored)
    assert stored.cells == notebook(TEXT).cells, "run python -m docs.build_tutorial --text-only"
    assert sum(cell.cell_type == "code" for cell in stored.cells) == TEXT.count("```python")


def test_the_tutorial_runs_with_small_budgets(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, names = TEXT, {}
    for name, value in SMALL.items():
        text, found = re.subn(rf"(?m)^{name} = [\d_]+", f"{name} = {value}", text)
        assert found, name
    for cell in CELL.finditer(text):
        printed, value = run_cell(cell["code"], names)
        assert bool(printed) == bool(cell["printed"])
        assert isinstance(value, Figure) == bool(cell["image"])
    gaps = {row["policy"]: row["gap"] for row in names["result"].results}
    assert gaps["optimal"] == 0 and gaps["uncontrolled"] == 1
    assert gaps["PPO"] > 0 and gaps["mpc_survival"] > 0
