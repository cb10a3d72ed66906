"""`v2g inspect`: what the readers make of a file, and its lines for a site file."""

import tomllib
from inspect import signature
from pathlib import Path
from typing import Annotated, Any

import typer

from v2g_gym.errors import InputError, check_choice, check_keys
from v2g_gym.files import parse_toml

# By kind: the table in a site file, the reader, and the unit of what it returns.
_KINDS = {
    "sessions": ("sessions", "read_sessions", ""),
    "prices": ("prices", "read_prices", "per kWh"),
    "load": ("base_load", "read_load", "kW"),
    "pv": ("pv", "read_load", "kW"),
    "export_price": ("export_price", "read_prices", "per kWh"),
    "carbon": ("carbon", "read_carbon", "kg per kWh"),
}


def inspect(
    files: Annotated[list[Path], typer.Argument(help="Give one file, or several of one kind.")],
    kind: Annotated[
        str | None,
        typer.Option(help=f"Say what the file holds, if that is unclear: {', '.join(_KINDS)}."),
    ] = None,
    timezone: Annotated[
        str | None, typer.Option(help="Read times without a zone in this one, such as Europe/Oslo.")
    ] = None,
    where: Annotated[
        list[str] | None, typer.Option(metavar="COLUMN=VALUE", help="Keep only these rows.")
    ] = None,
    column: Annotated[str | None, typer.Option(help="Take the values from this column.")] = None,
    unit: Annotated[
        str | None, typer.Option(help="Read the values in this unit, such as Wh, kW or EUR/MWh.")
    ] = None,
    settings: Annotated[
        list[str] | None,
        typer.Option(
            "--set",
            metavar="KEY=VALUE",
            help="Give any other setting of the readers, such as date_order=dmy or "
            "columns.energy=Volume. You can repeat this option.",
        ),
    ] = None,
) -> None:
    """Show how a data file is read.

    The file holds sessions or a time series. The output ends with its lines for a site file.
    """
    from v2g_gym import data
    from v2g_gym.data.options import toml

    named = {"timezone": timezone, "where": _selection(where), "column": column, "unit": unit}
    keywords: dict[str, Any] = {key: value for key, value in named.items() if value is not None}
    for text in settings or []:
        add_setting(keywords, parse_setting(text))
    if kind is not None:
        kind = check_choice("load" if kind == "base_load" else kind, _KINDS, "kind")
    elif "columns" in keywords:
        kind = "sessions"
    hint = "Give a setting here as --set 'KEY = VALUE'."
    try:
        if kind is None:
            kind = _kind_of(files[0], keywords)
            hint += f" It was read as {kind}; --kind changes that."
        reader = getattr(data, _KINDS[kind][1])
        check_keys(keywords, list(signature(reader).parameters)[1:], f"the settings for {kind}")
        result = reader(files, **keywords)
    except InputError as error:
        needs_hint = files[0].is_file() and "--kind" not in str(error)
        raise InputError(f"{error}\n{hint}" if needs_hint else str(error)) from None
    print(f"{'read as':<12}{kind}\n{result.attrs['report']}\n{'values':<12}{_values(kind, result)}")
    paths = [file.as_posix() for file in files]
    print(f"\n# For a site file in this folder:\n[{_KINDS[kind][0]}]")
    for key, value in {"file": paths if len(paths) > 1 else paths[0], **keywords}.items():
        print(f"{key} = {toml(value)}")


def _kind_of(file: Path, keywords: dict[str, Any]) -> str:
    from v2g_gym.data.columns.content import possible_kinds
    from v2g_gym.data.formats.opening import open_tables
    from v2g_gym.data.options import Options, as_list

    opening = Options(sheet=keywords.get("sheet"), encoding=keywords.get("encoding"))
    table = open_tables(file, opening)[0]
    kinds = possible_kinds(table, as_list(keywords.get("column")), str(keywords.get("unit", "")))
    if len(kinds) > 1:
        choices = " or ".join(f"--kind {kind}" for kind in kinds)
        raise table.error(f"its columns do not show what it holds; choose {choices}")
    return kinds[0]


def _selection(pairs: list[str] | None) -> dict[str, Any] | None:
    values: dict[str, list[str]] = {}
    for pair in pairs or []:
        name, equals, value = pair.partition("=")
        if not equals:
            raise InputError(f"--where must be like area=DK2, not {pair!r}")
        values.setdefault(name.strip(), []).append(value.strip())
    return {name: many if len(many) > 1 else many[0] for name, many in values.items()} or None


def add_setting(settings: dict[str, Any], more: dict[str, Any]) -> None:
    """Add `more` to a reader's settings. A table, such as `columns`, keeps its other entries."""
    for key, value in more.items():
        if key == "unit" and isinstance(value, dict) and isinstance(settings.get(key), str):
            settings[key] = {"energy": settings[key]}
        both = isinstance(value, dict) and isinstance(settings.get(key), dict)
        settings[key] = settings[key] | value if both else value


def parse_setting(text: str) -> dict[str, Any]:
    """A line of TOML. Quotes around a word are optional, since shells remove them."""
    key, _, value = text.partition("=")
    for line in (text, f"{key} = '''{value.strip()}'''"):
        try:
            if value.strip():
                return parse_toml(line, "--set")
        except tomllib.TOMLDecodeError:
            continue
    raise InputError(f"--set must be like date_order=dmy, not {text!r:.80}")


def _values(kind: str, result: Any) -> str:
    """A few numbers by which to spot a wrong column or unit."""
    if kind == "sessions":
        energy_kwh, stay = result["energy_kwh"], (result["departure"] - result["arrival"]).median()
        return (
            f"{energy_kwh.sum():,.2f} kWh in all; medians of "
            f"{energy_kwh.median():.2f} kWh and {stay.total_seconds() / 3600:.2f} h a session"
        )
    unit = _KINDS[kind][2]
    if result.attrs["report"].repeats == "day":
        pieces = (f"{value:,.6g} from {time}" for time, value in result.items())
        return f"{', '.join(pieces)} ({unit})"
    return f"{result.min():,.6g} to {result.max():,.6g}, mean {result.mean():,.6g} {unit}"
