"""The results of the benchmark beside the published ones, as rows, text, JSON and CSV."""

import json
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from baselines.evaluation import Evaluation
from baselines.evaluation.frames import rows_csv
from baselines.evaluation.intervals import ROUGH_BELOW, informative
from baselines.evaluation.latex import latex_table
from baselines.evaluation.study import UNCONTROLLED
from baselines.evaluation.table import (
    aligned,
    gap_text,
    interval_text,
    percent,
    played_text,
    training_notes,
)
from baselines.evaluation.training import ASSUMED
from baselines.rules import RULES
from baselines.suite.pooling import Estimate, pool_seeds, pool_tasks
from baselines.suite.published import Regrets
from baselines.suite.tasks import SUITES, VERSION
from v2g_gym import __version__
from v2g_gym.errors import suggest

FORMAT = 2
AGGREGATE, BEST_RULE = "aggregate", "best rule"
# The table shows the first few of these that a suite has published, and the best rule.
_PREFERRED = ("mpc_survival", "agent_rl", "agent", "ppo", "agent_realistic", "mpc_expected", "mpc")
_MOST_SHOWN = 4
Row = dict[str, Any]


@dataclass(frozen=True, repr=False)
class Scores:
    """The results of `benchmark`. Print it for a table.

    `scores["mine"]` is a policy's aggregate, and `scores[task, "mine"]` its row in one task.

    Attributes:
        regrets: J minus the task's reference, by task and policy, each of (seeds, episodes).
        published: the same for the published baselines, on the same episodes.
        misfits: by policy and task, why it did not run there.
        evaluation: all that was measured, with a run for each task.
        suite: its number.
        played: by task and policy, how each seed was played.
    """

    regrets: Regrets
    published: Regrets
    misfits: dict[str, dict[str, str]]
    evaluation: Evaluation
    suite: int = VERSION
    played: dict[str, dict[str, list[Row]]] | None = None

    @cached_property
    def _estimates(self) -> dict[tuple[str, bool], dict[str, Estimate]]:
        """By (policy, whether it is published), then by task."""
        found: dict[tuple[str, bool], dict[str, Estimate]] = defaultdict(dict)
        trials = dict(zip(self.regrets, self.evaluation.trials, strict=True))
        for is_published, source in ((False, self.regrets), (True, self.published)):
            for task, by_policy in source.items():
                scale = trials[task].regrets(UNCONTROLLED)  # a gap of 100%
                rules = [name for name in by_policy if name in RULES and is_published]
                if rules:
                    best = min(rules, key=lambda name: by_policy[name].sum())
                    by_policy = by_policy | {BEST_RULE: by_policy[best]}
                for name, regrets in by_policy.items():
                    if (is_published or name in self.misfits) and scale.sum() > 1e-6:
                        found[name, is_published][task] = pool_seeds(regrets, scale)
        return dict(found)

    @cached_property
    def results(self) -> list[Row]:
        """A row for each task and policy, then the aggregates.

        Each of your policies has one aggregate, over its `tasks`. Each published baseline has
        one for each such set of tasks.
        """
        rows = [
            self._row(*key, [task], task)
            for task in self.regrets
            for key, by_task in self._estimates.items()
            if task in by_task
        ]
        own = {name: list(by) for (name, old), by in self._estimates.items() if not old}
        for tasks in map(list, dict.fromkeys(map(tuple, own.values()))):
            for (name, is_published), by_task in self._estimates.items():
                if set(tasks) <= set(by_task) if is_published else own[name] == tasks:
                    rows.append(self._row(name, is_published, tasks, AGGREGATE))
        return rows

    def _row(self, name: str, is_published: bool, tasks: list[str], title: str) -> Row:
        estimates = [self._estimates[name, is_published][task] for task in tasks]
        suite, regrets = SUITES[self.suite], self.published if is_published else self.regrets
        sites = [suite[task].keywords["site"] for task in tasks]
        estimate = pool_tasks(estimates, sites) if title == AGGREGATE else estimates[0]
        episodes = [self.regrets[task][UNCONTROLLED].size for task in tasks]
        units = [informative(self.regrets[task][UNCONTROLLED]).sum() for task in tasks]
        low, high = estimate.interval if np.isfinite(estimate.interval[1]) else (None, None)
        ways = [] if is_published else self._ways(name, tasks)
        return {
            "task": title,
            "policy": name,
            "published": is_published,
            "seeds": min(len(regrets[t][name]) if name in regrets[t] else 1 for t in tasks),
            "episodes": sum(episodes),
            "gap": estimate.gap,
            "gap_low": low,
            "gap_high": high,
            "gap_rough": low is not None and bool(np.median(units) < ROUGH_BELOW),
            "tasks": tasks,
            "yardstick": None if title == AGGREGATE else suite[title].yardstick,
            "played": None if is_published else " or ".join(dict.fromkeys(map(played_text, ways))),
            "setup_checked": all(way.get("setup_status") != ASSUMED for way in ways),
            "trained_with": next(filter(None, (way.get("trained_with") for way in ways)), None),
        }

    def _ways(self, name: str, tasks: Iterable[str]) -> list[Row]:
        """How each seed of this policy was played in each of the tasks."""
        played = self.played or {}
        return [way for task in tasks for way in played.get(task, {}).get(name, ()) if way]

    def __getitem__(self, key: str | tuple[str, str]) -> Row:
        task, name = key if isinstance(key, tuple) else (AGGREGATE, key)
        for row in self.results:  # your own come first
            if (row["task"], row["policy"]) == (task, name):
                return row
        names = [row["policy"] for row in self.results if row["task"] == task]
        hint = suggest(name, names) if names else suggest(task, self.regrets)
        raise KeyError(f"there is no result for {key!r}; {hint}")

    def to_dict(self) -> dict[str, Any]:
        """The versions of the format, the package and the suite, `results` and `misfits`."""
        versions = {"format": FORMAT, "version": __version__, "suite": self.suite}
        return versions | {"results": self.results, "misfits": self.misfits}

    def to_json(self) -> str:
        """`to_dict` as JSON."""
        return json.dumps(self.to_dict(), indent=2, allow_nan=False)

    def to_csv(self) -> str:
        """`results` as CSV."""
        versions = {"format": FORMAT, "suite": self.suite}
        return rows_csv([versions | r | {"tasks": " ".join(r["tasks"])} for r in self.results])

    def to_latex(self) -> str:
        """The printed table as a `tabular`. It needs booktabs."""
        return latex_table(self._table(), self._title(), self._notes()) if self.results else ""

    def __repr__(self) -> str:
        ways = dict.fromkeys(
            f"{name}: {played_text(way, full=False)}"
            for name in self.misfits
            for way in self._ways(name, self.regrets)
        )
        table = aligned(self._table()) if self.results else []
        return "\n".join([self._title(), *ways, "", *table, "", *self._notes()])

    def _title(self) -> str:
        return f"v2g-gym benchmark {self.suite}: gap (95% interval)"

    def _table(self) -> list[dict[str, str]]:
        lines: dict[tuple[str, ...], list[Row]] = {}
        for row in self.results:
            lines.setdefault((row["task"], *row["tasks"]), []).append(row)
        published = {row["policy"] for row in self.results if row["published"]}
        shown = [*[name for name in _PREFERRED if name in published][:_MOST_SHOWN], BEST_RULE]
        return [self._cells(rows, shown) for rows in lines.values()]

    def _cells(self, rows: Sequence[Row], shown: Sequence[str]) -> dict[str, str]:
        task, count, total = rows[0]["task"], len(rows[0]["tasks"]), len(SUITES[self.suite])
        cells = {"task": f"{task}, {count} of {total} tasks" if task == AGGREGATE else task}
        if self.suite > 1:
            cells["reference "] = rows[0]["yardstick"] or ""
        cells["episodes "] = f"{rows[0]['episodes']:,}"  # the space keeps it from a policy's name
        cells |= dict.fromkeys([*(f" {n}" for n in self.misfits), *(f"{n}*" for n in shown)], "-")
        for row in rows:
            if not row["published"]:
                bounds = interval_text(row).removesuffix("%")
                cells[f" {row['policy']}"] = f"{gap_text(row)} ({bounds})"
            elif row["policy"] in shown:
                cells[f"{row['policy']}*"] = percent(row["gap"])
        return cells

    def _notes(self) -> Iterator[str]:
        tasks = SUITES[self.suite]
        yield "* marks the published results, on the same episodes and with a day's forecast."
        yield "The aggregate is the geometric mean of gap + 1%, minus 1%."
        if self.suite > 1:
            yield "A gap counts the cost above the reference, which no policy beats on average."
        if any(row["gap_rough"] for row in self.results):
            yield f"~ marks a rough interval, from fewer than {ROUGH_BELOW} episodes."
        if any(by[UNCONTROLLED].size < tasks[t].episodes for t, by in self.regrets.items()):
            yield "Only the first episodes were run, so these are not the benchmark's scores."
        ways = {name: self._ways(name, self.regrets) for name in self.misfits}
        yield from training_notes(
            {
                name: way | {"trained_with": None}
                for name in ways
                for way in ways[name]
                if way.get("setup_status") == ASSUMED
            }
        )
        for name, misfits in self.misfits.items():
            rows = (row for row in self.results if row["policy"] == name and row["task"] in tasks)
            if other := [row for row in rows if row.get("trained_with")]:
                yield (
                    f"{name} was trained with other settings than {len(other)} of its tasks have. "
                    f"In {other[0]['task']}, it was trained with {other[0]['trained_with']}."
                )
            seeds = sorted({len(by[name]) for by in self.regrets.values() if name in by})
            if seeds[-1] > 1:
                counts = f"{seeds[0]} to {seeds[-1]}" if len(seeds) > 1 else seeds[0]
                yield f"{name} is the mean of {counts} seeds, whose spread widens its intervals."
            if misfits:
                ran = sum(name in by_policy for by_policy in self.regrets.values())
                task, reason = next(iter(misfits.items()))
                yield (
                    f"{name} fits only {ran} of {ran + len(misfits)} tasks and is scored on those. "
                    f"It does not fit {task}, for one: {reason}"
                )
