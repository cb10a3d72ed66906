"""Loading a site: a built-in name, a TOML site file, or the JSON that `v2g fit` writes."""

import dataclasses
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from v2g_gym.errors import InputError, check_keys, located, suggest
from v2g_gym.files import PathLike, check_format, read_json, read_text, read_toml
from v2g_gym.sites import figures
from v2g_gym.sites.fleets import check_fleets
from v2g_gym.sites.knowledge import WIRING, check_known
from v2g_gym.sites.series import SERIES, check_own_series, check_site_series, names_a_file
from v2g_gym.sites.site import OF_EACH_CAR, SETTINGS, Site, with_twins
from v2g_gym.sites.vehicles import ASSUMPTIONS

FORMAT = 1
DEFAULT_CHARGERS = 25  # of the fitted built-in sites
DEFAULT_SERIES = {"prices": (0.25, "a price of 0.25 a kWh"), "base_load": (0.0, "no base load")}
_FOLDER = Path(__file__).parent / "builtin"
_FILES = "residential.json workplace.json realistic.toml home.toml public.json depot.toml"
BUILT_IN = {file.partition(".")[0]: file for file in _FILES.split()}
_FITTED = tuple(name for name, file in BUILT_IN.items() if file.endswith(".json"))
_KEYS: tuple[str, ...] = (
    "format",
    "timezone",
    "figures",
    "fleet",
    "sessions",
    "carbon",
    *OF_EACH_CAR,
)
_KEYS += tuple("series" if name == "own_series" else name for name in SETTINGS)
# The keys of the file's head that also have a meaning within a table.
_ALSO_IN = {
    "vehicles": tuple(ASSUMPTIONS),
    "fleet": ("vehicles",),
    "battery": ("wear_per_kwh",),
    "feeders": ("chargers", "min_power_kw", "max_power_kw"),
    "known": (*SERIES, *WIRING),
}
_DATA_SUFFIXES = (".csv", ".tsv", ".xlsx", ".xlsm", ".xls", ".gz", ".zip", ".jsonl", ".parquet")


def load_site(site: Site | PathLike | Mapping[str, Any]) -> Site:
    """Open a site, and read the files that it names.

    Args:
        site: a name in `BUILT_IN`, the path of a site file or of the parameters that `v2g fit`
            wrote, a dict with the content of a site file, or a `Site`, which is returned as it is.
            Paths in a site file are relative to that file.

    Returns:
        The site. Pass it as `site=` to several environments to read its files only once.

    Raises:
        InputError: a file or setting cannot be used. The message names it and the remedy.
    """
    if isinstance(site, Site):
        return site
    if isinstance(site, Mapping):
        return _from_tables(site, Path(), "site")
    if not isinstance(site, str | os.PathLike):
        raise InputError(f"site must be a name, a path or a dict, not {site!r}")
    if site in BUILT_IN:
        loaded = _load(_FOLDER / BUILT_IN[str(site)], str(site))
        loaded = dataclasses.replace(loaded, chosen=frozenset())
        return loaded.resized(DEFAULT_CHARGERS) if loaded.figures else loaded
    path = Path(site)
    if not os.path.exists(path):  # noqa: PTH110 (Path.exists raises on an overlong name)
        hint = "check the path" if path.suffix else suggest(site, BUILT_IN)
        raise InputError(f"the site {str(site)!r} is neither built in nor a file; {hint}")
    if path.is_dir():
        raise InputError(f"{path} is a folder; name a site file in it, or give it as scenarios")
    return _load(path, path.stem)


def _load(path: Path, name: str) -> Site:
    fitted = path.suffix.lower() == ".json"
    table = read_json(path) if fitted else _read_toml(path)
    if fitted and not (isinstance(table, dict) and table.keys() & {"format", "site"}):
        raise _data_file(path)
    with located(path):
        site = _from_figures(table, name) if fitted else _from_tables(table, path.parent, name)
    return dataclasses.replace(site, files=(path.resolve(), *site.files))


