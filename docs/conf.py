"""Sphinx's settings for `make docs`.

The source folder is the repository's root, so that a link which works there works on the site.
The README is the front page, and `docs/menu.py` orders the menu.
"""

import re
import shutil
import sys
from pathlib import Path

from pygments.lexers import TextLexer

ROOT = Path(__file__).parents[1]
sys.path.insert(0, str(ROOT))

from docs.exports import PAGES, exported  # noqa: E402
from docs.menu import GROUPS, menu  # noqa: E402
from v2g_gym import __version__  # noqa: E402

project, release = "v2g-gym", __version__
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx.ext.mathjax",
    "sphinx-mathjax-offline",
    "sphinx_copybutton",
]
root_doc = "README"
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/*.md"]
exclude_patterns = [".*", "build", "runs"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4
myst_dmath_allow_space = myst_dmath_allow_digits = False  # "$5 or $6" is money, as on GitHub

default_role, smartquotes = "code", False
autodoc_member_order = "bysource"
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented_params"
autodoc_inherit_docstrings = False
autodoc_preserve_defaults = True
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

html_theme, html_title = "furo", "v2g-gym"
html_show_copyright = html_copy_source = False
html_static_path, html_css_files = ["static"], ["manual.css"]


def add_menu(app, name, source):
    if name != root_doc:
        return
    sections = menu()
    listed = {root_doc}.union(*sections.values())
    if unlisted := sorted(app.env.found_docs - listed):
        sections["More"] = unlisted
    for title, pages in sections.items():
        entries = (f"Overview <{page}>" if page in GROUPS.values() else page for page in pages)
        options = ":hidden:", f":caption: {title}"
        source[0] += "\n".join(["\n```{toctree}", *options, *entries, "```\n"])


def add_reference(app, name, source):
    if name != "docs/api":
        return
    for title, modules in PAGES.items():
        source[0] += f"\n## {title}\n"
        for module in modules:
            for key, value in exported(module).items():
                directive = f".. autofunction:: {module}.{key}"
                if isinstance(value, type):
                    directive = f".. autoclass:: {module}.{key}\n   :members:"
                source[0] += f"\n```{{eval-rst}}\n{directive}\n```\n"


def markdown_to_rst(app, what, name, value, options, lines):
    """Docstrings have Markdown's tables, headings and code fences, which autodoc does not read."""

    def table(match):
        header, _, *body = match[0].splitlines()
        rows = (re.split(r"(?<!\\)\|", row)[1:-1] for row in (header, *body))
        cells = ("   * -" + "\n     -".join(f" {cell.strip()}" for cell in row) for row in rows)
        return "\n".join([".. list-table::", "   :header-rows: 1", "", *cells, ""])

    def code(match):
        return f".. code-block:: {match[1] or 'text'}\n\n" + re.sub("(?m)^", "   ", match[2]) + "\n"

    text = re.sub(r"(?ms)^```(\w*)\n(.*?)\n```$", code, "\n".join(lines))
    text = re.sub(r"(?m)(^\|.*\|$\n?){3,}", table, text)
    text = re.sub(r"(?<![`\w])(`[^`\s]+`)(?=\w)", r"\1\\ ", text)  # a plural such as `Session`s
    lines[:] = re.sub(r"(?m)^##+ (.*)", r".. rubric:: \1", text).split("\n")


def add_index(app, error):
    if error is None:
        shutil.copy(Path(app.outdir, "README.html"), Path(app.outdir, "index.html"))


def setup(app):
    app.add_lexer("csv", TextLexer)
    app.connect("source-read", add_menu)
    app.connect("source-read", add_reference)
    app.connect("autodoc-process-docstring", markdown_to_rst, priority=100)
    app.connect("build-finished", add_index)
