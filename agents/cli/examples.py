"""`v2g examples`."""

import ast
from pathlib import Path
from typing import Annotated

import typer

from v2g_gym.errors import check_choice

_PACKAGE = Path(__file__).parents[1]


def examples(
    name: Annotated[str | None, typer.Argument(help="Print this example.")] = None,
) -> None:
    """List the example scripts, or print one.

    To get a copy, run v2g examples plain_ppo > plain_ppo.py.
    """
    installed, in_checkout = _PACKAGE / "examples", _PACKAGE.parent / "examples"
    folder = installed if installed.is_dir() else in_checkout
    scripts = {path.stem: path.read_text(encoding="utf-8") for path in sorted(folder.glob("*.py"))}
    if name is not None:
        print(scripts[check_choice(Path(name).stem, scripts, "example")], end="")
        return
    for stem, text in scripts.items():
        about = (ast.get_docstring(ast.parse(text)) or "").partition("\n")[0]
        print(f"{stem:<24}{about.partition(' Run:')[0]}")
    print(f"\nThey are in {folder}; v2g examples NAME prints one.")
