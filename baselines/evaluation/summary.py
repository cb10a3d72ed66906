"""The short form of the results: one table for each problem, and a sentence on the best policy."""

import textwrap
from collections.abc import Sequence

from baselines.evaluation import table
from baselines.evaluation.study import OPTIMAL, UNCONTROLLED
from baselines.evaluation.table import amount
from baselines.evaluation.trial import Trial

WIDTH = 100


def short_text(trials: Sequence[Trial]) -> str:
    blocks, said = [], set()
    for trial in trials:
        run, rows = trial.settings(), trial.rows
        notes = table.notes(run, rows, full=False)
        lines = _wrapped([table.heading(run)])
        lines += table.aligned((table.short_cells(row, run) for row in rows), WIDTH)
        if run["bound"]:
            lines += ["", *table.aligned(map(table.bound_cells, rows[1:]), WIDTH)]
        # A mark has the same meaning in each table, so it is explained once.
        new = [note for note in notes if not (note[0] in "~?" and note in said)]
        blocks.append("\n".join([*lines, *_wrapped([*new, conclusion(trial)])]))
        said.update(notes)
    return "\n\n".join(blocks)


def _wrapped(texts: Sequence[str]) -> list[str]:
    wrapper = textwrap.TextWrapper(WIDTH, break_on_hyphens=False)
    return [line for text in texts for part in text.splitlines() for line in wrapper.wrap(part)]


def conclusion(trial: Trial) -> str:
    """Which policy is best, and what it saves against uncontrolled charging."""
    rows = {row["policy"]: row for row in trial.rows}
    reference, optimum = rows.pop(UNCONTROLLED), rows.pop(OPTIMAL)
    ranked = [row for row in rows.values() if row.get("gap_comparable", True)]
    if optimum["gap"] is None:
        how = "is optimal here" if reference.get("gap_comparable", True) else "costs the least here"
        return f"Uncontrolled charging {how}, so there is no gap to measure."
    if not ranked or ranked[0]["cost"] >= reference["cost"]:
        best = optimum
        start = "Uncontrolled charging is the best policy here. The optimum"
    else:
        best = ranked[0]
        doubts = [] if best.get("setup_checked", True) else ["on an assumed setup"]
        if len(ranked) > 1 and not trial.is_better(best["policy"], ranked[1]["policy"]):
            doubts.append(f"but not clearly better than {ranked[1]['policy']}")
        start = f"The best policy is {', '.join([best['policy'], *doubts])}. It"
    cost, bill = (reference[key] - best[key] for key in ("cost", "meter_bill"))
    return (
        f"{start} saves {amount(cost)} in cost per {table.span(trial.settings())} against "
        f"uncontrolled charging, and its meter bill is {amount(abs(bill))} "
        f"{'lower' if bill >= 0 else 'higher'}."
    )
