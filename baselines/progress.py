"""Showing that a long call is alive."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tqdm import tqdm


@contextmanager
def stopwatch(shown: bool) -> Iterator[Callable[[str], None]]:
    """Yield a function that names the current stage, shown on stderr with the time so far."""
    if not shown:
        yield lambda stage: None
        return
    done = threading.Event()
    with tqdm(bar_format="{elapsed} {desc}", leave=False) as line:

        def tick() -> None:
            while not done.wait(1.0):
                line.refresh()

        ticker = threading.Thread(target=tick, daemon=True)
        ticker.start()
        try:
            yield line.set_description_str
        finally:
            done.set()
            ticker.join()
