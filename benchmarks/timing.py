"""What the benchmarks of speed and memory share."""

import resource
import statistics
import time
from collections.abc import Callable
from pathlib import Path

ROUNDS = 9
Row = tuple[str, str, str, bool | None]  # case, measured, target, whether it is met


def timed(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def in_turns(cases: dict[str, Callable[[], float]], rounds: int = ROUNDS) -> dict[str, float]:
    """Medians over interleaved rounds, so that a busy spell hits all cases alike."""
    results = [{name: case() for name, case in cases.items()} for _ in range(rounds)]
    return {name: statistics.median(result[name] for result in results) for name in cases}


def peak_gb() -> float:
    status = Path("/proc/self/status")  # on Linux, ru_maxrss can be the parent's
    if status.exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9
