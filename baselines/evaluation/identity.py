"""Digests that change when a policy or cost term does, so that a checkpoint is never stale."""

import functools
import hashlib
import inspect
import secrets
import sys
import sysconfig
from collections.abc import Iterator
from pathlib import PurePath
from types import CodeType
from typing import Any

import numpy as np

from v2g_gym import Layout
from v2g_gym.model.costs import Cost
from v2g_gym.model.traces import is_sb3

_LIBRARIES = tuple(sysconfig.get_path(part) for part in ("stdlib", "purelib", "platlib"))
_KNOWN = ("v2g_gym", "baselines", "agents", *sys.stdlib_module_names)  # by their version
_PLAIN = bool | int | float | complex | str | bytes | range | PurePath | np.generic | None
# These change when a torch module predicts, or is loaded.
_OF_TRAINING = ("training", "optimizer", "action_dist", "observation_space", "action_space")


def digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:20]


class Fingerprint:
    """What some values are now, and the user's code that they lead to.

    Attributes:
        digest: of their attributes, closures and code.
        variables: by name, a digest of each global and class variable of that code.
    """

    def __init__(self, *values: Any) -> None:
        self._found: dict[str, Any] = {}
        self.variables: dict[str, str] = {}
        self.digest = self._digest(values)
        while names := sorted(self._found.keys() - self.variables.keys()):
            self.variables |= {name: self._digest(self._found[name]) for name in names}

    def _digest(self, value: Any) -> str:
        total = hashlib.sha256()
        try:
            for part in self._parts(value, {}):
                total.update(part if isinstance(part, bytes) else repr(part).encode())
        except Exception:  # nothing to know it by, such as an open session: it always runs again
            return secrets.token_hex(10)
        return total.hexdigest()[:20]

    def _parts(self, value: Any, seen: dict[int, Any]) -> Iterator[Any]:
        if isinstance(value, _PLAIN):
            yield value
        elif isinstance(value, np.ndarray) and value.dtype != object:
            yield from (value.shape, value.tobytes())
        elif hasattr(type(value), "requires_grad") and hasattr(type(value), "detach"):
            yield value.detach().cpu().double().numpy().tobytes()
        elif id(value) in seen:
            yield seen[id(value)][0]
        else:
            seen[id(value)] = len(seen), value  # held, so that its id is not used again
            for inner in self._contents(value):
                yield from self._parts(inner, seen)

    def _contents(self, value: Any) -> list[Any]:
        if isinstance(value, dict):
            return [part for item in value.items() for part in item]
        if isinstance(value, list | tuple | np.ndarray):
            return [len(value), *value]
        if isinstance(value, set | frozenset):
            return sorted(value, key=repr)
        if isinstance(value, CodeType):
            return [value.co_code, value.co_consts, value.co_names]
        if inspect.ismethod(value):
            return [value.__func__, value.__self__]
        if inspect.ismodule(value):
            return [value.__name__]
        if inspect.isroutine(value) or inspect.isclass(value):
            return [getattr(value, "__qualname__", ""), *self._code_of(value)]
        if is_sb3(value):  # the rest is about training, and changes with each load
            return [type(value), value.policy]
        if hasattr(value, "named_parameters"):
            return [type(value), {k: v for k, v in vars(value).items() if k not in _OF_TRAINING}]
        if isinstance(value, Cost):
            return [value.content(), value.function]
        if isinstance(value, Layout):  # it follows the episode, whose key holds it
            return [repr(value)]
        # What pickle would store, in which lists and dictionaries come as iterators.
        stored = value.__reduce_ex__(4)
        return [type(value), *(list(p) if isinstance(p, Iterator) else p for p in stored)]

    def _code_of(self, value: Any) -> list[Any]:
        own_globals = getattr(value, "__globals__", {})  # a decorator copies `__module__`
        module = own_globals.get("__name__") or getattr(value, "__module__", None) or "builtins"
        if not (_is_users(module) and (inspect.isclass(value) or inspect.isfunction(value))):
            return [getattr(value, "__wrapped__", None)]  # as by torch.no_grad()
        if inspect.isclass(value):
            members = {k: _function_in(member) for k, member in vars(value).items()}
            return [value.__bases__, self._note(f"{module}.{value.__qualname__}", members)]
        names, enclosed = _names(value.__code__), [c.cell_contents for c in value.__closure__ or ()]
        read = {name: own_globals[name] for name in names if name in own_globals}
        helpers = [self._note(module, read)]
        for other in (*read.values(), *enclosed):
            if inspect.ismodule(other) and _is_users(other.__name__):
                used = {name: vars(other)[name] for name in names if name in vars(other)}
                helpers.append(self._note(other.__name__, used))
        return [value.__code__, value.__defaults__, value.__kwdefaults__, enclosed, helpers]

    def _note(self, owner: str, members: dict[str, Any]) -> list[Any]:
        """Note the variables among `members`, and return the functions and classes."""
        code = [v for v in members.values() if inspect.isfunction(v) or inspect.isclass(v)]
        for name, value in members.items():
            if not (name.startswith(("__", "_abc_")) or any(value is each for each in code)):
                self._found.setdefault(f"{owner}.{name}", value)
        return code


def _function_in(member: Any) -> Any:
    """That of a property, a cached one, or a static or class method; else the member itself."""
    if isinstance(member, functools.cached_property):
        return member.func
    return member.fget if isinstance(member, property) else getattr(member, "__func__", member)


def _is_users(module: str) -> bool:
    file = getattr(sys.modules.get(module), "__file__", None) or ""
    return not (module.partition(".")[0] in _KNOWN or file.startswith(_LIBRARIES))


def _names(code: CodeType) -> list[str]:
    inner = [name for c in code.co_consts if isinstance(c, CodeType) for name in _names(c)]
    return [*code.co_names, *inner]
