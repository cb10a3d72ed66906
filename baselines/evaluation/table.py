"""The cells and notes of the tables of results."""

import textwrap
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from baselines.agent_rl import AGENT_RL
from baselines.catalog import POLICIES
from baselines.evaluation.intervals import ROUGH_BELOW
from baselines.evaluation.training import ASSUMED

Row = dict[str, Any]
_MARKS = {
    "~": f"~ marks a rough interval, from fewer than {ROUGH_BELOW} independent episodes.",
    "?": "? marks a gap that rests on an assumption about how the policy was trained.",
    "!": "! marks a policy that missed a limit, so its gap is not comparable.",
}


def heading(run: Row) -> str:
    """One line on what was run, from `Trial.settings`."""
    days = f" on {run['recorded_days']} recorded days" if run["recorded_days"] else ""
    split = f" {run['split']}" if run["split"] else ""
    episodes = "episode" if run["episodes"] == 1 else "episodes"
    chargers = "charger" if run["chargers"] == 1 else "chargers"
    return (
        f"{run['problem']}: {run['site']}, {run['chargers']:,} {chargers}, "
        f"{run['episodes']:,}{split} {episodes}{days}, seed {run['seed']}, rho {run['rho']:g}"
        + (", guard on" if run["guard"] else "")
    )


def span(run: Row) -> str:
    """What to call one episode."""
    return "day" if run["slots"] * run["slot_minutes"] == 24 * 60 else "episode"


def marks(rows: Sequence[Row]) -> list[str]:
    """The meaning of each mark that these rows have."""
    shown = "".join(gap_text(row) + interval_text(row) for row in rows)
    return [meaning for mark, meaning in _MARKS.items() if mark in shown]


def notes(run: Row, rows: Sequence[Row], full: bool = True) -> list[str]:
    """What a reader must know beside the figures. `full` adds what is usual, or small."""
    missed = {row["policy"]: row["limit_excess_kw"] for row in rows if _missed_a_limit(row)}
    lines = [run["undelivered"]] if run["undelivered"] else []
    if "uncontrolled" in missed:
        lines.append("Uncontrolled charging misses a limit, which distorts the scale of all gaps.")
    lines += (
        f"! {name} missed a limit by up to {excess_kw:.3g} kW, so its gap is not comparable: "
        "'optimal' keeps the limits, and may cost more."
        for name, excess_kw in missed.items()
    )
    units = "weeks or days" if run["recorded_days"] else "episodes"
    if rows[0]["gap_rough"]:
        count = run["independent_units"]
        lines.append(f"~ marks a rough interval: it rests on only {count} independent {units}.")
    elif run["episodes"] > 1 and rows[0]["gap"] is not None and rows[0]["gap_low"] is None:
        lines.append(
            f"An interval needs two different {units} in which there is something to gain."
        )
    distance = run["optimum_distance_gap"] or 0
    if run["inexact_optima"] and (full or distance >= 1e-4):
        lines.append(
            f"'optimal' is the best schedule found, not proven exact, in {run['inexact_optima']} "
            f"episodes. The true optimum is at most {100 * distance:.2g} points lower."
        )
    if rows[0].get("unavoidable_gap") is not None:
        lines.append(_bound_note(rows[0]))
    lines += (
        f"{row['policy']} fell back to a safe action {row['solver_failures']} times."
        for row in rows
        if row["solver_failures"]
    )
    lines += (
        f"{row['policy']} is the mean of {row['seeds']} seeds, whose spread widens its interval."
        for row in rows
        if row.get("seeds", 1) > 1
    )
    played = {row["policy"]: row["played"] for row in rows if row.get("played")}
    told = {n: played_text(how, full) for n, how in played.items() if full or _is_unusual(n, how)}
    lines += (f"{names}: played on {text}." for text, names in _grouped(told).items())
    return lines + training_notes(played)


def _bound_note(row: Row) -> str:
    if row["unavoidable_gap_high"] == 0:
        return "No part of the gap is shown to be unavoidable: the bound is not above the optimum."
    return (
        f"The unavoidable gap is {percent(row['unavoidable_gap'])} "
        f"({interval(row, 'unavoidable_gap')}): on average, no policy that cannot see "
        "departures does better. 'avoidable' is the most that a policy could still gain. The "
        "bound does not count the cost of unknown arrivals or forecast errors, so that part "
        "of the avoidable gap may be out of reach."
    )


def training_notes(played: Mapping[str, Row]) -> list[str]:
    """Which policies play on an assumed setup, and which were trained with other settings."""
    assumed = {
        name: f"{how['view']}, guard {_on_or_off(how)}, {how['wrappers'] or 'no wrappers'}"
        + (f", {how['normaliser']}" if how["normaliser"] else "")
        for name, how in played.items()
        if how.get("setup_status") == ASSUMED
    }
    lines = [
        f"? {names}: the setup of training cannot be checked. Assumed: {setup}."
        for setup, names in _grouped(assumed).items()
    ]
    if assumed:
        lines.append(
            "? To declare it, pass baselines.declare(policy, wrap=..., guard=...), or add "
            "--declared to v2g."
        )
    other = {name: how["trained_with"] for name, how in played.items() if how.get("trained_with")}
    return lines + [f"{names}: trained with {text}." for text, names in _grouped(other).items()]


def _grouped(texts: Mapping[str, str]) -> dict[str, str]:
    """For each text, the names that have it."""
    return {text: ", ".join(n for n in texts if texts[n] == text) for text in texts.values()}


