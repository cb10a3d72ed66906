"""The results of an evaluation: per episode, summarised, and as text, JSON and CSV."""

import csv
import dataclasses
import io
import json
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from baselines.evaluation.study import OPTIMAL, UNCONTROLLED, Record, Study
from baselines.evaluation.table import text_table
from v2g_gym import __version__
from v2g_gym.errors import suggest

FORMAT = 1
RESAMPLES = 2000
_MEANS = (
    *("shortfall_kwh", "requested_kwh", "peak_load_kw", "energy_bill", "discharged_kwh"),
    *("equivalent_full_cycles", "decision_ms"),
)


@dataclass(frozen=True)
class Trial:
    """All policies on the episodes of one problem. `study.run(name, episode)` replays one."""

    study: Study
    records: dict[str, list[Record]]  # by policy, then episode

    @property
    def problem(self) -> str:
        return self.study.env.layout.problem.kind

    def values(self, policy: str, measure: str) -> np.ndarray:
        return np.array([record[measure] for record in self.records[policy]])

    def regrets(self, policy: str) -> np.ndarray:
        """J − J* in each episode."""
        return self.values(policy, "cost") - self.values(OPTIMAL, "cost")

    def settings(self) -> dict[str, Any]:
        source = self.study.env.batch.source
        shape, exact = source.shape, self.values(OPTIMAL, "exact")
        distances = self.values(OPTIMAL, "cost") - self.values(OPTIMAL, "lower_bound")
        problem = dataclasses.asdict(shape.problem)
        return {
            "problem": problem.pop("kind"),
            **problem,
            "site": source.name,
            "split": source.split,
            "chargers": shape.chargers,
            "slots": shape.slots,
            "slot_minutes": shape.slot_minutes,
            "seed": self.study.seed,
            "episodes": len(exact),
            "recorded_days": len(set(self.values(OPTIMAL, "day")) - {None}),
            "inexact_optima": int(np.count_nonzero(~exact)),
            # How far below the "optimal" row the true optimum may lie, in units of the gap.
            "optimum_distance_gap": self.gap(distances)[0],
        }

    def summary(self, policy: str) -> dict[str, Any]:
        records, cars = self.records[policy], self.values(policy, "cars").sum()
        gap, gap_low, gap_high = self.gap(self.regrets(policy))
        terms = {name: np.mean([r["terms"][name] for r in records]) for name in records[0]["terms"]}
        return {
            "problem": self.problem,
            "policy": policy,
            "episodes": len(records),
            "cost": float(self.values(policy, "cost").mean()),
            "terms": {name: float(value) for name, value in terms.items()},
            "gap": gap,
            "gap_low": gap_low,
            "gap_high": gap_high,
            "served_share": float(self.values(policy, "cars_served").sum() / cars) if cars else 1.0,
            **{name: float(self.values(policy, name).mean()) for name in _MEANS},
            "limit_excess_kw": float(self.values(policy, "limit_excess_kw").max()),
            "solver_failures": int(self.values(policy, "solver_failures").sum()),
        }

    def gap(self, regrets: np.ndarray) -> tuple[float | None, float | None, float | None]:
        """The gap and its 95% bootstrap interval; None where they are undefined.

        Episodes on the same recorded day are resampled together.
        """
        room = self.regrets(UNCONTROLLED)
        noise = 1e-7 + 1e-12 * np.abs(self.values(OPTIMAL, "cost")).sum()
        distances = self.values(OPTIMAL, "cost") - self.values(OPTIMAL, "lower_bound")
        noise += 2 * distances[self.values(OPTIMAL, "exact")].sum()
        if room.sum() <= noise:  # uncontrolled charging is optimal
            return None, None, None
        gap, days = float(regrets.sum() / room.sum()), self.values(OPTIMAL, "day")
        group = np.arange(len(room)) if days[0] is None else np.unique(days, return_inverse=True)[1]
        sums = np.array([np.bincount(group, regrets), np.bincount(group, room)])
        if sums.shape[1] < 2:
            return gap, None, None
        rng = np.random.default_rng(0)
        draws = [rng.choice(sums, sums.shape[1], axis=1).sum(axis=1) for _ in range(RESAMPLES)]
        low, high = np.quantile([a / b for a, b in draws if b > noise], [0.025, 0.975])
        return gap, float(low), float(high)


@dataclass(frozen=True, repr=False)
class Evaluation:
    """Print it for a table. `evaluation["mine"]["gap"]` picks a figure; `a + b` joins two."""

    trials: tuple[Trial, ...]

    @cached_property
    def results(self) -> list[dict[str, Any]]:
        """A row for each problem and policy, best first. Amounts are means per episode."""
        rows = [[trial.summary(policy) for policy in trial.records] for trial in self.trials]
        return [row for part in rows for row in sorted(part, key=_rank)]

    def __getitem__(self, key: str | tuple[str, str]) -> dict[str, Any]:
        """The row of a policy, or of (problem, policy)."""
        rows = [
            row for row in self.results if key in (row["policy"], (row["problem"], row["policy"]))
        ]
        if len(rows) > 1:
            raise KeyError(f"{key!r} ran on several problems; ask for (problem, policy)")
        if not rows:
            raise KeyError(
                f"{key!r}; {suggest(key, dict.fromkeys(r['policy'] for r in self.results))}"
            )
        return rows[0]

    def __add__(self, other: "Evaluation") -> "Evaluation":
        return Evaluation(self.trials + other.trials)

    def to_dict(self) -> dict[str, Any]:
        settings = [trial.settings() for trial in self.trials]
        return {"format": FORMAT, "version": __version__, "runs": settings, "results": self.results}

    def to_json(self) -> str:
        return json.dumps(self.to_dict(), indent=2, allow_nan=False)

    def to_csv(self) -> str:
        rows = [
            {"format": FORMAT}
            | {k: _as_text(v) for k, v in row.items() if k != "terms"}
            | row["terms"]
            for row in self.results
        ]
        text = io.StringIO()
        writer = csv.DictWriter(text, list(dict.fromkeys(key for row in rows for key in row)))
        writer.writeheader()
        writer.writerows(rows)
        return text.getvalue()

    def __repr__(self) -> str:
        rows, tables = iter(self.results), []
        for trial in self.trials:
            tables.append(text_table(trial.settings(), [next(rows) for _ in trial.records]))
        return "\n\n".join(tables)


def _rank(row: dict[str, Any]) -> tuple[bool, float]:
    return row["policy"] != OPTIMAL, row["cost"]


def _as_text(value: Any) -> Any:
    """A spreadsheet would run a name that starts like a formula."""
    formula = isinstance(value, str) and value.lstrip()[:1] in tuple("=+-@")
    return f"'{value}" if formula else value