def _read_toml(path: Path) -> dict[str, Any]:
    if path.suffix.lower() in _DATA_SUFFIXES:
        raise _data_file(path)
    try:
        return read_toml(path)
    except InputError:
        if path.suffix.lower() != ".toml" and " = " not in read_text(path):
            raise _data_file(path) from None
        raise


def _data_file(path: Path) -> InputError:
    quoted = f'"{path}"' if " " in str(path) else path
    return InputError(
        f"{path} looks like data, not a site; run `v2g inspect {quoted}`, which prints the lines "
        "that a site file needs for it"
    )


def _from_figures(table: dict[str, Any], name: str) -> Site:
    if "sessions" in table:
        raise InputError("this is a scenario, not a site; give it as the scenario")
    check_format(table, figures.FORMAT, "figures")
    check_keys(table, figures.REQUIRED + figures.OPTIONAL, "figures", required=figures.REQUIRED)
    check_keys(table["site"], SETTINGS, "site", required=["chargers"])
    return Site(name, **table["site"], figures=figures.FittedParameters.from_dict(table))


def _from_tables(table: Mapping[str, Any], folder: Path, name: str) -> Site:
    check_format(table, FORMAT, "site file")
    _check_places(table)
    check_keys(table, _KEYS, "site file")
    settings, recorded_power = _settings(table)
    fleets = check_fleets(table.get("fleet", ()))
    of_cars = {*settings["vehicles"], *(key for fleet in fleets for key in fleet.vehicles)}
    chosen = frozenset([*settings, *of_cars.intersection(OF_EACH_CAR)])
    _check_cars(table, bool(fleets), recorded_power)
    if isinstance(names := settings.get("charger_names"), list | tuple) and names:
        settings.setdefault("chargers", len(names))
    if fleets:
        settings.setdefault("chargers", sum(fleet.cars for fleet in fleets))
    in_files = {key: settings.pop(key) for key in SERIES if names_a_file(settings.get(key))}
    named = {"series": table.get("series"), "known": settings.pop("known", None)}
    if (in_files or "sessions" in table or _names_files(named)) and "timezone" not in table:
        raise InputError(
            "the field 'timezone' is missing, which a site with files needs for its clock; "
            'begin with a line like timezone = "Europe/Oslo"'
        )
    if isinstance(settings.get("grid"), str):
        settings["grid"] = folder / settings["grid"].replace("\\", "/")
    if "figures" in table:
        settings = _on_figures(table["figures"], settings, folder)
    given = {"chargers": 1, "fleets": fleets, "timezone": table.get("timezone"), **settings}
    site = Site(name, **given, chosen=chosen)  # a wrong setting is refused before the slow reading

    read: dict[str, Any] = {}
    for key, value in in_files.items():
        written = key if key in table else "carbon"
        read[key] = check_site_series(value, written, site.timezone, folder)
    if named["series"] is not None:
        read["own_series"] = check_own_series(named["series"], site.timezone, folder)
    if named["known"] is not None:
        read["known"] = check_known(named["known"], site.timezone, folder)
    if "sessions" in table:
        from v2g_gym.sites.recording import read_recording  # pandas loads only for files

        sessions = table["sessions"]
        sessions = {"file": sessions} if isinstance(sessions, str | os.PathLike) else sessions
        recording = read_recording(sessions, table["timezone"], folder, recorded_power)
        read |= {"recording": recording, "files": (*site.files, *recording.files)}
        if "chargers" not in settings:
            read["chargers"] = recording.chargers_needed()
        if "stated_departure" in sessions.get("columns", {}):
            read["stated_departure"] = settings.get("stated_departure", True)
    site = _with_defaults(dataclasses.replace(site, **read))
    site.warn_of_doubts(table)
    return site


def _names_files(table: Any) -> bool:
    """Whether a table names a file at any depth."""
    inner = table.values() if isinstance(table, Mapping) else ()
    return names_a_file(table) or any(map(_names_files, inner))


