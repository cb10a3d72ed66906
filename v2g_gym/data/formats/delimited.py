"""Tables in delimited text."""

import csv
import io
import itertools
from collections.abc import Iterable, Iterator

from v2g_gym.data.cell_text import kind_of
from v2g_gym.data.formats.header import HEAD_ROWS, Row, table_from_rows
from v2g_gym.data.options import HeaderTest
from v2g_gym.data.table import Table
from v2g_gym.errors import InputError

_SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas"}


def read_delimited(
    raw: bytes, encoding: str, source: str, is_header: HeaderTest | None = None
) -> Table | None:
    text = io.TextIOWrapper(io.BytesIO(raw), encoding, errors="replace")
    head = text.read(2**18).lstrip("\ufeff").split("\n")
    separator = _find_separator([line for line in head if line.strip()][:HEAD_ROWS], is_header)
    text.seek(0)
    lines = itertools.chain([text.readline().lstrip("\ufeff")], text)
    layout = f"text separated by {_SEPARATORS.get(separator, 'spaces')}, {encoding}"
    table = table_from_rows(
        _rows(lines, separator, source), source, layout, "line", False, is_header
    )
    if table is not None and separator == ",":
        table.decimal = "."
    return table


def _find_separator(lines: list[str], is_header: HeaderTest | None) -> str:
    """The one that cuts out a known header, or else the most dates, then the most numbers."""
    scores, labelled = {}, []
    for separator in _SEPARATORS:
        rows = [next(csv.reader([line[:5000]], delimiter=separator), []) for line in lines]
        if is_header and any(map(is_header, rows)):
            return separator
        kinds = [list(map(_kind_of_field, cells)) for cells in rows if len(cells) > 1]
        values = sum(len(row) - row.count("text") - row.count("blank") for row in kinds)
        dates = sum("date" in row for row in kinds)
        scores[separator] = 2 * len(kinds) > len(lines), dates, values
        # Dates cut at a comma ("5 Jan 2024, 10:00") look like dates, but a header stays whole.
        if dates and any("text" in row and "date" not in row for row in kinds):
            labelled.append(separator)
    best = max(labelled or scores, key=lambda separator: scores[separator][1:])
    return best if any(scores[best]) else " "


def _kind_of_field(cell: str) -> str:
    """`kind_of` takes a tab for a space, and so two cells for one date or number."""
    return "text" if "\t" in cell.strip() else kind_of(cell)


def _rows(lines: Iterable[str], separator: str, source: str) -> Iterator[Row]:
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    line, width = 1, 2
    try:
        for cells in reader:
            if reader.line_num == line:
                width = len(cells) or width
            elif _swallows_rows(cells, separator, width):
                raise csv.Error("a quote is not closed")
            yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"{source}, line {line}: cannot be split into fields ({error}); check its quotes"
        ) from None


def _swallows_rows(cells: list[str], separator: str, width: int) -> bool:
    """Whether a cell of several lines holds what should have been rows of their own."""
    inner = (line.split(separator) for cell in cells for line in cell.split("\n")[1:])
    return any(len(row) >= width and "date" in map(kind_of, row) for row in inner)
