"""Threads for large batches.

The kernel releases the GIL, so plain threads do. Numba's own thread pools would abort or hang
in a forked child, as `SubprocVecEnv` and `AsyncVectorEnv` make them.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache

from v2g_gym.errors import check_integer

MAX_THREADS = 256
_CHARGERS_PER_THREAD = 6_000  # with less work, waking a thread costs more than it saves
_CHARGERS_WHILE_WAKING = 2_000


def thread_count(asked: int | None, envs: int, chargers: int) -> int:
    if asked is not None:
        return min(envs, check_integer(asked, "threads", 1, MAX_THREADS))
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(1, min(cores or 1, 8, envs, envs * chargers // _CHARGERS_PER_THREAD))


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool for each process id: threads do not survive a fork."""
    return ThreadPoolExecutor(MAX_THREADS, thread_name_prefix="v2g")


def head_start(envs: int, chargers: int) -> int:
    """The environments that this thread steps while the others wake up."""
    return min(_CHARGERS_WHILE_WAKING // chargers, envs // 4)


def run_in_parts(
    work: Callable[[int, int, int], None], items: int, parts: int, lead: int = 0
) -> None:
    """Call `work(part, first, end)` on ranges of `items`; this thread's has `lead` more."""
    if parts == 1:
        return work(0, 0, items)
    edges = [0, *(lead + (items - lead) * part // parts for part in range(1, parts + 1))]
    pool = _pool(os.getpid())
    others = [pool.submit(work, part, edges[part], edges[part + 1]) for part in range(1, parts)]
    try:
        work(0, 0, edges[1])
    finally:
        for other in others:
            other.result()
    return None
