from html.parser import HTMLParser

import pytest

from agents.cli import main
from agents.report import glossary, write_report
from baselines import POLICIES, evaluate
from baselines.evaluation import table
from tests.scenarios import small
from v2g_gym import CarCost
from v2g_gym.model.problem import TERMS


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text, self.by_tag = set(), [], "", {}
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data
        self.by_tag.setdefault(self.lasttag, set()).add(data)


def test_the_report_is_self_contained_and_says_how_it_was_made(tmp_path, monkeypatch):
    pytest.importorskip("torch")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    line = (
        "evaluate --chargers 3 --set slot_minutes=120 --episodes 2 --problem user_friendly "
        "--policy agent --seed 7 --report r.html"
    )
    with pytest.raises(SystemExit, match="^0$"):
        main(line.split())
    page = Page(tmp_path / "r.html")
    assert len(page.links) == 4 and all(link.startswith("data:image/png") for link in page.links)
    for text in (
        f"v2g {line}",
        "The best policy is",
        "mpc_survival",
        "cvxpy",
        "A typical day of agent",
        "worst day of agent",
    ):
        assert text in page.text


def test_a_report_of_the_bill_explains_every_column_and_keeps_names_as_text(tmp_path):
    name = r"_<script>$\oops{$</script>"
    known = {"pv_generation_kw": [0, 5, 5, 0], "carbon_kg_per_kwh": 0.3, "demand_charge": 1}
    costs = ["reserve", CarCost("heat", lambda car, ops: ops.square(car.power_kw))]
    scenario = small({}, kind="bill", costs=costs, **known)
    result = evaluate({name: lambda _: [0.1]}, 1, scenario=scenario, progress=False)
    write_report(result, tmp_path / "r.html", command="<marquee>")
    page = Page(tmp_path / "r.html")
    assert name in page.text and not {"script", "marquee"} & page.tags
    columns = {column for cells in table.TABLES for column in cells(result[name])}
    assert columns - page.by_tag["dt"] == {"policy", "cost"}
    assert {"cost, J", "rho, ρ", "uncontrolled"} <= page.by_tag["dt"]
    assert "currency" in page.text and "A typical episode" in page.text
    assert "soc = 0.2" in page.text and "played on V2G-v0, guard off" in page.text


def test_every_problem_term_and_baseline_has_its_meaning():
    assert set(glossary.PROBLEMS) == set(TERMS)
    assert set(glossary.POLICIES) == {"optimal", "agent_rl", *POLICIES}
    assert {term for terms in TERMS.values() for term in terms} <= set(glossary.COLUMNS)
