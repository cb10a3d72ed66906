"""A session's energy and what is known of its vehicle, checked against the rest of its row."""

import numpy as np

from v2g_gym.data.columns.quantities import read_numbers
from v2g_gym.data.columns.units import Unit, find_unit, given_unit, load_unit
from v2g_gym.data.options import listed, toml
from v2g_gym.data.table import Table
from v2g_gym.errors import check_choice

# Beyond any road vehicle, lorries on megawatt chargers included.
MAX_ENERGY_KWH = 2000
MAX_POWER_KW = 1500
USUAL_ENERGY_KWH = (0.2, 200)  # a column with no unit is in kWh if its median lies between these
VISIBLE_KWH = 2  # less may leave a state of charge unchanged
SLACK = 0.75  # for losses and rounding, when a capacity or power must explain the energy


def impossible_energy(energy_kwh: np.ndarray, hours: np.ndarray) -> np.ndarray:
    # Stamps are often cut to the minute, so a short stay may be a minute longer than it seems.
    return (energy_kwh > MAX_ENERGY_KWH) | (energy_kwh > MAX_POWER_KW * (hours + 1 / 60))


def _unit(table: Table, name: str, affix: str, kind: str, role: str) -> tuple[Unit | None, str]:
    def parse(text: str) -> Unit | None:
        unit = load_unit(text)
        return unit if unit and unit.kind == kind else None

    like = '"kWh", "Wh" or "MWh"' if kind == "energy" else '"kW" or "W"'
    chosen = given_unit(table.options.unit.get(role), parse, table.error, like)
    if chosen is None and load_unit(name) and not parse(name):
        raise table.error(f"{toml(name)} is not in a unit of {kind}; correct columns, or set unit")
    return find_unit(table, name, affix, parse, chosen)


def read_energy(table: Table, names: list[str], hours: np.ndarray) -> np.ndarray:
    readings, factors = [], set()
    in_wh, in_kwh, in_mwh = (table.advise("unit", {"energy": u}) for u in ("Wh", "kWh", "MWh"))
    for name in names:
        values, affix = read_numbers(table, name)
        unit, origin = _unit(table, name, affix, "energy", "energy")
        readings.append(values * (unit.factor if unit else 1))
        factors.add(unit and unit.factor)
    if None in factors and len(factors) > 1:
        raise table.error(f"only one of {listed(names)} has a unit; set {in_wh} or {in_kwh}")
    energy_kwh = readings[-1]
    if len(names) == 2:
        energy_kwh = energy_kwh - readings[0]
        table.used["energy"] = f"{names[1]} − {names[0]}"
    charged = (energy_kwh > 0) & (hours > 0)
    typical_kwh = np.median(energy_kwh[charged]) if charged.any() else 1
    impossible = charged & impossible_energy(energy_kwh, hours)
    if impossible.any() and 2 * impossible.sum() >= charged.sum():
        row = impossible.argmax()
        raise table.error(
            f"{energy_kwh[row]:,.0f} kWh in {hours[row]:.3g} hours is more than any vehicle can "
            f"take, as in {impossible.sum():,} of {charged.sum():,} sessions; if {toml(name)} is "
            f"in Wh, set {in_wh}",
            row,
        )
    if unit is None and not USUAL_ENERGY_KWH[0] <= typical_kwh <= USUAL_ENERGY_KWH[1]:
        raise table.error(
            f"{toml(name)} has no unit, and its typical value of {typical_kwh:g} is unusual for "
            f"kWh; set {in_wh if typical_kwh > 1 else in_mwh}, or confirm it with {in_kwh}"
        )
    assumed = f"kWh, assumed: none is stated, and it fits the median of {typical_kwh:.3g}"
    table.unit = f"{unit.name}, {origin}" if unit else assumed
    return energy_kwh


def read_vehicles(
    table: Table, columns: dict[str, list[str]], energy_kwh: np.ndarray, hours: np.ndarray
) -> dict[str, np.ndarray]:
    """Capacity, power and states of charge. An impossible one costs its cell, not its row."""
    fields = _read_charge_states(table, columns, energy_kwh)
    mean_kw = energy_kwh / (np.where(hours > 0, hours, np.nan) + 1 / 60)
    for role, field, kind, base, least, most in (
        ("capacity", "capacity_kwh", "energy", "Wh", energy_kwh, MAX_ENERGY_KWH),
        ("max_power", "max_power_kw", "power", "W", mean_kw, MAX_POWER_KW),
    ):
        for name in columns.get(role, []):
            values, affix = read_numbers(table, name)
            stated = role in table.options.unit or affix or load_unit(name)
            unit = _unit(table, name, affix, kind, role)[0] if stated else None
            # A column has one unit, so its values are judged together.
            as_kilo, as_base = (_fits(values * factor, least, most) for factor in (1, 1e-3))
            large = 2 * (values > 400).sum() > (values > 0).sum()
            best = 1e-3 if large and as_base.sum() >= as_kilo.sum() else 1
            factor, advice = unit.factor if unit else best, ""
            fits = _fits(values * factor, least, most)
            if fits.sum() < (as_base if best < 1 else as_kilo).sum():
                right = {role: base if best < 1 else f"k{base}"}
                fits[:], advice = False, f"; set {table.advise('unit', right)}, which fits better"
            elif not unit and best < 1:
                table.notes.append(f"{toml(name)} has no unit; its values fit {base}, not k{base}")
            fields[field] = _only(table, field, values * factor, fits, advice)
    return fields


def _fits(values: np.ndarray, least: np.ndarray, most: float) -> np.ndarray:
    return (values > 0) & (values <= most) & ~(values < SLACK * least)


def _read_charge_states(
    table: Table, columns: dict[str, list[str]], energy_kwh: np.ndarray
) -> dict[str, np.ndarray]:
    names = {role: columns[role][0] for role in ("initial_soc", "final_soc") if role in columns}
    read = {role: read_numbers(table, name) for role, name in names.items()}
    # One scale for both columns. Workbooks store 45% as 0.45, so a header's % proves nothing.
    percent = any(affix == "%" or (values > 1.5).any() for values, affix in read.values())
    if "soc" in table.options.unit:
        percent = check_choice(table.options.unit["soc"], ("%", "fraction"), "unit.soc") == "%"
    elif percent and all(np.sum(v > 1.5) < np.sum((v > 0) & (v < 1)) for v, _ in read.values()):
        percent = False  # fractions, with a few bad cells
    states = {role: values / (100 if percent else 1) for role, (values, _) in read.items()}
    first, last = (states.get(r, energy_kwh * np.nan) for r in ("initial_soc", "final_soc"))
    # Chargers that cannot ask the car write 0, so it counts only where the charge rises from it.
    charged = energy_kwh > VISIBLE_KWH
    stuck = charged & (last <= first) & (last > 0)
    ends = (last > 0) & (last <= 1) & ~stuck
    starts = ((first > 0) | (first == 0) & ends) & np.where(charged, first < 1, first <= 1)
    possible = {"initial_soc": starts & ~stuck, "final_soc": ends}
    return {role: _only(table, role, states[role], possible[role]) for role in states}


def _only(
    table: Table, field: str, values: np.ndarray, possible: np.ndarray, advice: str = ""
) -> np.ndarray:
    if count := int((~possible & ~np.isnan(values)).sum()):
        table.notes.append(
            f"{count:,} values of {field} are left empty, as they are 0, impossible or at odds "
            f"with the energy delivered{advice}"
        )
    return np.where(possible, values, np.nan)
