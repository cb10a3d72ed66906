"""Putting measured tables into docs/, between a pair of markers."""

import os
import platform
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

DOCS = Path(__file__).parents[1] / "docs"


def table(head: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    first, *rest = ("| " + " | ".join(line) + " |" for line in (head, *rows))
    return "\n".join([first, "|---|" + "--:|" * (len(head) - 1), *rest])


def publish(page: str, name: str, text: str, write: bool) -> None:
    """Print `text`; with `write`, also put it between the page's markers called `name`."""
    print(f"\n{text}\n", flush=True)
    if write:
        path, first, last = DOCS / page, f"<!-- {name} -->", f"<!-- /{name} -->"
        block = re.compile(f"{first}.*{last}", re.DOTALL)
        old = path.read_text(encoding="utf-8")
        assert block.search(old), f"{page} has no markers for {name}"
        path.write_text(block.sub(lambda _: f"{first}\n{text}\n{last}", old), encoding="utf-8")


def machine() -> str:
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    cpu = model[1] if model else platform.machine()
    return (
        f"{os.cpu_count()} cores of {cpu}, {platform.system()}, Python {platform.python_version()}"
    )
