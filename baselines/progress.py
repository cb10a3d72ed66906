"""Showing that a long solve is alive. Run as a script, it is the ticking line itself."""

import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress


@contextmanager
def stopwatch(shown: bool) -> Iterator[Callable[[str], None]]:
    """Yield a function that names the current stage, shown on stderr with the time so far."""
    began = time.monotonic()
    if not shown:
        yield lambda stage: None
    elif not sys.stderr.isatty():
        yield lambda stage: print(f"{time.monotonic() - began:4.0f} s  {stage}", file=sys.stderr)
    else:
        # PIQP holds the GIL while it solves, so only another process can keep a clock ticking.
        with subprocess.Popen(
            [sys.executable, "-P", __file__], stdin=subprocess.PIPE, text=True
        ) as clock:
            yield lambda stage: print(stage, file=clock.stdin, flush=True)


def _tick() -> None:
    from tqdm import tqdm

    with tqdm(bar_format="{elapsed} {desc}", leave=False) as line:

        def listen() -> None:
            for stage in sys.stdin:
                line.set_description_str(stage.strip())

        listener = threading.Thread(target=listen, daemon=True)
        listener.start()
        while listener.is_alive():
            listener.join(1.0)
            line.refresh()


if __name__ == "__main__":
    with suppress(KeyboardInterrupt):
        _tick()
