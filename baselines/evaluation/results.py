"""The results of an evaluation: per episode, summarised, and as text, JSON and CSV."""

import json
import logging
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

from baselines.evaluation.frames import FORMAT, rows_csv
from baselines.evaluation.latex import latex_table
from baselines.evaluation.summary import conclusion, short_text
from baselines.evaluation.table import full_text, heading, marks, percent, short_cells
from baselines.evaluation.trial import Trial
from v2g_gym import InputError, __version__
from v2g_gym.errors import check_choice

if TYPE_CHECKING:
    import pandas as pd

log = logging.getLogger("v2g_gym")


class Comparison(NamedTuple):
    """One policy's gap minus another's on the same episodes, with its 95% interval.

    Below 0 the first is better. A value is None where it is undefined.

    Attributes:
        difference: in units of the gap, so 0.01 is one percentage point.
        low, high: the ends of the interval.
    """

    difference: float | None
    low: float | None
    high: float | None

    def __str__(self) -> str:
        difference, low, high = map(percent, self)
        return f"{difference} (95% interval: {low} to {high})"


@dataclass(frozen=True, repr=False)
class Evaluation:
    """The results of `evaluate`. Print it for a table; `a + b` joins two.

    `evaluation["mine"]` is a policy's row, such as `evaluation["mine"]["gap"]`. Where it ran
    more than once, give `[problem, policy]`, or `[run, policy]` with the run's position. The seeds
    of a policy share one row, and `evaluation["mine #1"]` is the row of the first seed alone.

    Attributes:
        trials: the runs, each with all policies' records on the episodes of one problem.
    """

    trials: tuple[Trial, ...]

    @cached_property
    def results(self) -> list[dict[str, Any]]:
        """A row for each problem and policy, best first. Amounts are means per episode."""
        return [row for trial in self.trials for row in trial.rows]

    def __getitem__(self, key: str | tuple[str | int, str]) -> dict[str, Any]:
        """The row of a policy, of (problem, policy) or of (run, policy)."""
        which, policy = key if isinstance(key, tuple) and len(key) == 2 else (None, key)
        try:
            trial = self._trial([policy], which, lambda each: f"[{each!r}, {policy!r}]")
        except InputError as error:
            raise KeyError(str(error)) from None
        own = (row for row in trial.rows if row["policy"] == policy)
        return next(own, None) or trial.summary(policy)

    def _trial(self, policies: list[Any], which: Any, spelled: Callable[[Any], str]) -> Trial:
        """The one run with these policies that has the problem or position `which`."""
        known = [[*trial.policies, *trial.records] for trial in self.trials]
        for policy in policies:
            check_choice(policy, dict.fromkeys(name for own in known for name in own), "policy")
        runs = {i: t for i, t in enumerate(self.trials) if set(policies) <= set(known[i])}
        found = [i for i, trial in runs.items() if which in (None, i, trial.problem)]
        if len(found) == 1:
            return runs[found[0]]
        names = " and ".join(map(repr, policies))
        if not runs:
            raise InputError(f"{names} did not run together; give both to one call of evaluate")
        problems = [trial.problem for trial in runs.values()]
        keys = problems if len(set(problems)) == len(problems) else list(runs)
        wrong = "ran more than once" if found else f"did not run in {which!r}"
        raise InputError(f"{names} {wrong}; ask for {' or '.join(map(spelled, keys))}")

    def __add__(self, other: "Evaluation") -> "Evaluation":
        return Evaluation(self.trials + other.trials)

    def episodes(self) -> "pd.DataFrame":
        """A table with a row for each problem, policy and episode. Each seed has its own rows.

        Returns:
            The episode's number, `site`, `seed` and `day` (both for `reset`), its `cost` J, its
            `regret` J − J*, the terms of J, and the measures behind the summary.
        """
        import pandas as pd

        frame = pd.DataFrame([row for trial in self.trials for row in trial.episode_rows()])
        return frame.astype({"emissions_kg": float, "cars": int, "cars_served": int})

    def compare(self, first: str, second: str, problem: str | int | None = None) -> Comparison:
        """The gap of `first` minus that of `second`, paired episode by episode.

        Where a policy has several seeds, their spread widens the interval.

        Args:
            first: a policy's name.
            second: another's.
            problem: which problem, or the position of which run, if both ran in several.

        Raises:
            InputError: the two did not run together, or did so more than once.
        """
        trial = self._trial([first, second], problem, "problem={!r}".format)
        for row in trial.rows:
            if row["policy"] in (first, second) and not row.get("gap_comparable", True):
                log.warning("%s missed a limit, so its gap is not comparable", row["policy"])
        return Comparison(*trial.gap(trial.regrets(first), minus=trial.regrets(second)))

    def to_dict(self) -> dict[str, Any]:
        """The format's version, the settings of each run, and `results`."""
        settings = [trial.settings() for trial in self.trials]
        return {"format": FORMAT, "version": __version__, "runs": settings, "results": self.results}

    def to_json(self) -> str:
        """`to_dict` as JSON."""
        return json.dumps(self.to_dict(), indent=2, allow_nan=False)

    def to_csv(self) -> str:
        """`results` as CSV, with a column for each term and each field of `played`."""
        return rows_csv([{"format": FORMAT} | flat(row) for row in self.results])

    def to_latex(self) -> str:
        """A `tabular` for each problem, with the columns of the short table. It needs booktabs."""
        tables = []
        for trial in self.trials:
            run = trial.settings()
            cells = [short_cells(row, run) for row in trial.rows]
            tables.append(latex_table(cells, heading(run), marks(trial.rows)))
        return "\n".join(tables)

    def table(self, full: bool = False) -> str:
        """The results as text. Printing an evaluation shows the short form.

        Args:
            full: whether to show all cost terms and measures, and how each policy was played.
        """
        if full:
            texts = (f"{full_text(t.settings(), t.rows)}\n{conclusion(t)}" for t in self.trials)
            return "\n\n".join(texts)
        return short_text(self.trials)

    def __repr__(self) -> str:
        return self.table()


def flat(row: dict[str, Any]) -> dict[str, Any]:
    """A row of results with a column for each term, and for each field of `played`."""
    nested = {**row.get("terms", {}), **(row.get("played") or {})}
    return {key: value for key, value in row.items() if key not in ("terms", "played")} | nested
