"""No module imports itself by way of others, not even inside a function or for type checking."""

import ast
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

ROOT = Path(__file__).parents[1]


def imports(root, packages):
    """For each module of the packages, those of their modules that it imports."""
    paths = {
        ".".join(path.relative_to(root).with_suffix("").parts).removesuffix(".__init__"): path
        for package in packages
        for path in (root / package).rglob("*.py")
    }
    found = {module: set() for module in paths}
    for module, path in paths.items():
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                found[module] |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                names = (f"{node.module}.{alias.name}" for alias in node.names)
                found[module] |= {name if name in paths else node.module for name in names}
    return {module: (names & paths.keys()) - {module} for module, names in found.items()}


def circles(graph):
    found = []
    while True:
        try:
            TopologicalSorter(graph).prepare()
            return found
        except CycleError as error:
            circle = error.args[1][::-1]
            found.append(" imports ".join(circle))
            graph[circle[0]].remove(circle[1])


def test_our_modules_have_no_import_circle():
    assert circles(imports(ROOT, ["v2g_gym", "baselines", "agents"])) == []


def test_a_circle_is_found(tmp_path):
    (tmp_path / "p").mkdir()
    texts = {"a": "from p import b", "b": "import p.c", "c": "def f():\n from p.a import x"}
    for name, text in (texts | {"d": "import p.a, os"}).items():
        (tmp_path / "p" / f"{name}.py").write_text(text)
    (circle,) = circles(imports(tmp_path, ["p"]))
    assert set(circle.split(" imports ")) == {"p.a", "p.b", "p.c"}
