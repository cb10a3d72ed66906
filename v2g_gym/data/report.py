"""What a reader understood, and what became of every row."""

import logging
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

NOT_SELECTED = "excluded by where"


@dataclass(frozen=True)
class Report:
    """What a reader understood. Every result has one in `.attrs["report"]`; print it.

    Attributes:
        source: The file's name.
        rows: Rows of data: `kept` plus the sum of `dropped`.
        dropped: The number of rows left out, by reason.
        start: The first arrival, or the start of the first interval, in UTC.
        end: The last departure, or the end of the last interval, in UTC.
        layout: The format, separator and encoding.
        columns: The file's column for each field.
        unit: The unit in the file, and where it was found.
        zone: The time zone in the file, and where it was found.
        notes: What was assumed or left empty.
        unused: The columns of a sessions file that were not read.
        repeats: "day" for a daily profile, "year" for a typical year read without `year`, else "".
            `start` and `end` then have a stand-in date.
        runs_us, gaps_us, index_us: For `resample`; use `resolution` and `gaps` instead.
    """

    source: str
    rows: int
    dropped: dict[str, int]
    start: pd.Timestamp
    end: pd.Timestamp
    layout: str = ""
    columns: dict[str, str] = field(default_factory=dict)
    unit: str = ""
    zone: str = ""
    notes: tuple[str, ...] = ()
    # Series only, in microseconds: (first start, length) of each run of equal intervals, the
    # holes between them, and the (count, first, last) of the index that both describe.
    runs_us: tuple[tuple[int, int], ...] = field(default=(), repr=False)
    gaps_us: tuple[tuple[int, int], ...] = field(default=(), repr=False)
    index_us: tuple[int, ...] = field(default=(), repr=False)
    unused: tuple[str, ...] = ()
    repeats: str = ""

    def __deepcopy__(self, memo: Any) -> "Report":
        return self  # pandas copies attrs on every operation

    @property
    def kept(self) -> int:
        return self.rows - sum(self.dropped.values())

    @property
    def gaps(self) -> list[tuple[pd.Timestamp, pd.Timestamp]]:
        """The start and end of each stretch of a series that has no value."""
        return [(moment(start), moment(end)) for start, end in self.gaps_us]

    @property
    def resolution(self) -> str:
        lengths = list(dict.fromkeys(spell_length(length) for _, length in self.runs_us))
        return ", ".join(lengths[:4]) + (", ..." if len(lengths) > 4 else "")

    def __str__(self) -> str:
        span = f"{self.start:%Y-%m-%d %H:%M} to {self.end:%Y-%m-%d %H:%M} UTC"
        lines = {
            "file": self.source,
            "layout": self.layout,
            "columns": ", ".join(f"{role} = {name}" for role, name in self.columns.items()),
            "unused": ", ".join(self.unused),
            "unit": self.unit,
            "zone": self.zone,
            "range": "every day" if self.repeats == "day" else span,
            "resolution": self.resolution,
            "gaps": self._spell_gaps(),
            "rows": f"{self.rows:,}, of which {self.kept:,} kept",
            "dropped": spell_counts(self.dropped),
        }
        shown = [*lines.items(), *(("note", note) for note in self.notes)]
        return "\n".join(f"{label:<12}{text}" for label, text in shown if text)

    def _spell_gaps(self) -> str:
        if not self.gaps_us:
            return ""
        missing = spell_length(sum(end - start for start, end in self.gaps_us))
        first = moment(self.gaps_us[0][0])
        return f"{len(self.gaps_us):,} ({missing} in all, the first at {first:%Y-%m-%d %H:%M} UTC)"

    def warn(self) -> None:
        """Log one line if rows were unusable or the series has gaps, with any advice."""
        unusable = {why: count for why, count in self.dropped.items() if why != NOT_SELECTED}
        parts = [f"dropped rows: {spell_counts(unusable)}"] if unusable else []
        parts += [f"gaps: {self._spell_gaps()}"] if self.gaps_us else []
        if parts:
            parts += [note for note in self.notes if "; set " in note]
            logging.getLogger("v2g_gym").warning("%s: %s", self.source, "; ".join(parts))


def moment(time_us: int) -> pd.Timestamp:
    return pd.Timestamp(int(time_us), unit="us", tz="UTC")


def spell_counts(counts: dict[str, int]) -> str:
    return ", ".join(f"{count:,} {reason}" for reason, count in counts.items())


def spell_length(length_us: int) -> str:
    if (seconds := length_us / 1e6) < 60:
        return f"{seconds:g} s"
    return f"{seconds / 60:.3g} min" if seconds < 3600 else f"{seconds / 3600:,.6g} h"
