"""A file of finished episodes, from which an interrupted evaluation resumes."""

import json
import logging
import math
from collections.abc import Iterable
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from baselines.evaluation.identity import Fingerprint, digest
from baselines.evaluation.study import OPTIMAL, Record, Study
from v2g_gym import InputError, __version__
from v2g_gym.engine.simulate import simulate
from v2g_gym.files import PathLike, check_writable, is_stream
from v2g_gym.sites.source import content_digest

log = logging.getLogger("v2g_gym")
_HEADER = json.dumps({"v2g_gym_evaluation_checkpoint": True, "format": 1})
_OUTCOMES = (
    *("requested_kwh", "shortfall_kwh", "peak_load_kw", "energy_bill", "discharged_kwh"),
    "equivalent_full_cycles",
)


class Journal:
    """JSON lines of [key, entry], of which the last for a key counts; a null entry withdraws.

    A key is a digest of the version, the site, the episode, the policy and how it plays. No digest
    sees all that a policy depends on, so `finished` also plays one stored episode again.
    """

    def __init__(self, path: PathLike, study: Study) -> None:
        self.path, self._study = Path(path), study
        self._prints = {name: _fingerprint(study, name) for name in study.names}
        self._steady: dict[str, dict[str, str | None]] = {}
        self._episodes: dict[int, str] = {}
        # The bound, some policies and some views depend on the site's other episodes too.
        layout = [getattr(study.env.layout, each.name) for each in fields(study.env.layout)]
        self._env_key = study.env.batch.source.digest, content_digest(layout)
        check_writable(path)
        if is_stream(path):
            raise InputError(f"{path} is a pipe or device; a checkpoint needs a file of its own")
        self._append([])
        if not is_checkpoint(self.path):
            raise InputError(
                f"{path} is not an evaluation checkpoint of format 1; name another file"
            )
        lines = self.path.read_text(encoding="utf-8", errors="replace").split("\n")[1:]
        self._entries = {k: e for k, e in dict(filter(None, map(_line, lines))).items() if e}
        if self._entries and all(e.get("version") != __version__ for e in self._entries.values()):
            log.warning("%s is of another version: its records stay, but are not used", path)

    def finished(self, name: str, episodes: int) -> dict[int, Record]:
        """The records of a policy that still hold, by episode."""
        own = [key for key in self._entries if key.endswith(self._ending(name))]
        stored = {n: r for n in range(episodes if own else 0) if (r := self._get(name, n))}
        if not stored or name == OPTIMAL:  # an optimum was proven
            return stored
        busiest = max(stored, key=lambda number: stored[number]["requested_kwh"])
        if _agree(stored[busiest], self._study.run(name, busiest).record):
            return stored
        log.warning("%s does not repeat a stored episode, so all its episodes run again", name)
        # Also the episodes that are not asked for now, but not those of other sites or problems.
        stale = [key for key in own if self._entries[key].get("scope") == self._episode_key(0)]
        keys = {*stale, *(self._episode_key(number) + self._ending(name) for number in stored)}
        self._append((key, None) for key in keys)
        return {}

    def add(self, name: str, records: Iterable[tuple[int, Record]]) -> None:
        if name not in self._steady:  # a variable that changes during play only counts or logs
            before, now = self._prints[name].variables, _fingerprint(self._study, name).variables
            self._steady[name] = {k: v if now.get(k) == v else None for k, v in before.items()}
        scope, variables = self._episode_key(0), self._steady[name]
        about = {"version": __version__, "scope": scope, "variables": variables}
        self._append(
            (self._episode_key(n) + self._ending(name), record | about | {"sum": _sum(record)})
            for n, record in records
        )

    def _append(self, entries: Iterable[tuple[str, Record | None]]) -> None:
        text = "".join(f"\n{json.dumps(entry)}" for entry in entries)
        with self.path.open("a", encoding="utf-8") as file:
            # The file may also be empty because another run has finished and removed it.
            file.write(text if file.tell() else f"{_HEADER}\n{text}")

    def _ending(self, name: str) -> str:
        return f":{self._prints[name].digest}:{name}"

    def _episode_key(self, number: int) -> str:
        if number not in self._episodes:
            study = self._study
            scenario = study.scenario(study.episode(number))
            run = [__version__, study.seed, number, self._env_key, scenario.to_dict()]
            if scenario.costs:  # a term may read what no digest sees, such as a file
                shape = scenario.slots, scenario.chargers
                run.append(simulate(scenario, np.random.default_rng(0).normal(2, 5, shape)).terms)
            self._episodes[number] = digest(repr(run).encode())
        return self._episodes[number]

    def _get(self, name: str, number: int) -> Record | None:
        record = dict(self._entries.get(self._episode_key(number) + self._ending(name), {}))
        stored, total, *_ = (record.pop(k, None) for k in ("variables", "sum", "version", "scope"))
        now = self._prints[name].variables
        if total != _sum(record) or not isinstance(stored, dict) or stored.keys() != now.keys():
            return None
        bound = self._study.bound
        if bound and not (bound.reliable or name == OPTIMAL or "avoidable_regret" in record):
            return None
        return record if all(stored[k] in (None, now[k]) for k in now) else None


def is_checkpoint(path: Path) -> bool:
    with path.open(encoding="utf-8", errors="replace") as file:
        return file.readline(1000).rstrip("\n") == _HEADER


def _fingerprint(study: Study, name: str) -> Fingerprint:
    source, player = study.env.batch.source, study.players.get(name)
    if player is None:
        return Fingerprint(source.shape.costs)
    policy: Any = getattr(player.given, "fingerprint", None) or player.members
    if isinstance(player.given, str):
        policy = player.given
    how = player.played["view"], player.played["guard"], player.wrap, player.statistics
    return Fingerprint(source.shape.costs, policy, how)


def _line(line: str) -> tuple[str, dict[str, Any] | None] | None:
    """None for a line that was cut short or damaged; that run is done again."""
    try:
        key, entry = json.loads(line)
    except (ValueError, TypeError, RecursionError):
        return None
    return (key, entry) if isinstance(key, str) and isinstance(entry, dict | None) else None


def _sum(record: Record) -> str:
    """A checksum, by which a damaged record is known."""
    return digest(json.dumps(record).encode())


def _agree(stored: Record, played: Record) -> bool:
    """Up to the float32 rounding by which a network's batches differ."""
    # The cost would not do: a base load can hide any change, and rho magnifies any rounding.
    pairs = [(stored[name], played[name]) for name in _OUTCOMES]
    pairs += [(stored["terms"][k], v) for k, v in played["terms"].items() if k != "shortfall"]
    return all(math.isclose(*pair, rel_tol=1e-5, abs_tol=1e-4) for pair in pairs)
