"""The records of all policies on the episodes of one problem, and their statistics."""

import dataclasses
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from baselines.evaluation.intervals import ROUGH_BELOW, informative, ratio_interval, student_margin
from baselines.evaluation.metrics import SERVED_WITHIN_KWH
from baselines.evaluation.study import OPTIMAL, UNCONTROLLED, Record, Study
from baselines.evaluation.training import ASSUMED
from baselines.optimum import why_undelivered

_MEANS = (
    *("shortfall_kwh", "requested_kwh", "peak_load_kw", "energy_bill", "discharged_kwh"),
    *("equivalent_full_cycles", "decision_ms", "meter_bill"),
)
_BY_EPISODE = (
    *("cars", "cars_served", *_MEANS, "pv_kwh", "pv_used_kwh", "emissions_kg"),
    *("limit_excess_kw", "solver_failures"),
)
# Version 0.1 did not measure these, so they come last, and its pickled results lack them.
_LATER = ("worst_shortfall_kwh", "starts", "corrected_kwh", "violation_share", "violation_kwh")
_MISSED_KW = 1e-6  # a smaller miss of a limit is rounding
_FEWEST_WEEKS = 4
_MUCH = 0.05  # of the energy due


@dataclass(frozen=True)
class Trial:
    """All policies on the episodes of one problem. `study.run(name, episode)` replays one."""

    study: Study
    records: dict[str, list[Record]]  # by policy, then episode
    played: dict[str, Record] | None = None  # how each policy but the optimum was

    @property
    def problem(self) -> str:
        return self.study.env.layout.problem.kind

    @property
    def policies(self) -> list[str]:
        """The names that have a row. The seeds of a policy share one."""
        pooled = {seed: name for name, seeds in self.study.seeds.items() for seed in seeds}
        return list(dict.fromkeys(pooled.get(name, name) for name in self.records))

    def seeds(self, policy: str) -> list[str]:
        """The names under which a policy's records stand."""
        return self.study.seeds.get(policy, [policy])

    def values(self, policy: str, measure: str) -> np.ndarray:
        """A measure in each episode. A policy with seeds has a row for each seed."""
        if policy in self.study.seeds:
            return np.array([self.values(seed, measure) for seed in self.seeds(policy)])
        return np.array([record.get(measure) for record in self.records[policy]])

    def regrets(self, policy: str) -> np.ndarray:
        """J − J* in each episode."""
        return self.values(policy, "cost") - self.values(OPTIMAL, "cost")

    def avoidable_regrets(self, policy: str) -> np.ndarray:
        """With `bound`, values by episode whose mean is the most that a policy could still gain."""
        if not self.study.bound or self.study.bound.reliable or policy == OPTIMAL:
            return self.values(policy, "cost") - self.values(OPTIMAL, "lower_bound")
        return self.values(policy, "avoidable_regret")

    @cached_property
    def units(self) -> np.ndarray:
        """For each episode, the number of its group. The groups count as independent.

        Recorded days of one week are alike, and so are the repeats of a day or scenario.
        """
        days, dates = self.values(OPTIMAL, "day"), self.study.env.batch.source.days
        if days[0] is None:
            return np.arange(len(days))
        weeks = [(dates[day].toordinal() - 1) // 7 for day in days] if dates else []
        groups = weeks if len(set(weeks)) >= _FEWEST_WEEKS else days
        return np.unique(groups, return_inverse=True)[1]

    @property
    def independent_units(self) -> int:
        """How many groups the intervals rest on: those in which there is something to gain."""
        return int(informative(np.bincount(self.units, self.regrets(UNCONTROLLED))).sum())

    @cached_property
    def undelivered(self) -> str | None:
        """Why the optimum itself leaves much undelivered, if it does, from its worst episode."""
        short_kwh, due_kwh = (self.values(OPTIMAL, k) for k in ("shortfall_kwh", "requested_kwh"))
        if short_kwh.sum() <= _MUCH * due_kwh.sum() + SERVED_WITHIN_KWH:
            return None
        worst = int(short_kwh.argmax())
        reason = why_undelivered(self.study.scenario(self.study.episode(worst)), share=0)
        if len(short_kwh) == 1 or reason is None:
            return reason
        share = short_kwh.sum() / max(due_kwh.sum(), short_kwh.sum())
        overall = f"Even 'optimal' misses {share:.0%} of the energy due"
        return f"{overall}, most of all in episode {worst}:\n{reason}"

    def settings(self) -> dict[str, Any]:
        source = self.study.env.batch.source
        shape, exact = source.shape, self.values(OPTIMAL, "exact")
        distances = self.values(OPTIMAL, "cost") - self.values(OPTIMAL, "lower_bound")
        problem = dataclasses.asdict(shape.problem)
        days = len(set(self.values(OPTIMAL, "day")) - {None})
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
            "recorded_days": days if source.days else 0,
            "independent_units": self.independent_units,
            "undelivered": self.undelivered,
            "bound": self.study.bound is not None,
            "guard": bool(self.study.asked.get("guard")),
            "inexact_optima": int(np.count_nonzero(~exact)),
            # How far below the "optimal" row the true optimum may lie, in units of the gap.
            "optimum_distance_gap": self.gap(distances)[0],
        }

    @cached_property
    def rows(self) -> list[dict[str, Any]]:
        """The summary of each policy, best first."""
        rows = map(self.summary, self.policies)
        return sorted(
            rows, key=lambda r: (r["policy"] != OPTIMAL, not r["gap_comparable"], r["cost"])
        )

    def summary(self, policy: str) -> dict[str, Any]:
        records = [record for seed in self.seeds(policy) for record in self.records[seed]]
        cars, played = self.values(policy, "cars").sum(), self._played(policy)
        gap, gap_low, gap_high = self.gap(self.regrets(policy))
        excess_kw = float(self.values(policy, "limit_excess_kw").max())
        terms = {name: np.mean([r["terms"][name] for r in records]) for name in records[0]["terms"]}
        pv_kwh, used_kwh = (self.values(policy, name).sum() for name in ("pv_kwh", "pv_used_kwh"))
        return {
            "problem": self.problem,
            "policy": policy,
            "episodes": len(self.records[OPTIMAL]),
            "cost": float(self.values(policy, "cost").mean()),
            "terms": {name: float(value) for name, value in terms.items()},
            "gap": gap,
            "gap_low": gap_low,
            "gap_high": gap_high,
            "served_share": float(self.values(policy, "cars_served").sum() / cars) if cars else 1.0,
            **{name: float(self.values(policy, name).mean()) for name in _MEANS},
            "limit_excess_kw": excess_kw,
            "solver_failures": int(self.values(policy, "solver_failures").sum()),
            "pv_used_share": float(used_kwh / pv_kwh) if pv_kwh else None,
            "emissions_kg": self._over_episodes(np.mean, policy, "emissions_kg"),
            "gap_rough": gap_low is not None and self.independent_units < ROUGH_BELOW,
            "gap_comparable": excess_kw <= _MISSED_KW,
            **(self._split_gap(policy) if self.study.bound else {}),
            **{name: self._over_episodes(np.mean, policy, name) for name in _LATER},
            "worst_violation_kw": self._over_episodes(np.max, policy, "worst_violation_kw"),
            "played": played,
            "setup_checked": (played or {}).get("setup_status") != ASSUMED,
            "seeds": len(self.seeds(policy)),
        }

    def _played(self, policy: str) -> Record | None:
        """Where the seeds of a policy were played in different ways, each way is named."""
        ways = [way for seed in self.seeds(policy) if (way := (self.played or {}).get(seed))]
        if not ways:
            return None
        values = {key: list(dict.fromkeys(way[key] for way in ways)) for key in ways[0]}
        if ASSUMED in values.get("setup_status", ()):
            values["setup_status"] = [ASSUMED]
        return {
            key: own[0] if len(own) == 1 else " or ".join(map(str, own))
            for key, own in values.items()
        }

    def _over_episodes(self, reduce: Any, policy: str, measure: str) -> float | None:
        values = self.values(policy, measure)
        return None if None in values else float(reduce(values))

    def _split_gap(self, policy: str) -> dict[str, float | None]:
        # On average, every policy's regret less its avoidable part is the bound.
        unavoidable = self.regrets(UNCONTROLLED) - self.avoidable_regrets(UNCONTROLLED)
        avoidable = (None,) * 3 if policy == OPTIMAL else self.gap(self.avoidable_regrets(policy))
        gaps = {"unavoidable_gap": self.gap(unavoidable), "avoidable_gap": avoidable}
        return {
            name + end: value and max(value, 0.0)
            for name, values in gaps.items()
            for end, value in zip(("", "_low", "_high"), values, strict=True)
        }

    def gap(
        self, regrets: np.ndarray, minus: np.ndarray | None = None
    ) -> tuple[float | None, float | None, float | None]:
        """The gap of these regrets and its 95% interval; None where they are undefined.

        Args:
            regrets: by episode, or by seed and episode. The seeds' spread widens the interval.
            minus: another policy's regrets, for the paired difference of the two gaps.
        """
        scale = self.regrets(UNCONTROLLED)
        noise = 1e-7 + 1e-12 * np.abs(self.values(OPTIMAL, "cost")).sum()
        distances = self.values(OPTIMAL, "cost") - self.values(OPTIMAL, "lower_bound")
        noise += 2 * distances[self.values(OPTIMAL, "exact")].sum()
        if scale.sum() <= noise:  # uncontrolled charging is optimal
            return None, None, None
        sides = [np.atleast_2d(regrets), np.atleast_2d(0 * scale if minus is None else minus)]
        mean = sides[0].mean(axis=0) - sides[1].mean(axis=0)
        gap = float(mean.sum() / scale.sum())
        low, high = ratio_interval(np.bincount(self.units, mean), np.bincount(self.units, scale))
        if np.isinf(high):
            return gap, None, None
        by_seeds = [student_margin(side.sum(axis=1) / scale.sum()) for side in sides]
        below, above = (math.hypot(max(end, 0), *by_seeds) for end in (gap - low, high - gap))
        # Regrets are not negative, apart from rounding. A difference between seeds can be.
        has_floor = mean.min() >= -noise and (minus is None or not any(by_seeds))
        return gap, max(gap - below, min(gap, 0.0) if has_floor else -np.inf), gap + above

    def is_better(self, first: str, second: str) -> bool:
        """Whether the 95% interval of the paired difference in mean cost lies below 0."""
        sides = [np.atleast_2d(self.regrets(name)) for name in (first, second)]
        difference = sides[0].mean(axis=0) - sides[1].mean(axis=0)
        _, high = ratio_interval(np.bincount(self.units, difference), np.bincount(self.units))
        by_seeds = (student_margin(side.mean(axis=1)) for side in sides)
        return bool(math.hypot(high - difference.mean(), *by_seeds) < -difference.mean())

    def episode_rows(self) -> list[dict[str, Any]]:
        source, rows = self.study.env.batch.source, []
        for policy, records in self.records.items():
            regrets, avoidable = self.regrets(policy), self.avoidable_regrets(policy)
            for number, record in enumerate(records):
                seed, day = self.study.episode(number)
                row = {"problem": self.problem, "policy": policy, "episode": number}
                row |= {"site": source.name, "seed": seed}
                row |= {"day": f"{source.days[day]:%Y-%m-%d}" if source.days else day}
                row |= {"cost": record["cost"], "regret": regrets[number], **record["terms"]}
                row |= {
                    name: record.get(name) for name in (*_BY_EPISODE, *_LATER, "worst_violation_kw")
                }
                if self.study.bound and policy != OPTIMAL:
                    row["avoidable_regret"] = avoidable[number]
                played = (self.played or {}).get(policy, {})
                rows.append(row | played | {"setup_checked": played.get("setup_status") != ASSUMED})
        return rows
