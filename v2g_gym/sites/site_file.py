"""Loading a site: a built-in name, a TOML site file, or the JSON that `v2g fit` writes."""

import os
import tomllib
from pathlib import Path
from typing import Any

from v2g_gym.errors import InputError, check_keys, suggest
from v2g_gym.files import PathLike, read_json, read_text
from v2g_gym.scenario import check_format
from v2g_gym.sites import figures
from v2g_gym.sites.site import SETTINGS, Site

FORMAT = 1
DEFAULT_CHARGERS = 25
_FOLDER = Path(__file__).parent / "builtin"
BUILT_IN = {
    "residential": "residential.json",
    "workplace": "workplace.json",
    "realistic": "realistic.toml",
}
_TABLES = ("sessions", "prices", "base_load", "pv")


def load_site(site: Site | PathLike) -> Site:
    """Open a site. Paths in a site file are relative to that file."""
    if isinstance(site, Site):
        return site
    if not isinstance(site, str | os.PathLike):
        raise InputError(f"site must be a name or a path, not {site!r}")
    if site in BUILT_IN:
        return _load(_FOLDER / BUILT_IN[str(site)], str(site)).resized(DEFAULT_CHARGERS)
    if not Path(site).exists():
        hint = "check the path" if Path(site).suffix else suggest(site, BUILT_IN)
        raise InputError(f"the site {str(site)!r} is neither built in nor a file; {hint}")
    return _load(Path(site), Path(site).stem)


def _load(path: Path, name: str) -> Site:
    fitted = path.suffix.lower() == ".json"
    table = read_json(path) if fitted else _read_toml(path)
    try:
        return _from_figures(table, name) if fitted else _from_toml(table, path.parent, name)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path)
    try:
        table = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        hint = "; write paths with / or in 'single quotes'" if "\\" in text else ""
        raise InputError(f"{path}: not valid TOML: {error}{hint}") from None
    return table


def _from_figures(table: Any, name: str) -> Site:
    if isinstance(table, dict) and "sessions" in table:
        raise InputError("this is a scenario, not a site; give it as the scenario")
    check_format(table, figures.FORMAT, "figures")
    known = ("format", "fitted_days", "site", *figures.FIELDS)
    check_keys(table, known, "figures", required=("format", "site", *figures.FIELDS[:-1]))
    check_keys(table["site"], SETTINGS, "site", required=["chargers"])
    return Site(name, **table["site"], figures=figures.Figures.from_dict(table))


def _from_toml(table: dict[str, Any], folder: Path, name: str) -> Site:
    check_format(table, FORMAT, "site file")
    settings = {key: table[key] for key in SETTINGS if key in table}
    if "figures" in table:
        check_keys(table, ("format", "figures", *SETTINGS), "a generated site")
        return _with_figures(table["figures"], settings, folder, name)
    known = ("format", "figures", "timezone", *SETTINGS, *_TABLES)
    check_keys(table, known, "site file", required=("timezone", *_TABLES[:3]))

    tables = {key: table[key] for key in _TABLES if key in table}
    if isinstance(settings.get("export_price"), dict):
        tables["export_price"] = settings.pop("export_price")
    Site(name, **{"chargers": 1, **settings})  # a wrong setting is refused before the slow reading

    from v2g_gym.sites.recording import read_recording  # pandas loads only for recorded sites

    recording = read_recording(tables, table["timezone"], folder)
    if "stated_departure" in tables["sessions"].get("columns", {}):
        settings.setdefault("stated_departure", True)
    if "chargers" not in settings:
        settings["chargers"] = recording.chargers_needed()
    return Site(name, **settings, recording=recording)


def _with_figures(source: Any, settings: dict[str, Any], folder: Path, name: str) -> Site:
    """A site file that starts from fitted figures and changes some of their settings."""
    if source in ("residential", "workplace"):
        base = load_site(source)
    elif isinstance(source, str) and source.lower().endswith(".json"):
        base = _load(folder / source.replace("\\", "/"), name)
    else:
        raise InputError(
            f'figures must be "residential", "workplace" or a file from v2g fit, not {source!r}'
        )
    base = base.resized(settings.get("chargers", base.chargers))
    vehicles = settings.get("vehicles", {})
    check_keys(vehicles, base.vehicles, "[vehicles]")
    merged = base.settings() | settings | {"vehicles": {**base.vehicles, **vehicles}}
    return Site(name, **merged, figures=base.figures)