def _missed_a_limit(row: Row) -> bool:
    return not row.get("gap_comparable", not row["limit_excess_kw"])


def _is_unusual(name: str, how: Row) -> bool:
    on_a_view = how["view"] != "V2G-v0" and name not in (AGENT_RL, *POLICIES)
    changed = on_a_view or how["guard"] or how["wrappers"] or how["normaliser"]
    return bool(changed) and how.get("setup_status") != ASSUMED  # that has its own note


def _on_or_off(how: Row) -> str:
    return {True: "on", False: "off"}.get(how["guard"], "on or off")


def played_text(how: Row, full: bool = True) -> str:
    """How one policy was played. `full` adds what that rests on."""
    parts = [
        how["view"] + " in kW" * (how["action_units"] == "kw"),
        f"guard {_on_or_off(how)}",
        *(f"{key}: {how[key]}" for key in ("wrappers", "normaliser") if how[key]),
        f"forecast: {how['forecast_slots']} slots",
    ]
    basis = f" ({how.get('setup_status', 'detected')}, going by {how['evidence']})"
    return ", ".join(parts) + basis * full


def percent(share: float | None) -> str:
    if share is None:
        return "n/a"
    return f"{share:,.0%}" if abs(share) >= 1 else f"{round(share, 4) + 0.0:.2%}"


def interval(row: Row, field: str = "gap") -> str:
    if row[f"{field}_low"] is None:
        return "n/a"
    return f"{percent(row[f'{field}_low'])[:-1]} to {percent(row[f'{field}_high'])}"


def amount(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{round(value, 2) + 0.0:.2f}"


def gap_text(row: Row) -> str:
    """The gap with its marks, from a row of `evaluate` or of `benchmark`."""
    missed = "limit_excess_kw" in row and _missed_a_limit(row)
    return "!" * missed + "?" * (not row.get("setup_checked", True)) + percent(row["gap"])


def interval_text(row: Row) -> str:
    return "~" * (row["gap_rough"] and row["gap_low"] != row["gap_high"]) + interval(row)


def _gap_cells(row: Row) -> dict[str, str]:
    return {"policy": row["policy"], "gap": gap_text(row), "95% interval": interval_text(row)}


def short_cells(row: Row, run: Row) -> dict[str, str]:
    peak = "mean daily peak" if span(run) == "day" else "mean episode peak"
    return _gap_cells(row) | {
        "cost": amount(row["cost"]),
        "meter bill": amount(row["meter_bill"]),
        "kWh short": amount(row["shortfall_kwh"]),
        peak: f"{row['peak_load_kw']:,.1f} kW",
    }


def bound_cells(row: Row) -> dict[str, str]:
    return {
        "policy": row["policy"],
        "avoidable": percent(row["avoidable_gap"]),
        "its 95% interval": interval(row, "avoidable_gap"),
    }


def cost_cells(row: Row) -> dict[str, str]:
    cells = _gap_cells(row) | (bound_cells(row) if "avoidable_gap" in row else {})
    return cells | {name: amount(v) for name, v in {"cost": row["cost"], **row["terms"]}.items()}


def outcome_cells(row: Row) -> dict[str, str]:
    known = {}
    if row["pv_used_share"] is not None:
        known["PV used"] = f"{row['pv_used_share']:.1%}"
    if row["emissions_kg"] is not None:
        known["kg CO2"] = amount(row["emissions_kg"])
    return {
        "policy": row["policy"],
        "kWh short": amount(row["shortfall_kwh"]),
        "served": f"{row['served_share']:.1%}",
        "mean peak kW": amount(row["peak_load_kw"]),
        "cars' bill": amount(row["energy_bill"]),
        "meter bill": amount(row["meter_bill"]),
        **known,
        "discharged kWh": amount(row["discharged_kwh"]),
        "full cycles": amount(row["equivalent_full_cycles"]),
        "ms/decision": amount(row["decision_ms"]),
    }


def request_cells(row: Row) -> dict[str, str]:
    return {
        "policy": row["policy"],
        "worst car's kWh short": amount(row["worst_shortfall_kwh"]),
        "starts": amount(row["starts"]),
        "corrected kWh": amount(row["corrected_kwh"]),
        "slots over a limit": f"{row['violation_share']:.1%}",
        "kWh over": amount(row["violation_kwh"]),
        "most kW over": amount(row["worst_violation_kw"]),
    }


TABLES = cost_cells, outcome_cells, request_cells


def full_text(run: Row, rows: Sequence[Row]) -> str:
    tables = TABLES[:2] if rows[0].get("starts") is None else TABLES  # if pickled by version 0.1
    texts = ["\n".join(aligned(map(cells, rows))) for cells in tables]
    return "\n\n".join([heading(run), *texts, "\n".join(notes(run, rows))])


def aligned(cells: Iterable[dict[str, str]], width: int | None = None) -> list[str]:
    """Lines of text, from rows of cells by heading.

    A first cell that would make the table wider than `width` gets lines of its own.
    """
    rows = list(cells)
    lines = [list(rows[0]), *(list(row.values()) for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    if width is not None:
        room = max(width - sum(widths[1:]) - 2 * len(widths[1:]), len(lines[0][0]))
        widths[0] = max(len(first) for first, *_ in lines if len(first) <= room)
    lines.insert(1, ["-" * each for each in widths])
    text = []
    for first, *rest in lines:
        if width is not None and len(first) > widths[0]:
            text += textwrap.wrap(first, width)
            first = ""
        text.append("  ".join([first.ljust(widths[0]), *map(str.rjust, rest, widths[1:])]))
    return text
