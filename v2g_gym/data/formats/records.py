"""Tables in JSON and in pandas objects."""

import json
import re
from collections import Counter
from collections.abc import Iterator, Mapping
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from v2g_gym.data.cell_text import fold, kind_of, squash, text_of
from v2g_gym.data.formats.header import MAX_CELLS, MAX_COLUMNS, table_from_rows
from v2g_gym.data.options import as_list
from v2g_gym.data.table import Table, unique_names
from v2g_gym.errors import InputError

Columns = dict[str, list[Any]]
_CONTENT = re.compile(r"[^ \t\r\n\ufeff]")


def table_from_frame(frame: pd.DataFrame | pd.Series) -> Table:
    frame = frame.to_frame(frame.name or "value") if isinstance(frame, pd.Series) else frame
    parts = [(name, frame.iloc[:, at]) for at, name in enumerate(frame.columns)]
    for level, name in enumerate(frame.index.names):
        labels = frame.index.get_level_values(level)
        if name not in list(frame.columns) and (name or labels.dtype.kind not in "iu"):
            parts.insert(0, (name or "index", labels.to_series()))
    names = unique_names([" ".join(map(str, n)) if isinstance(n, tuple) else n for n, _ in parts])
    columns = {name: _cells(values) for name, (_, values) in zip(names, parts, strict=True)}
    return Table("DataFrame", "DataFrame", columns, np.arange(len(frame)), decimal=".")


def _cells(values: pd.Series) -> np.ndarray:
    if values.dtype.kind == "M":
        zoned = values.dt.tz is not None
        times = (values.dt.tz_convert(None) if zoned else values).to_numpy("datetime64[us]")
        return np.datetime_as_string(times, timezone="UTC" if zoned else "naive").astype(object)
    if values.dtype == object:  # not `map`, which guesses a type and may overflow
        cells = [cell if pd.api.types.is_hashable(cell) else str(cell) for cell in values]
        values = pd.Series(cells, dtype=object)
    return values.to_numpy(object, na_value=None)


def json_tables(text: str, source: str, where: Mapping[str, Any]) -> dict[str, Table]:
    """Every table in a JSON or JSON Lines text, by the keys that lead to it."""
    try:
        return dict(_search(_documents(text, where), "", [], source))
    except json.JSONDecodeError as error:
        raise InputError(
            f"{source}, line {error.lineno}, column {error.colno}: not valid JSON ({error.msg}); "
            "export it again"
        ) from None
    except RecursionError:
        raise InputError(f"{source}: nested too deeply to be a table; export it as CSV") from None


def _documents(text: str, where: Mapping[str, Any]) -> Any:
    def narrowed(record: dict[str, Any]) -> dict[str, Any]:
        """A key of `where` like "fees.type" chooses among the entries of a record's list."""
        for path, wanted in where.items():
            name, key = f".{path}".split(".")[-2:]
            if isinstance(entries := record.get(name), list):
                labels = [fold(text_of(value)) for value in as_list(wanted)]
                own = (one for one in entries if isinstance(one, dict))
                record[name] = [e for e in own if fold(text_of(e.get(key))) in labels] or entries
        return record

    decoder = json.JSONDecoder(
        parse_int=lambda digits: int(digits) if len(digits) < 100 else digits,
        object_hook=narrowed if where else None,
    )
    documents, at = [], 0
    while start := _CONTENT.search(text, at):
        document, at = decoder.raw_decode(text, start.start())
        documents.append(document)
    return documents[0] if len(documents) == 1 else documents


def _search(node: Any, path: str, title: list[str], source: str) -> Iterator[tuple[str, Table]]:
    if isinstance(node, dict):
        title = title + [f"{key}: {value}" for key, value in node.items() if isinstance(value, str)]
        if isinstance(node.get("columns"), list) and isinstance(node.get("data"), list):
            rows = [node["columns"], *node["data"]]
            if isinstance(node.get("index"), list) and all(isinstance(r, list) for r in rows):
                rows = [[k, *row] for k, row in zip(["index", *node["index"]], rows, strict=False)]
            node = rows
    table, entries = None, Counter[str]()
    if isinstance(node, list) and node and all(isinstance(row, list) for row in node):
        cells = ([str(c) if isinstance(c, list | dict) else c for c in row] for row in node)
        table = table_from_rows(enumerate(cells, 1), source, "JSON", "record")
    elif columns := _columns(node, source, entries):
        arrays = [np.fromiter(cells, object, len(cells)) for cells in columns.values()]
        named = dict(zip(unique_names(list(columns)), arrays, strict=True))
        table = Table(source, "JSON", named, np.arange(len(arrays[0])) + 1, "record")
        table.entries = {name: entries[key] for name, key in zip(named, columns, strict=True)}
    if table is not None:
        table.title, table.decimal = title + table.title, "."
        yield path or "records", table
    elif isinstance(node, dict | list):
        for key, child in node.items() if isinstance(node, dict) else enumerate(node):
            if isinstance(child, dict | list) and not _describes_a_list(child, node):
                yield from _search(child, f"{path}.{key}".lstrip("."), title, source)


