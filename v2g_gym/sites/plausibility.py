"""Typed values that are legal, but so far outside real use that their unit or sign is in doubt."""

import numbers
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

# The highest usual size of a setting, what it was likely given in, and the factor from that.
_USUAL = {
    **dict.fromkeys(("prices", "export_price", "wear_per_kwh"), (3, "cents", 0.01)),
    **dict.fromkeys(("carbon", "carbon_kg_per_kwh"), (2, "g per kWh", 1e-3)),
    **dict.fromkeys(("max_power_kw", "min_power_kw"), (1000, "W", 1e-3)),  # of a car
    **dict.fromkeys(("capacity_kwh", "energy_kwh"), (2000, "Wh", 1e-3)),
    **dict.fromkeys(("min_current_a", "current_step_a"), (100, "mA", 1e-3)),
    "carbon_price": (3, "per tonne", 1e-3),
    "forecast_error": (1, "per cent", 0.01),
    "stated_departure": (9, "minutes", 1 / 60),
    "voltage_v": (300, "between two phases", 3**-0.5),
}
_UNITS = dict.fromkeys(("prices", "export_price"), '"ct/kWh", "EUR/MWh" or "JPY/kWh"')
_UNITS |= {"carbon": '"g/kWh"', "base_load": '"W" or "kW"'}
_OF_SITE = {"max_power_kw", "min_power_kw", "max_import_kw", "max_export_kw", "previous_peak_kw"}
_OF_SITE |= {"base_load", "pv", "pv_kwp", "power_kw", "capacity_kwh"}  # and of its battery
_CARS_TO_SITE = 50  # a site's power is unusual beyond so many times that of all its cars


def doubts(settings: Mapping[str, Any], cars_kw: float, place: str = "") -> Iterator[str]:
    """A warning for each doubtful value of a site file or of keywords, as the user wrote them.

    `cars_kw` is what all cars together can draw. A value with a `unit` is taken at its word.
    """
    for name, given in settings.items():
        if name in ("vehicles", "battery", "fleet", "feeders"):
            for table in given if isinstance(given, list | tuple) else [given]:
                if isinstance(table, Mapping):
                    yield from doubts(table, cars_kw, f"{place}{name}.")
            continue
        most, unit, factor = _USUAL.get(name, (np.inf, "W", 1e-3))
        if name in _OF_SITE and "vehicles" not in place:
            most = _CARS_TO_SITE * cars_kw or np.inf
        offset = sum(_numbers(given.get("offset"))) if isinstance(given, Mapping) else 0
        if abs(offset) > most and "file" in given:
            yield (
                f"{place}{name}.offset of {offset:g} is far outside real use; it is added after "
                "the file's values are converted to the site's unit, such as a price per kWh"
            )
        if most == np.inf or not (values := [v for v in _numbers(given) if np.isfinite(v)]):
            continue
        key, value = place + name, max(values, key=abs)
        if abs(value) > most and np.median(np.abs(values)) > most / 10:
            other = f", or set unit = {_UNITS[name]} in its table" if name in _UNITS else ""
            yield (
                f"{key} of {value:g} is far outside real use; if that is {unit}, write "
                f"{value * factor:.3g}{other}"
            )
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
        values = [v for key, v in given.items() if key not in ("offset", "scale", "sd_kwh")]
        scales, offset = _numbers(given.get("scale", 1)), sum(_numbers(given.get("offset")))
        return [scale * (value + offset) for scale in scales for value in _numbers(values)]
    if isinstance(given, list | tuple | np.ndarray):
        return [number for item in given for number in _numbers(item)]
    return [float(given)] if isinstance(given, numbers.Real) else []
