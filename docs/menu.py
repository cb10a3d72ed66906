"""The manual's menu. Each group has a page whose table lists the group's pages in order."""

import posixpath
import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
GROUPS = {
    "Start": "docs/start",
    "How-to": "docs/how-to",
    "Concepts": "docs/concepts",
    "Results": "docs/results-overview",
    "Reference": "docs/reference",
}


def menu() -> dict[str, list[str]]:
    """Each group's pages, its own page first, as paths from the root without `.md`."""
    return {title: [page, *_listed_on(page)] for title, page in GROUPS.items()}


def _listed_on(page: str) -> list[str]:
    text = (ROOT / f"{page}.md").read_text(encoding="utf-8")
    links = re.findall(r"^\| *\[[^]]*\]\(([^)#]+)\.md\)", text, re.MULTILINE)
    return [posixpath.normpath(f"docs/{link}") for link in links]
