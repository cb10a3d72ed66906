"""Results as tables for a terminal."""

from collections.abc import Iterable, Sequence
from typing import Any

Row = dict[str, Any]


def heading(run: Row) -> str:
    """One line on what was run, from `Trial.settings`."""
    days = f" on {run['recorded_days']} recorded days" if run["recorded_days"] else ""
    split = f" {run['split']}" if run["split"] else ""
    episodes = "episode" if run["episodes"] == 1 else "episodes"
    return (
        f"{run['problem']}: {run['site']}, {run['chargers']:,} chargers, "
        f"{run['episodes']:,}{split} {episodes}{days}, seed {run['seed']}, rho {run['rho']:g}"
        + (", guard on" if run["guard"] else "")
    )


def notes(run: Row, rows: Sequence[Row]) -> list[str]:
    """What a reader must know beside the figures."""
    missed = {row["policy"]: row["limit_excess_kw"] for row in rows if _missed_a_limit(row)}
    lines = [run["undelivered"]] if run["undelivered"] else []
    if "uncontrolled" in missed:
        lines.append("Uncontrolled charging misses a limit, which distorts the scale of all gaps.")
    elif rows[0]["gap"] is None:
        lines.append("Uncontrolled charging is optimal here, so there is no gap to measure.")
    lines += (
        f"! {name} missed a limit by up to {excess_kw:.3g} kW, so its gap is not comparable: "
        "'optimal' keeps the limits, and may cost more."
        for name, excess_kw in missed.items()
    )
    if rows[0]["gap_rough"]:
        lines.append(
            f"~ marks a rough interval: it rests on only {run['independent_units']} independent "
            f"{'weeks or days' if run['recorded_days'] else 'episodes'}, and may be too narrow."
        )
    if run["inexact_optima"]:
        distance = run["optimum_distance_gap"]
        lower = f"; the optimum is at most {distance:.2g} of a gap lower" if distance else ""
        lines.append(
            f"With losses or chargers' steps, 'optimal' is the best schedule found, not proven "
            f"exact, in {run['inexact_optima']} episodes{lower}."
        )
    if rows[0].get("unavoidable_gap") is not None:
        lines.append(
            f"The unavoidable gap is {percent(rows[0]['unavoidable_gap'])} "
            f"({interval(rows[0], 'unavoidable_gap')}): on average, no policy that cannot see "
            "departures does better. 'avoidable' is the most that a policy could still gain. The "
            "bound does not count the cost of unknown arrivals or forecast errors, so that part "
            "of the avoidable gap may be out of reach."
        )
    lines += (
        f"{row['policy']} fell back to a safe action {row['solver_failures']} times."
        for row in rows
        if row["solver_failures"]
    )
    alike: dict[str, list[str]] = {}
    for row in rows:
        if row.get("played"):
            alike.setdefault(played_text(row["played"]), []).append(row["policy"])
    return lines + [f"{', '.join(names)}: played on {text}." for text, names in alike.items()]


def _missed_a_limit(row: Row) -> bool:
    return not row.get("gap_comparable", not row["limit_excess_kw"])


def played_text(how: Row) -> str:
    """How one policy was played, in one line."""
    return (
        f"{how['view']}{' in kW' * (how['action_units'] == 'kw')}, "
        f"guard {'on' if how['guard'] else 'off'} (going by {how['evidence']}), "
        f"wrappers: {how['wrappers'] or 'none'}, normaliser: {how['normaliser'] or 'none'}, "
        f"forecast: {how['forecast_slots']} slots"
    )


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


def cost_cells(row: Row) -> dict[str, str]:
    cells = {"policy": row["policy"], "gap": percent(row["gap"]), "95% interval": interval(row)}
    if row["gap_rough"] and row["gap_low"] != row["gap_high"]:
        cells["95% interval"] = f"~{interval(row)}"
    if _missed_a_limit(row):
        cells["gap"] = f"!{cells['gap']}"
    if "avoidable_gap" in row:
        cells["avoidable"] = percent(row["avoidable_gap"])
        cells["its 95% interval"] = interval(row, "avoidable_gap")
    return cells | {name: amount(v) for name, v in {"cost": row["cost"], **row["terms"]}.items()}


def outcome_cells(row: Row) -> dict[str, str]:
    known = {}
    if row["pv_used_share"] is not None:
        known["PV used"] = f"{row['pv_used_share']:.1%}"
    if row["emissions_kg"] is not None:
        known["kg CO2"] = amount(row["emissions_kg"])
    return {
        "policy": row["policy"],
        "short kWh": amount(row["shortfall_kwh"]),
        "served": f"{row['served_share']:.1%}",
        "peak kW": amount(row["peak_load_kw"]),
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
        "worst car's short kWh": amount(row["worst_shortfall_kwh"]),
        "starts": amount(row["starts"]),
        "corrected kWh": amount(row["corrected_kwh"]),
        "slots over a limit": f"{row['violation_share']:.1%}",
        "kWh over": amount(row["violation_kwh"]),
        "most kW over": amount(row["worst_violation_kw"]),
    }


TABLES = cost_cells, outcome_cells, request_cells


def text_table(run: Row, rows: Sequence[Row]) -> str:
    tables = TABLES[:2] if rows[0].get("starts") is None else TABLES  # if pickled by version 0.1
    texts = ["\n".join(aligned(map(cells, rows))) for cells in tables]
    return "\n\n".join([heading(run), *texts, "\n".join(notes(run, rows))])


def aligned(cells: Iterable[dict[str, str]]) -> list[str]:
    """Lines of text, from rows of cells by heading."""
    rows = list(cells)
    lines = [list(rows[0]), *(list(row.values()) for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    return [
        "  ".join([first.ljust(widths[0]), *map(str.rjust, rest, widths[1:])])
        for first, *rest in lines
    ]
