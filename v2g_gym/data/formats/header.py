"""Finding the table in rows of cells: title lines, the header, and rows that do not fit."""

import itertools
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from difflib import SequenceMatcher
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from v2g_gym.data.cell_text import kind_of, squash, text_of
from v2g_gym.data.columns.units import is_unit
from v2g_gym.data.options import HeaderTest
from v2g_gym.data.table import Table, unique_names
from v2g_gym.errors import InputError

HEAD_ROWS = 120  # the header and the first row of data must be among these
MAX_COLUMNS = 5000
MAX_CELLS = 100_000_000
_CHUNK_CELLS = 100_000
Row = tuple[int, Sequence[Any]]  # its number in the file, and its cells


class Header(NamedTuple):
    names: list[str]
    title_rows: int
    first_row: int
    aliases: Sequence[str] = ()  # other names that a setting may give the columns


def is_blank(cells: Sequence[Any]) -> bool:
    if cells and isinstance(cells[0], str) and cells[0][:1].isalnum():
        return False  # most rows, at a glance
    return not any(map(text_of, cells))


def find_header(rows: list[Sequence[Any]]) -> Header | None:
    """The header is the row of labels above the first row that looks like most of the others."""
    kinds = [[kind_of(cell) for cell in cells[:MAX_COLUMNS]] for cells in rows]
    filled = [len(row) - row.count("blank") for row in kinds]
    for at, (row, below) in enumerate(itertools.pairwise(kinds)):
        days = row[1:].count("date") == filled[at] - (row[0] != "blank") > 1 and row[0] != "date"
        if days and "number" in below and not any("date" in later for later in kinds[at + 1 :]):
            return Header(unique_names(rows[at]), at, at + 1)  # one column a day
    dated = sum("date" in row and count > 1 for row, count in zip(kinds, filled, strict=True))
    numbered = sum(row.count("number") > 1 for row in kinds)
    anchor = "date" if dated and 4 * dated >= numbered else "number"
    pairs = zip(kinds, filled, strict=True)
    marks = [row.index(anchor) if anchor in row and count > 1 else None for row, count in pairs]
    votes = Counter(mark for mark in reversed(marks) if mark is not None)
    if not votes:
        return None
    usual = votes.most_common(1)[0][0]
    data = [at for at, mark in enumerate(marks) if mark == usual]
    enough = max(2, np.median([filled[at] for at in data]) / 2)
    # A label may be a number (a meter's, or an hour's), but only if no plainer header exists.
    for allowed in ({"text", "blank"}, {"text", "blank", "number", "clock"}):
        labels = [
            at
            for at, row in enumerate(kinds[: data[-1]])
            if set(row) <= allowed
            and at not in data
            and len(row) > usual
            and (filled[at] >= enough or (filled[at] and row[0] == "blank" and len(row) == 2))
        ]
        for first in data[:5]:
            above = [at for at in labels if at < first]
            wide = [at for at in range(first) if filled[at] > 11 and "date" not in kinds[at]]
            if above and not (wide and filled[wide[-1]] > 2 * filled[above[-1]]):
                return _with_distinct_names(rows, above, _with_units(rows, above, filled))
    if data[0] and filled[data[0] - 1] >= enough and "date" not in kinds[data[0] - 1]:
        return Header(unique_names(rows[data[0] - 1]), data[0] - 1, data[0])
    width = max(len(rows[at]) for at in data)
    return Header(unique_names([""] * width), data[0], data[0])


def _with_units(rows: list[Sequence[Any]], labels: list[int], filled: list[int]) -> Header:
    """A line of units under the names belongs to the header."""
    at = labels[-1]
    if at - 1 in labels and _holds_units(rows[at]) and filled[at - 1] >= filled[at]:
        at -= 1
    if not _holds_units(rows[at + 1]):
        return Header(unique_names(rows[at]), at, at + 1)
    return Header(unique_names(_joined(rows[at], rows[at + 1])), at, at + 2)


def _with_distinct_names(rows: list[Sequence[Any]], labels: list[int], header: Header) -> Header:
    """In a header of many lines, the names are in the line that best tells the columns apart."""
    units = rows[header.first_row - 1]
    if not _holds_units(units) or not any(is_unit(n) or " #" in n for n in header.names):
        return header
    lines = itertools.takewhile(labels.__contains__, range(header.first_row - 2, -1, -1))
    named = (rows[at] for at in lines if len(rows[at]) == len(units))
    best = max(named, key=lambda names: len(set(map(text_of, names)) - {""}), default=None)
    if best is None:
        return header
    return header._replace(names=unique_names(_joined(best, units)), aliases=header.names)


def _joined(names: Sequence[Any], units: Sequence[Any]) -> list[str]:
    pairs = itertools.zip_longest(map(text_of, names), map(text_of, units), fillvalue="")
    return [f"{name} [{unit.strip('[]()')}]" if unit else name for name, unit in pairs]


