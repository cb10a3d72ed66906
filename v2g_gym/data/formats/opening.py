"""From a path, a list of paths or a DataFrame to tables, whatever the format."""

import datetime as dt
import io
import os
import re
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import numpy as np
import pandas as pd

from v2g_gym.data.cell_text import fold, squash
from v2g_gym.data.formats.delimited import read_delimited
from v2g_gym.data.formats.header import table_from_rows
from v2g_gym.data.formats.records import json_tables, table_from_frame
from v2g_gym.data.formats.storage import find_encoding, is_zip, read_bytes
from v2g_gym.data.options import Options, as_list, listed
from v2g_gym.data.table import Table
from v2g_gym.data.times.dates import UndecidedOrderError
from v2g_gym.data.times.stamps import describe
from v2g_gym.errors import InputError

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame | pd.Series
Sources: TypeAlias = Source | Sequence[Source]
Part = TypeVar("Part")
_JSON_START = re.compile(r'[\s\ufeff]*(\{\s*["}]|\[\s*[\[\]{"])')


def read_each(
    sources: Sources, options: Options, read: Callable[[Table], Part]
) -> list[tuple[Table, Part]]:
    """Apply `read` to each table of each source.

    A file whose dates could be in either order takes the order of others with the same columns.
    """
    many = list(sources) if isinstance(sources, list | tuple) else [sources]
    if not many:
        raise InputError("the list of files is empty; give at least one")
    done, undecided = {}, []
    for at, source in enumerate(many):
        for page, table in enumerate(open_tables(source, options)):
            try:
                done[at, page] = table, read(table)
            except UndecidedOrderError as error:
                undecided.append((at, page, list(table.columns), error))
            table.take(np.arange(0))  # frees the cells
    for at, page, names, undecidable in undecided:
        orders = {other.date_order for other, _ in done.values() if list(other.columns) == names}
        if len(orders := orders - {None}) != 1:
            raise undecidable
        table = open_tables(many[at], replace(options, date_order=orders.pop()))[page]
        done[at, page] = table, read(table)
    return [done[key] for key in sorted(done)]


def open_tables(source: Any, options: Options) -> list[Table]:
    """The tables of one source, with the rows that `where` selects."""
    is_frame = isinstance(source, pd.DataFrame | pd.Series)
    if not is_frame and not isinstance(source, str | os.PathLike):
        raise InputError(f"give a path, a list of paths or a DataFrame, not {source!r:.60}")
    tables = [table_from_frame(source)] if is_frame else _read_file(Path(source), options)
    for table in tables:
        table.options = options
        if len(table) == 0 and options.is_header and table.columns:
            continue
        if len(table) == 0 or not table.columns:
            raise table.error("has no rows of data; export it again")
        table.select()
        if len(table) == 0:
            raise table.error("where selects no row; give it a value")
    return tables


def _read_file(path: Path, options: Options) -> list[Table]:
    raw, source = read_bytes(path, options.sheet), path.name
    if is_zip(raw):
        return _choose(_sheets(raw, source, options), source, options)
    encoding = find_encoding(raw, source, options.encoding)
    start = raw[:4096].decode(encoding, "ignore")
    if _JSON_START.match(start) or path.suffix.lower() == ".json" and "{" in start:
        tables = json_tables(raw.decode(encoding, "replace"), source, options.where or {})
        return _choose(tables, source, options)
    if re.match(r"\s*<[?!a-z]", start, re.I):
        raise InputError(f"{source}: a web page or XML, not a table; export CSV, JSON or xlsx")
    table = read_delimited(raw, encoding, source, options.is_header)
    if table is not None and not options.encoding and not encoding.startswith("utf"):
        table.guessed_encoding = encoding
        table.notes.append(f"{encoding} is a guess; if names look wrong, set encoding")
    return _choose({} if table is None else {source: table}, source, replace(options, sheet=None))


def _choose(tables: dict[str, Table], source: str, options: Options) -> list[Table]:
    """The tables that `sheet` names, or else the only one with data, or all of its parts."""
    sheets, is_header = as_list(options.sheet), options.is_header
    if not tables:
        rows = "even if no row follows" if is_header else "then rows with a time and a value"
        raise InputError(
            f"{source}: no rows of data found; it needs a line of column names, {rows}"
        )
    chosen = [name for name in tables if fold(name) in map(fold, sheets)]
    if missing := [sheet for sheet in sheets if fold(sheet) not in map(fold, chosen)]:
        raise InputError(
            f"{source}: has no table called {missing[0]!r}; set sheet to one of {listed(tables)}"
        )
    if not sheets:
        kinds = {name: set(map(table.kind, table.columns)) for name, table in tables.items()}
        dated, numbered = ([n for n in tables if kind in kinds[n]] for kind in ("date", "number"))
        headers = [_header(tables[name]) for name in dated]  # their twins may hold day numbers
        chosen = [n for n in tables if _header(tables[n]) in headers] or numbered or list(tables)
        chosen = [n for n in tables if is_header and is_header(list(tables[n].columns))] or chosen
        if len(chosen) > 1 and (is_header or not _are_parts([tables[name] for name in chosen])):
            raise InputError(
                f"{source}: has several tables; set sheet to one of {listed(chosen)}, or to a "
                "list of those that belong together"
            )
    for name in chosen if len(tables) > 1 else ():
        tables[name].layout += f", {listed(chosen, 12)}"
        tables[name].source += f" ({name})" * (len(chosen) > 1)
    return [tables[name] for name in chosen]


def _header(table: Table) -> set[str]:
    return set(map(squash, table.columns))


def _are_parts(tables: list[Table]) -> bool:
    """Whether they have the same columns and other times, as months do and meters do not."""
    seen = set[tuple[str, ...]]()
    for table in tables:
        timed = [name for name in table.columns if table.kind(name) in ("date", "clock")]
        timed = timed or [name for name in table.columns if describe(table, name)][:1]
        if not timed or _header(table) != _header(tables[0]):
            return False
        times = set(zip(*map(table.texts, timed), strict=True))
        if 2 * len(times & seen) > min(len(times), len(seen)):
            return False
        seen |= times
    return True


def _sheets(raw: bytes, source: str, options: Options) -> dict[str, Table]:
    import openpyxl

    tables, sheets = {}, as_list(options.sheet)
    try:
        with warnings.catch_warnings():
            # Only values are read, so remarks on styles and print areas do not concern them.
            warnings.filterwarnings("ignore", category=UserWarning, module="openpyxl")
            book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
            named = [page for page in book.worksheets if fold(page.title) in map(fold, sheets)]
            for page in named if named and len(named) == len(sheets) else book.worksheets:
                page.reset_dimensions()  # some programs write wrong ones
                rows = ([_tidy(cell) for cell in row] for row in page.iter_rows(values_only=True))
                numbered = enumerate(rows, 1)
                table = table_from_rows(numbered, source, "xlsx", "row", True, options.is_header)
                if table is not None:
                    tables[page.title] = table
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its XML and zip layers raise
        raise InputError(f"{source}: a damaged workbook ({error}); save it again") from None
    return tables


def _tidy(cell: Any) -> Any:
    """Workbooks store times as fractions of a day, a little off, and 24:00 as a day in 1900."""
    if not isinstance(cell, dt.datetime) or cell.year > 9000:
        return cell
    cell = (cell + dt.timedelta(milliseconds=500)).replace(microsecond=0)
    return cell - dt.datetime(1899, 12, 31) if cell.year <= 1900 else cell
