"""Which settings cannot affect the chosen problem."""

from collections.abc import Iterable, Mapping
from typing import Any

from v2g_gym.model.problem import TERMS

# The terms of J that each setting enters.
_ENTERS = {
    "demand_charge": {"demand"},
    "previous_peak_kw": {"demand"},
    "carbon_price": {"carbon"},
    "carbon_kg_per_kwh": {"carbon"},
    "wear_per_kwh": {"wear"},
    "export_price": {"cost_saving", "energy"},
    "export_share": {"cost_saving", "energy"},
    "pv": {"flattening", "energy"},
    "pv_kwp": {"flattening", "energy"},
    "priority": {"priority_charging"},
}
_NEEDS = {
    "previous_peak_kw": "demand_charge",
    "carbon_price": "carbon_kg_per_kwh",
    "carbon_kg_per_kwh": "carbon_price",
}
_OFF = {"export_price": None, "export_share": 1, "priority": "running"}  # the rest are off at 0


def idle_settings(chosen: Iterable[str], values: Mapping[str, Any], problem: str) -> str:
    """A warning about those of the `chosen` settings that change no cost, or "" if all do."""

    def is_on(name: str) -> bool:
        value = values.get(name)
        if isinstance(value, int | float | str):
            return value != _OFF.get(name, 0)
        return value is not None

    capped = values.get("max_import_kw") is not None  # then PV makes room for the chargers
    elsewhere, alone = [], []
    for name, terms in _ENTERS.items():
        if name not in chosen or not is_on(name) or (capped and name in ("pv", "pv_kwp")):
            continue
        if terms.isdisjoint(TERMS[problem]):
            elsewhere.append(name)
        elif name in _NEEDS and not is_on(_NEEDS[name]):
            alone.append(f"{name} cannot affect the cost without {_NEEDS[name]}")
    if not elsewhere:
        return "; ".join(alone)
    others = [
        f'"{kind}"' for kind, own in TERMS.items() if all(_ENTERS[n] & {*own} for n in elsewhere)
    ]
    remedy = f"; use problem {' or '.join(others)}" if others else ""
    return f'{", ".join(elsewhere)} cannot affect the cost of the problem "{problem}"{remedy}'
