"""A table of raw cells that keeps count of the rows taken out of it."""

import difflib
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from v2g_gym.data.cell_text import BLANKS, fold, is_secondary, kind_of, squash, text_of, texts_of
from v2g_gym.data.options import Options, as_list, listed, toml
from v2g_gym.data.report import NOT_SELECTED, Report, spell_counts
from v2g_gym.errors import InputError

SAMPLE_CELLS = 200


@dataclass
class Table:
    source: str
    layout: str
    columns: dict[str, np.ndarray]
    lines: np.ndarray  # where each row is in the file
    line_word: str = "row"
    title: list[str] = field(default_factory=list)  # whatever stands above the header
    decimal: str | None = None  # the format's own mark, used if the numbers do not settle it
    options: Options = Options()  # the user's settings
    guessed_encoding: str = ""
    entries: dict[str, int] = field(default_factory=dict)  # of the JSON list a column comes from
    blocks: dict[int, list[str]] = field(default_factory=dict)  # later headers, by their line
    aliases: dict[str, str] = field(default_factory=dict)  # other names for some columns
    dropped: Counter[str] = field(default_factory=Counter)
    notes: list[str] = field(default_factory=list)
    # What the reader has understood so far.
    selected: list[str] = field(default_factory=list)  # the columns of `where`
    date_order: str | None = None
    used: dict[str, str] = field(default_factory=dict)
    unit: str = ""
    zone: str = ""
    unused: tuple[str, ...] = ()
    repeats: str = ""  # as in the report

    def __len__(self) -> int:
        return len(self.lines)

    def error(self, problem: str, row: Any = None) -> InputError:
        place = "" if row is None else f", {self.place(row)}"
        if self.guessed_encoding and not problem.isascii():
            problem += f". If names look garbled, set encoding: {self.guessed_encoding} is a guess"
        return InputError(f"{self.source}{place}: {problem}")

    def advise(self, key: str, entries: Mapping[str, Any]) -> str:
        """A setting with `entries` added. It keeps what it has, or advice would go in circles."""
        value = {**(getattr(self.options, key) or {}), **entries}
        short = key == "unit" and list(value) == ["energy"]
        return f"{key} = {toml(value['energy'] if short else value)}"

    def place(self, row: Any) -> str:
        return f"{self.line_word} {self.lines[row]}"

    def cell(self, name: str, row: Any) -> str:
        """One cell, quoted for a message."""
        return toml(text_of(self.columns[name][row])[:80])

    def distinct(self, name: str) -> tuple[np.ndarray, list[Any]]:
        """Each row's position in a list of the column's different cells."""
        codes, cells = pd.factorize(self.columns[name])
        missing = [None] * bool((codes < 0).any())  # last, where the code -1 finds it
        return codes, cells.tolist() + missing

    def texts(self, name: str) -> np.ndarray:
        """The column as text, "" where a cell is missing."""
        codes, cells = self.distinct(name)
        texts = ["" if text in BLANKS else text for text in texts_of(cells)]
        return np.array(texts, object)[codes]

    def sample(self, name: str) -> list[str]:
        """Filled cells from all over the column."""
        cells = self.columns[name]
        if len(cells) > SAMPLE_CELLS:
            cells = cells[np.linspace(0, len(cells) - 1, SAMPLE_CELLS).astype(int)]
        texts = [text for text in map(text_of, cells) if text not in BLANKS]
        if texts or len(self) <= SAMPLE_CELLS:
            return texts
        rare = map(text_of, self.distinct(name)[1][:SAMPLE_CELLS])
        return [text for text in rare if text not in BLANKS]

    def kind(self, name: str) -> str:
        """What most of the column's filled cells look like."""
        kinds = Counter(map(kind_of, self.sample(name)))
        return max(kinds, key=lambda kind: (kinds[kind], kind != "text"), default="blank")

    def find(self, wanted: Any, setting: str) -> str:
        """The column that a setting names: exactly, loosely, or by the start of its name."""
        if not isinstance(wanted, str):
            raise self.error(f"{setting} must name a column, in quotes, not {wanted!r}")
        if (name := self.aliases.get(wanted, wanted)) in self.columns:
            return name
        for matches in (
            lambda name: fold(name) == fold(wanted),
            lambda name: squash(name) == squash(wanted),
            lambda name: re.match(rf"{re.escape(fold(wanted))} ?[(\[]", fold(name)),
            lambda name: fold(name).endswith(f".{fold(wanted)}"),
        ):
            found = list(filter(matches, self.columns))
            if len(found) == 1:
                return found[0]
        raise self.error(
            f"{setting} names {toml(wanted)}, but there is no such column"
            f"{_nearest(wanted, list(self.columns))} The columns are {listed(self.columns)}"
        )

    def drop(self, rows: np.ndarray, reason: str) -> None:
        if rows.any():
            self.dropped[reason] += int(rows.sum())
            self.take(~rows)

    def take(self, rows: np.ndarray) -> None:
        self.columns = {name: cells[rows] for name, cells in self.columns.items()}
        self.lines = self.lines[rows]

    def select(self) -> None:
        """Keep the rows that have the wanted value, or one of a list, in each named column."""
        self._choose_block()
        for key, wanted in (self.options.where or {}).items():
            name = self.find(key, "where")
            self.selected.append(name)
            codes, cells = self.distinct(name)
            texts, chosen = texts_of(cells), np.zeros(len(cells), bool)
            for value in [None] if wanted is None else as_list(wanted):
                hits = _equal_cells(texts, value)
                if not hits.any():
                    raise self.error(
                        f"no row has {name} = {toml(value)}{_nearest(str(value), texts[:1000])} "
                        f"Set where to one of {listed(sorted(set(texts)))}"
                    )
                chosen |= hits
            self.drop(~chosen[codes], NOT_SELECTED)

    def _choose_block(self) -> None:
        """Of blocks under different headers, keep those with `column`, or else the main ones."""
        headers = [list(self.columns), *self.blocks.values()]
        wanted = squash(str(self.options.column or ""))
        named = [names for names in headers if wanted in squash(str(names))] or headers
        chosen = min(named, key=lambda names: any(map(is_secondary, names)))
        if others := [name for names in headers for name in names if name not in chosen]:
            block = np.searchsorted(list(self.blocks), self.lines)
            reason = f"under another header ({listed(dict.fromkeys(others), 4)}; see column)"
            self.drop(np.array([names != chosen for names in headers])[block], reason)
            self.columns = dict(zip(chosen, self.columns.values(), strict=True))

    def check_single(self, name: str) -> None:
        """Refuse a field of a JSON list with several entries, unless they are revisions."""
        siblings = [n for n in self.columns if n.rpartition(".")[0] == name.rpartition(".")[0]]
        revised = re.search("modif|updat|revis", fold(" ".join(siblings)))
        if self.entries.get(name, 0) > 1 and not revised:
            kinds = [other for other in siblings if self.kind(other) == "text"]
            choice = f"choose one by {listed(kinds, 4)} in where, " * bool(kinds)
            raise self.error(
                f"{toml(name)} has up to {self.entries[name]} entries in a record; {choice}name a "
                "field that holds the total, or export a table"
            )

    def check_readable(self, name: str, failed: np.ndarray, what: str, remedy: str) -> None:
        """A few bad cells are bad rows. A majority means that the column was misunderstood."""
        filled = self.texts(name) != "" if failed.any() else failed
        bad = failed & filled
        if 2 * bad.sum() > filled.sum():
            row = bad.argmax()
            raise self.error(
                f"{self.cell(name, row)} in the column {toml(name)} is not {what}, like "
                f"{bad.sum():,} of its {filled.sum():,} cells; {remedy}",
                row,
            )


