"""Exported functions and classes say which types they take and give."""

import inspect
import re
from typing import Any

import pytest

from docs.exports import PAGES, exported

OURS = ("v2g_gym", "baselines", "agents", __name__)
EXEMPT = {"View"}  # its fields are NumPy arrays or torch tensors, and the core has no torch


def bare_any(value):
    """The arguments and results that are `Any`, alone or in a union. `**keywords` may be."""
    function = value.__init__ if inspect.isclass(value) else value
    if not getattr(function, "__module__", "").startswith(OURS):
        return []  # inherited from a library
    signature = inspect.signature(function)
    types = {p.name: p.annotation for p in signature.parameters.values() if p.kind != p.VAR_KEYWORD}
    types["return"] = signature.return_annotation
    return [name for name, annotation in types.items() if admits_anything(annotation)]


def admits_anything(annotation):
    text = annotation if isinstance(annotation, str) else inspect.formatannotation(annotation)
    text = re.sub(r"^(Optional|Union)\[(.*)\]$", r"\2", text)
    while (outer := re.sub(r"\[[^][]*\]", "", text)) != text:  # as in dict[str, Any]
        text = outer
    return bool(re.search(r"\bAny\b", text))


@pytest.mark.parametrize("module", [module for modules in PAGES.values() for module in modules])
def test_no_exported_name_has_a_bare_any(module):
    found = {k: bare_any(v) for k, v in exported(module).items() if k not in EXEMPT}
    assert {name: arguments for name, arguments in found.items() if arguments} == {}


def test_a_bare_any_is_found():
    def charge(a: Any, b: "Any", c: Any | None, d: dict[str, Any], e: int, **keywords: Any) -> Any:
        pass

    assert bare_any(charge) == ["a", "b", "c", "return"]