def _holds_units(cells: Sequence[Any]) -> bool:
    kinds = set(map(kind_of, cells))
    return kinds <= {"text", "blank"} and any(is_unit(text_of(cell)) for cell in cells)


def table_from_rows(
    rows: Iterable[Row],
    source: str,
    layout: str,
    line_word: str,
    ragged: bool = False,
    is_header: HeaderTest | None = None,
) -> Table | None:
    """The table in `rows`, if there is one. With `ragged`, short rows are normal."""
    body = (row for row in rows if not is_blank(row[1]))
    head = list(itertools.islice(body, HEAD_ROWS))
    top = [cells for _, cells in head]
    known = next((at for at, cells in enumerate(top) if is_header and is_header(cells)), None)
    header = find_header(top) if known is None else _with_units([*top, []], [known], [])
    if header is None:
        return None
    names, first = header.names, head[header.first_row :]
    if ragged := ragged or known is not None:
        width = max((len(cells) for _, cells in first), default=0)
        names = unique_names(names + [""] * (width - len(names)))
    if len(names) > MAX_COLUMNS:
        raise InputError(f"{source}: more than the limit of {MAX_COLUMNS:,} columns; export fewer")
    lines, excess, columns = _collect(itertools.chain(first, body), len(names), source)
    title = [" ".join(filter(None, map(text_of, cells))) for _, cells in head[: header.title_rows]]
    table = Table(source, layout, dict(zip(names, columns, strict=True)), lines, line_word, title)
    table.aliases = dict(zip(header.aliases, names, strict=False))
    _drop_misfits(table, np.maximum(excess, 0) if ragged else excess)
    if header.first_row > header.title_rows and known is None:
        _find_blocks(table, head[header.title_rows][1])
    return table


def _find_blocks(table: Table, labels: Sequence[Any]) -> None:
    """Drop the rows that repeat the header, and note those that resemble it: they start a block."""
    repeats, texts = np.ones((2, len(table)), bool)
    for cells, label in zip(table.columns.values(), labels, strict=False):
        repeats[repeats] = cells[repeats] == label
        texts[texts] = [not str(cell)[:1].isdigit() for cell in cells[texts]]
    header = squash(" ".join(map(text_of, labels)))
    for row in np.flatnonzero(texts | repeats):
        words = [text_of(column[row]) for column in table.columns.values()]
        alike = SequenceMatcher(None, squash(" ".join(words)), header, autojunk=False).ratio()
        if alike == 1 or (set(map(kind_of, words)) <= {"text", "blank"} and alike > 0.5):
            names = list(table.columns) if alike == 1 else unique_names(words)
            table.blocks[table.lines[row]] = names
            repeats[row] = True
    table.drop(repeats, "repeating the header")


def _collect(
    rows: Iterator[Row], width: int, source: str
) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
    """Line numbers, each row's cells beyond `width` (negative if short), and the columns."""
    blocks, parts = [np.empty(0, int)], [[np.empty(0, object)] for _ in range(width)]
    while (len(blocks) - 1) * _CHUNK_CELLS <= MAX_CELLS:
        # Flat lists, because millions of small ones keep the garbage collector busy.
        flat: list[Any] = []
        places: list[int] = []
        for line, cells in itertools.islice(rows, _CHUNK_CELLS // width):
            excess = len(cells) - width
            if excess:
                excess = 0 if excess > 0 and is_blank(cells[width:]) else excess
                cells = [*cells[:width], *[""] * -excess]
            flat += cells
            places += line, excess
        if not flat:
            lines, excesses = np.concatenate(blocks).reshape(-1, 2).T
            return lines, excesses, [np.concatenate(part) for part in parts]
        blocks.append(np.array(places))
        columns = np.fromiter(flat, object, len(flat)).reshape(-1, width).T
        for part, column in zip(parts, columns, strict=True):
            codes, distinct = pd.factorize(column)
            part.append(np.r_[distinct, [None]][codes])  # equal cells share one object
    raise InputError(f"{source}: more than the limit of {MAX_CELLS:,} cells; split it")


def _drop_misfits(table: Table, excess: np.ndarray) -> None:
    """Cells of a row with too many or too few may have slipped into the wrong columns."""
    rare = max(1, len(table) // 50)
    long, short = excess > 0, excess < 0
    if long.sum() > rare or long.sum() == len(table) > 0:
        row, width = long.argmax(), len(table.columns)
        raise table.error(
            f"{width + excess[row]} fields under a header of {width}, and {long.sum():,} rows "
            "have too many; name every column, and quote values that contain the separator",
            row,
        )
    # Some programs leave out empty fields at the end of a row, but then they do so often.
    odd = short if short.sum() <= rare and not short.all() else False
    table.drop(long | odd, "with the wrong number of fields")
