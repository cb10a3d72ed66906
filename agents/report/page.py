"""Filling `page.html`."""

import base64
import platform
from importlib import metadata
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
from matplotlib.figure import Figure

from agents.plots import plot_day, plot_gaps, plot_terms
from agents.plots.figure import as_png
from agents.report import glossary
from baselines import POLICIES, Evaluation
from baselines.evaluation import table
from baselines.evaluation.study import OPTIMAL, UNCONTROLLED
from baselines.evaluation.summary import conclusion
from baselines.evaluation.trial import Trial
from v2g_gym import __version__
from v2g_gym.files import PathLike, write_text
from v2g_gym.render.style import day_name

_CORE = ("gymnasium", "numpy", "numba", "cvxpy", "piqp", "clarabel")
_PACKAGES = (*_CORE, "torch", "stable-baselines3")


def write_report(evaluation: Evaluation, path: PathLike, command: str | None = None) -> None:
    """Write each problem's tables, gaps and cost terms, and a typical and a worst episode.

    The page needs no other file, and explains its own terms.

    Args:
        evaluation: what `evaluate` returned.
        path: the HTML file, which is written whole or not at all.
        command: how the evaluation was run, to be shown on the page.

    Raises:
        InputError: the path cannot be written.
    """
    source = Path(__file__).with_name("page.html").read_text(encoding="utf-8")
    template = jinja2.Template(source, autoescape=True, undefined=jinja2.StrictUndefined)
    sections = [_section(trial) for trial in evaluation.trials]
    write_text(path, template.render(sections=sections, command=command, versions=_versions()))


def _section(trial: Trial) -> dict[str, Any]:
    alone, run = Evaluation((trial,)), trial.settings()
    rows, featured = alone.results, _featured(alone)
    # Of several seeds, the pictures show the median one.
    seeds = sorted(trial.seeds(featured), key=lambda seed: trial.regrets(seed).sum())
    shown = seeds[len(seeds) // 2]
    regrets = trial.regrets(shown)
    # A day without cars is neither typical nor worth a picture.
    busy = np.flatnonzero(trial.values(shown, "cars"))
    ranked = busy[np.argsort(regrets[busy], kind="stable")] if len(busy) else [0]
    span = table.span(run)
    picks = {f"A typical {span}": ranked[(len(ranked) - 1) // 2], f"The worst {span}": ranked[-1]}
    tables = [list(map(cells, rows)) for cells in table.TABLES]
    columns = glossary.COLUMNS | {
        c.name: glossary.own_term(c) for c in trial.study.env.layout.costs
    }
    return {
        "title": trial.problem.replace("_", " ").capitalize(),
        "heading": table.heading(run).partition(": ")[2],
        "run": run,
        "aim": glossary.PROBLEMS.get(trial.problem, ""),
        "tables": [{"rows": cells, "key": glossary.explain(cells[0], columns)} for cells in tables],
        "policies": glossary.explain((row["policy"] for row in rows), glossary.POLICIES),
        "notes": table.notes(run, rows),
        "gaps": _image(plot_gaps(alone)) if rows[0]["gap"] is not None else None,
        "terms": _image(plot_terms(alone)),
        "conclusion": conclusion(trial),
        "featured": featured,
        "shown": shown,
        "days": [_day(trial, title, int(episode), shown) for title, episode in picks.items()],
    }


def _featured(evaluation: Evaluation) -> str:
    """The best of the user's own policies and agents, or else the best baseline."""
    names = [row["policy"] for row in evaluation.results if row["policy"] != OPTIMAL]
    return min(names, key=lambda name: (name in POLICIES, name == UNCONTROLLED))


def _day(trial: Trial, title: str, episode: int, featured: str) -> dict[str, Any]:
    runs = {name: trial.study.run(name, episode) for name in (featured, OPTIMAL, UNCONTROLLED)}
    scenario = runs[OPTIMAL].scenario
    schedules = {name: run.power_kw for name, run in runs.items()}
    return {
        "title": title,
        "episode": episode,
        "when": day_name(scenario),
        "cars": sum(not session.stationary for session in scenario.sessions),
        "costs": {name: table.amount(run.record["cost"]) for name, run in runs.items()},
        "image": _image(plot_day(scenario, schedules)),
    }


def _image(figure: Figure) -> str:
    return "data:image/png;base64," + base64.b64encode(as_png(figure, dpi=110)).decode()


def _versions() -> dict[str, str]:
    found = {name: next(iter(metadata.distributions(name=name)), None) for name in _PACKAGES}
    installed = {name: package.version for name, package in found.items() if package}
    return {"v2g-gym": __version__, "Python": platform.python_version(), **installed}
