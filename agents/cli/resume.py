"""Keeping a command's finished episodes, so that repeating it resumes it."""

import hashlib
import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import typer

log = logging.getLogger("v2g_gym")


@contextmanager
def resumable(checkpoint: Path | None, *command: Any) -> Iterator[Path | None]:
    """Yield the user's checkpoint, or else a cache file that is removed when the block succeeds.

    `command` is all that tells this command from another, which may be running beside it.
    """
    from baselines.executor import ClusterError

    journal = checkpoint or _cache_file(command)
    try:
        yield journal
    except KeyboardInterrupt:
        log.warning("interrupted" + ("; the same command resumes" if journal else ""))
        raise typer.Exit(130) from None
    except ClusterError as error:
        kept = f". Finished episodes are kept in {journal}, and the same command resumes"
        raise ClusterError(f"{error}{kept if journal else ''}") from None
    if journal is not None and checkpoint is None:
        journal.unlink(missing_ok=True)


def _cache_file(command: Any) -> Path | None:
    from baselines.evaluation.journal import is_checkpoint

    name = hashlib.sha256(ascii((Path.cwd(), command)).encode()).hexdigest()[:16]
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "v2g-gym")
        folder.mkdir(parents=True, exist_ok=True)
        path = folder / f"evaluate-{name}.jsonl"
        if path.exists() and not is_checkpoint(path):
            path.unlink()  # the user never named this file, so its damage is not their error
    except (OSError, RuntimeError):
        return None
    return path if os.access(folder, os.W_OK) else None
