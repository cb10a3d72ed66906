"""A file of finished episodes, from which an interrupted evaluation resumes."""

import hashlib
import inspect
import json
import pickle
import secrets
from pathlib import Path
from typing import Any

import cloudpickle

from baselines.evaluation.study import Record, Study
from v2g_gym import InputError, __version__
from v2g_gym.files import PathLike, check_writable, write_text

_HEADER = json.dumps({"v2g_gym_evaluation_checkpoint": True, "format": 1})


class Journal:
    """JSON lines of [key, record]. A key is a digest of the episode, the env's settings and the
    policy, so a record is only ever reused for the very same run."""

    def __init__(self, path: PathLike, study: Study, identities: dict[str, Any]) -> None:
        self.path, self._study = Path(path), study
        self._policies = {name: _fingerprint(identities.get(name, name)) for name in study.policies}
        self._episodes: dict[int, str] = {}
        self._records: dict[str, Record] = {}
        check_writable(path)
        if not self.path.exists() or self.path.stat().st_size == 0:
            write_text(path, _HEADER + "\n")
        header, *lines = self.path.read_text(encoding="utf-8", errors="replace").split("\n")
        if header != _HEADER:
            raise InputError(
                f"{path} is not an evaluation checkpoint of format 1; name another file"
            )
        for line in lines:
            try:
                key, record = json.loads(line)
            except ValueError:  # cut short by the interruption; that run is done again
                continue
            self._records[key] = record

    def _key(self, name: str, episode: int) -> str:
        if episode not in self._episodes:
            study = self._study
            study.begin(episode)
            run = __version__, study.seed, episode, study.env.layout, study.env.scenario.to_dict()
            self._episodes[episode] = _digest(repr(run).encode())
        return f"{self._episodes[episode]}:{self._policies[name]}:{name}"

    def get(self, name: str, episode: int) -> Record | None:
        return self._records.get(self._key(name, episode)) if self._records else None

    def add(self, episode: int, records: dict[str, Record]) -> None:
        lines = [json.dumps([self._key(name, episode), r]) for name, r in records.items()]
        with self.path.open("a", encoding="utf-8") as file:
            file.write("".join(f"\n{line}" for line in lines))


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:20]


def _fingerprint(policy: Any) -> str:
    """Changes when the policy's weights or code do."""
    if isinstance(policy, str) or hasattr(policy, "fingerprint"):
        return getattr(policy, "fingerprint", policy)
    network = getattr(policy, "policy", policy)
    if hasattr(network, "state_dict"):
        return _digest(b"".join(w.cpu().numpy().tobytes() for w in network.state_dict().values()))
    try:
        source = inspect.getsource(policy if inspect.isroutine(policy) else type(policy))
    except (OSError, TypeError):  # typed at a prompt: then it is pickled with its code
        source = ""
    try:
        return _digest(source.encode() + cloudpickle.dumps(policy))
    except (TypeError, pickle.PicklingError):  # nothing to know it by, so it always runs again
        return secrets.token_hex()