def _columns(node: Any, source: str, entries: Counter[str]) -> Columns:
    """The columns of a list of records, of parallel lists, or of either keyed by time or row."""
    if isinstance(node, list):
        if not any(isinstance(record, dict) for record in node[:100]) or _wraps_tables(node):
            return {}
        return _from_records([r if isinstance(r, dict) else {} for r in node], source, entries)
    if not isinstance(node, dict) or len(node) == 0:
        return {}
    if _is_one_session(node):
        return _from_records([node], source, entries)
    if _is_keyed(node):
        rows = (row if isinstance(row, dict) else {"value": row} for row in node.values())
        return {"index": list(node), **_from_records(list(rows), source, entries)}
    if all(isinstance(column, dict) and _is_keyed(column) for column in node.values()):
        keys = list(dict.fromkeys(key for column in node.values() for key in column))
        rows = ({name: column.get(key) for name, column in node.items()} for key in keys)
        return {"index": keys, **_from_records(list(rows), source, entries)}
    lists = {key: cells for key, cells in node.items() if isinstance(cells, list) and cells}
    lists = {key: lists[key] for key in lists if {dict, list}.isdisjoint(map(type, lists[key]))}
    return lists if len(lists) > 1 and len(set(map(len, lists.values()))) == 1 else {}


def _is_one_session(node: dict[str, Any]) -> bool:
    """Whether it has times and an energy of its own, and does not just sum up a list of such."""
    own = _kinds(node) if len(node) < 200 else {}
    rows = [cells[0] for cells in node.values() if isinstance(cells, list) and len(cells) > 1]
    sums_up = any(type(r) is not dict or {"date", "number"} <= {*_kinds(r).values()} for r in rows)
    energy = any(re.search("energ|wh|meterstop", key) for key in own if own[key] == "number")
    named = "sessionid" in own or "transactionid" in own
    return energy and "date" in own.values() and (named or not sums_up)


def _describes_a_list(node: Any, parent: Any) -> bool:
    """Whether it looks like one session, but stands beside a list of records with other fields."""
    if not (isinstance(node, dict) and isinstance(parent, dict) and _is_one_session(node)):
        return False
    records = [rows[0] for rows in parent.values() if isinstance(rows, list) and rows]
    dated = (r for r in records if isinstance(r, dict) and "date" in _kinds(r).values())
    return any(2 * len(record.keys() & node.keys()) < len(node) for record in dated)


def _kinds(record: dict[str, Any]) -> dict[str, str]:
    return {squash(k): kind_of(v) for k, v in record.items() if not isinstance(v, dict | list)}


def _is_keyed(node: dict[str, Any]) -> bool:
    keys = [key for key in islice(node, 5) if not isinstance(node[key], list)]
    return 1 < min(len(node), 5) == sum(key.isdigit() or kind_of(key) == "date" for key in keys)


def _wraps_tables(records: list[Any]) -> bool:
    """Whether these few records only hold longer lists, such as one for each meter."""
    if len(records) > 100 or not isinstance(records[0], dict):
        return False
    values = records[0].values()
    longest = max((len(value) for value in values if isinstance(value, list)), default=0)
    dates = list(_kinds(records[0]).values()).count("date")
    dates += sum(isinstance(value, int) and value > 1e9 for value in values) > 1  # Unix times
    return longest > 1 and (dates == 0 or len(records) == 1 and longest > 20)


def _from_records(records: list[dict[str, Any]], source: str, entries: Counter[str]) -> Columns:
    """`entries` receives the length of the longest list that each column was taken from."""
    columns: Columns = {}
    for row, record in enumerate(records):
        for name, cell, count in _flatten(record, "", 0):
            if count:
                entries[name] = max(entries[name], count)
            if name not in columns:
                if len(columns) >= min(MAX_COLUMNS, MAX_CELLS // len(records)):
                    raise InputError(f"{source}: too many different fields; export fewer")
                columns[name] = [None] * len(records)
            columns[name][row] = cell
    return columns


def _flatten(record: dict[str, Any], prefix: str, entries: int) -> Iterator[tuple[str, Any, int]]:
    for key, value in record.items():
        count = entries
        if isinstance(value, list) and value and isinstance(value[-1], dict):
            value, count = value[-1], max(entries, len(value))  # of revisions, the last one holds
        if isinstance(value, dict):
            yield from _flatten(value, f"{prefix}{key}.", count)
        else:
            yield prefix + key, str(value or "") if isinstance(value, list) else value, count
