"""Tables as LaTeX source, in which a user's names stay text."""

from collections.abc import Iterable, Sequence

_ESCAPES = str.maketrans(
    {
        **{sign: f"\\{sign}" for sign in "&%$#_{}"},
        # After the end of a row, LaTeX would read these as options of that command.
        **{sign: f"{{{sign}}}" for sign in "[*"},
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
    }
)


def latex_table(rows: Sequence[dict[str, str]], title: str, notes: Iterable[str]) -> str:
    """A booktabs `tabular` of cells by heading. The title and notes are comments, for a caption."""
    head, *body = (
        " & ".join(_one_line(cell).translate(_ESCAPES) for cell in cells) + r" \\"
        for cells in (rows[0], *(row.values() for row in rows))
    )
    lines = [
        *(f"% {_one_line(text)}" for text in (title, *notes)),
        rf"\begin{{tabular}}{{l{'r' * (len(rows[0]) - 1)}}}",
        *(r"\toprule", head, r"\midrule", *body, r"\bottomrule"),
        r"\end{tabular}",
    ]
    return "\n".join(lines) + "\n"


def _one_line(text: str) -> str:
    return " ".join(text.split())
