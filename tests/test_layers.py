"""Imports run one way, as CONTRIBUTING.md says."""

import ast
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
FOLDERS = ("kernel", "model", "data", "sites", "engine", "render", "learn", "grids")
LAYERS = (
    *(f"v2g_gym.{name}" for name in ("errors", "files", "limits", "moved", *FOLDERS)),
    *("v2g_gym", "baselines", "agents"),
)
# The views' envs are subclasses of these.
ALLOWED = {
    ("v2g_gym/learn/envs.py", "v2g_gym.env"),
    ("v2g_gym/learn/envs.py", "v2g_gym.vector_env"),
}


def layer(module):
    return next((k for k, name in enumerate(LAYERS) if f"{module}.".startswith(f"{name}.")), -1)


@pytest.mark.parametrize("package", ["v2g_gym", "baselines"])
def test_a_layer_imports_only_those_before_it(package):
    upward = set()
    for path in (ROOT / package).rglob("*.py"):
        name = path.relative_to(ROOT)
        own = layer(".".join(name.with_suffix("").parts))
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                imported = (f"{node.module}.{alias.name}" for alias in node.names)
                if max(map(layer, imported)) > own:
                    upward.add((name.as_posix(), node.module))
    assert upward <= ALLOWED