class Tally:
    """Marks rows as unusable, each under the first reason that applies."""

    def __init__(self, table: Table) -> None:
        self.table, self.kept = table, np.ones(len(table), bool)

    def drop(self, rows: np.ndarray, reason: str) -> None:
        if count := int((rows & self.kept).sum()):
            self.table.dropped[reason] += count
            self.kept &= ~rows

    def drop_missing(self, values: np.ndarray, name: str, what: str) -> None:
        missing = np.isnan(values)
        if (missing & self.kept).any():
            self.drop(missing & (self.table.texts(name) == ""), f"with no {what}")
            self.drop(missing, f"with an unreadable {what}")

    def check_any_left(self) -> None:
        if not self.kept.any():
            reasons = spell_counts(self.table.dropped)
            raise self.table.error(f"no usable row ({reasons}); check the columns and the export")


def summarize(tables: list[Table], kept: int, **found: Any) -> Report:
    """The report on one or more tables, of which `kept` rows are left."""
    dropped = dict(sum((table.dropped for table in tables), Counter[str]()))
    more = len({table.source for table in tables}) - 1
    report = Report(
        source=tables[0].source + f" and {more} more" * (more > 0),
        rows=kept + sum(dropped.values()),
        dropped=dropped,
        layout="; ".join(dict.fromkeys(table.layout for table in tables)),
        columns=tables[0].used,
        unused=tables[0].unused,
        repeats=tables[0].repeats,
        unit="; ".join(dict.fromkeys(table.unit for table in tables)),
        zone="; ".join(dict.fromkeys(table.zone for table in tables)),
        notes=tuple(dict.fromkeys(note for table in tables for note in table.notes)),
        **found,
    )
    report.warn()
    return report


def unique_names(header: Sequence[Any]) -> list[str]:
    names, seen = [], Counter[str]()
    for position, cell in enumerate(header, 1):
        name = " ".join(text_of(cell).split()) or f"column {position}"
        while seen[name]:
            seen[name] += 1
            name = f"{name} #{seen[name]}"
        seen[name] += 1
        names.append(name)
    return names


def _equal_cells(texts: list[str], value: Any) -> np.ndarray:
    exact = np.array(texts, object) == text_of(value)
    if exact.any():
        return exact
    if isinstance(value, int | float) and not isinstance(value, bool):
        return pd.to_numeric(np.array(texts, object), errors="coerce") == value
    wanted = fold(text_of(value))
    return np.array([fold(text) == wanted for text in texts], bool)


def _nearest(wanted: str, names: list[str]) -> str:
    folded = {fold(name): name for name in names}
    near = difflib.get_close_matches(fold(wanted), folded, n=1)
    return f"; did you mean {toml(folded[near[0]])}?" if near else "."
