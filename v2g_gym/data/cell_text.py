"""Single cells: their text, and what they look like."""

import datetime as dt
import re
import unicodedata
from typing import Any

import numpy as np
import pandas as pd

from v2g_gym.data.times.spellings import shape_of, spelling_of

_MISSING = ("", "na", "n/a", "n.a.", "n/e", "#n/a", "#nv", "nan", "nat", "<na>", "null", "none")
BLANKS = frozenset(
    spelled
    for word in (*_MISSING, "-", "--", "–", "—", "?", "\\n", "NaN", "NaT")
    for spelled in (word, word.upper(), word.title())
)
_NUMBER = re.compile(r"[-+−(]?[$€£]? ?[-−]?[.,]?\d[\d.,'’ ]*(e[-+]?\d+)?\)? ?[%$€£]?", re.I)
_LETTERS = str.maketrans({"ø": "o", "æ": "ae", "ł": "l", "đ": "d"})
_FULL_WIDTH = {chr(code + 0xFEE0): chr(code) for code in range(ord("+"), ord(":") + 1)}
_TIDY = str.maketrans(
    _FULL_WIDTH
    | dict.fromkeys("\xa0\u202f\u2009\u2007\n\r\t", " ")
    | dict.fromkeys("\ufeff\u200b\u200e\u200f\0\x1a", "")
)


def text_of(cell: Any) -> str:
    """A cell as trimmed text. Typed dates and times come out as ISO 8601."""
    if isinstance(cell, str):
        plain = cell.isascii() and cell.isprintable()
        cell = (cell if plain else unicodedata.normalize("NFC", cell.translate(_TIDY))).strip()
        # Spreadsheets protect text from conversion as ="text" or 'text.
        return cell.lstrip("=").strip("'\"") if cell.startswith(("'", '="')) else cell
    if cell is None or cell is pd.NaT or cell is pd.NA:
        return ""
    if isinstance(cell, float | np.floating):
        return "" if np.isnan(cell) else str(int(cell) if float(cell).is_integer() else cell)
    if isinstance(cell, int) and abs(cell) > 1e100:
        return "(a huge number)"  # Python refuses to print some
    if isinstance(cell, dt.timedelta):
        minutes, seconds = divmod(round(abs(cell.total_seconds())), 60)
        return f"{'-' * (cell.days < 0)}{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    return cell.isoformat() if isinstance(cell, dt.date | dt.time) else str(cell)


def texts_of(cells: list[Any]) -> list[str]:
    """`text_of` each cell, checking all at once whether they are plain text already."""
    if set(map(type, cells)) == {str}:
        joined = "".join(cells)
        if joined.isascii() and joined.isprintable() and "'" not in joined and "=" not in joined:
            return list(map(str.strip, cells))
    return list(map(text_of, cells))


def kind_of(cell: Any) -> str:
    """One of "blank", "date" (with or without a time), "clock", "number" and "text"."""
    text = text_of(cell)
    if text in BLANKS:
        return "blank"
    spelling = spelling_of(shape_of(text))
    if spelling and spelling[0].dated and not text.isdigit():
        return "date"
    if _NUMBER.fullmatch(text):
        return "number"
    return "clock" if spelling else "text"


def fold(text: str) -> str:
    """Without case, accents and repeated spaces: how names and `where` values are compared."""
    letters = unicodedata.normalize("NFKD", text.casefold().translate(_LETTERS))
    return " ".join("".join(c for c in letters if not unicodedata.combining(c)).split())


def words_of(name: str) -> list[str]:
    """The folded words of a column name, split at punctuation and in camelCase."""
    return re.findall(r"[^\W\d_]+", fold(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)))


def squash(name: str) -> str:
    return re.sub(r"[\W_]+", "", fold(name))


def is_secondary(name: str) -> bool:
    """Whether it names what flows back to the grid, or a DC side: seldom the series wanted."""
    return bool(
        re.search(r"\b(dc\b|export|inject|received|feed|einspeis)", " ".join(words_of(name)))
    )
