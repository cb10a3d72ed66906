"""Typed values that are legal, but so far outside real use that their unit or sign is in doubt."""

import numbers
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

_CENTS = 'if it is in cents or per MWh, set unit = "ct/kWh" or "EUR/MWh" in its table; a unit like '
_CENTS += '"JPY/kWh" confirms it'
_WATTS, _WATT_HOURS = "it is in kW, not W", "it is in kWh, not Wh"
_GRAMS = 'it is in kg per kWh; if it is in grams, set unit = "g/kWh" in its table'
# The highest usual size of each setting, and the likely mistake.
_USUAL = {
    **dict.fromkeys(("prices", "export_price"), (3, _CENTS)),
    **dict.fromkeys(("carbon", "carbon_kg_per_kwh"), (2, _GRAMS)),
    **dict.fromkeys(("max_power_kw", "min_power_kw"), (1000, _WATTS)),  # of a car
    **dict.fromkeys(("capacity_kwh", "energy_kwh"), (2000, _WATT_HOURS)),
    **dict.fromkeys(("min_current_a", "current_step_a"), (100, "it is in A, not mA")),
    "wear_per_kwh": (3, "it is in the prices' currency, not in cents or per MWh"),
    "carbon_price": (3, "it is in the prices' currency per kg, not per tonne"),
    "forecast_error": (1, "it is a share, so 10 per cent is 0.1"),
    "stated_departure": (9, "it is in hours, not minutes"),
    "voltage_v": (300, "it is that of one phase, so 230 on a 400 V network"),
}
_OF_SITE = {"max_power_kw", "min_power_kw", "max_import_kw", "max_export_kw", "previous_peak_kw"}
_OF_SITE |= {"base_load", "pv", "pv_kwp", "power_kw"}
_CARS_TO_SITE = 50  # a site's power is unusual beyond so many times that of all its cars


def doubts(settings: Mapping[str, Any], cars_kw: float, place: str = "") -> Iterator[str]:
    """A warning for each doubtful value of a site file or of keywords, as the user wrote them.

    `cars_kw` is what all cars together can draw. A value with a `unit` is taken at its word.
    """
    of_site = "vehicles" not in place
    for name, given in settings.items():
        if name in ("vehicles", "battery", "fleet", "feeders"):
            for table in given if isinstance(given, list | tuple) else [given]:
                if isinstance(table, Mapping):
                    yield from doubts(table, cars_kw, f"{place}{name}.")
            continue
        most, mistake = _USUAL.get(name, (None, ""))
        if of_site and name in _OF_SITE:
            most, mistake = _CARS_TO_SITE * cars_kw or np.inf, _WATTS
        elif place == "battery." and name == "capacity_kwh":
            most = _CARS_TO_SITE * cars_kw * 4  # hours
        if most is None or not (values := [v for v in _numbers(given) if np.isfinite(v)]):
            continue
        key = place + name
        if abs(value := max(values, key=abs)) > most and np.median(np.abs(values)) > most / 10:
            yield f"{key} of {value:g} is far outside real use: {mistake}"
        elif name == "min_power_kw" and min(values) > 0:
            yield (
                f"{key} of {value:g} forces the chargers to draw power, even with no car; "
                f"discharge is negative, so a limit on it is written {-value:g}"
            )
        elif name in ("max_power_kw", "max_import_kw", "pv") and max(values) <= 0 > value:
            yield f"{key} of {value:g} is negative; it is usually written {-value:g}"


def _numbers(given: Any) -> list[float]:
    """Those of a number, a list or a series' table."""
    if isinstance(given, Mapping):
        if given.keys() & {"unit", "file"}:
            return []
        values = [value for key, value in given.items() if key not in ("scale", "sd_kwh")]
        return [given.get("scale", 1) * number for number in _numbers(values)]
    if isinstance(given, list | tuple | np.ndarray):
        return [number for item in given for number in _numbers(item)]
    return [float(given)] if isinstance(given, numbers.Real) else []