def _check_places(table: Mapping[str, Any]) -> None:
    """Refuse a known key in the wrong table. TOML puts a setting into the last one above it."""
    for key in table.keys() & ASSUMPTIONS.keys() - set(_KEYS):
        raise InputError(f"{key} is about the cars; move it under [vehicles]")
    for name in table.keys() & _KEYS:
        tables = table[name] if isinstance(table[name], list | tuple) else [table[name]]
        keys = {key for inner in tables if isinstance(inner, Mapping) for key in inner}
        move = "move it above the first table, if it is a setting of the whole site"
        for key in keys & ASSUMPTIONS.keys() if name == "fleet" else ():
            advice = f"for its cars write vehicles = {{ {key} = ... }}" + f", or {move}" * (
                key in _KEYS
            )
            raise InputError(f"[[fleet]] has no {key}; {advice}")
        own = _ALSO_IN.get(name, ["timezone"] if "file" in keys else [])
        for key in keys.intersection(_KEYS).difference(own):
            raise InputError(f"{key} has no meaning under [{name}]; {move}")


def _settings(table: Mapping[str, Any]) -> tuple[dict[str, Any], bool]:
    """The settings by their names in `Site`, and whether cars take their recorded power."""
    settings = {key: table[key] for key in SETTINGS if key in table}
    check_keys(settings.get("vehicles", {}), ASSUMPTIONS, "[vehicles]")
    vehicles = settings["vehicles"] = dict(settings.get("vehicles", {}))
    for key in ("carbon", *OF_EACH_CAR):
        place, name = (settings, "carbon_kg_per_kwh") if key == "carbon" else (vehicles, key)
        if key in table and name in place:
            raise InputError(f"{name} is given twice; keep one")
        if key in table:
            place[name] = table[key]
    recorded_power = vehicles.get("max_power_kw") == "recorded"
    if recorded_power:
        del vehicles["max_power_kw"]
    return settings, recorded_power


def _check_cars(table: Mapping[str, Any], described: bool, recorded_power: bool) -> None:
    other = "[[fleet]]" if described else "figures" if "figures" in table else ""
    if "sessions" in table and other:
        raise InputError(f"both [sessions] and {other} give the cars; keep one")
    if "sessions" not in table and not other:
        raise InputError(
            "the site has no cars; describe them in a [[fleet]], name their file in [sessions], "
            'or take fitted ones with figures = "residential"'
        )
    if other and recorded_power:
        raise InputError('max_power_kw = "recorded" needs [sessions]; give a number of kW')


def _on_figures(source: Any, settings: dict[str, Any], folder: Path) -> dict[str, Any]:
    """The fields of a site that starts from fitted parameters and changes `settings`."""
    if source in _FITTED:
        base = load_site(source)
    elif isinstance(source, str) and source.lower().endswith(".json"):
        base = _load(folder / source.replace("\\", "/"), "figures")
    else:
        names = ", ".join(f'"{name}"' for name in _FITTED)
        raise InputError(f"figures must be {names} or a file from v2g fit, not {source!r}")
    base = dataclasses.replace(base, grid=None) if "grid" in settings else base
    base = base.resized(settings.get("chargers", base.chargers))
    vehicles = {**base.vehicles, **settings["vehicles"]}
    kept = {"vehicles": vehicles, "figures": base.figures, "files": base.files}
    return base.settings() | with_twins(settings) | kept


def _with_defaults(site: Site) -> Site:
    missing = [] if site.figures else [key for key in DEFAULT_SERIES if key not in site.series]
    if not missing:
        return site
    assumed = " and ".join(DEFAULT_SERIES[key][1] for key in missing)
    tables = " and ".join(f"[{key}]" for key in missing)
    site.warn(f"assuming {assumed} in every slot; add {tables} with a value, daily or file")
    defaults: dict[str, Any] = {key: DEFAULT_SERIES[key][0] for key in missing}
    return dataclasses.replace(site, **defaults)
