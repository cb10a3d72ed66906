"""Running independent tasks here, in processes or on a Dask cluster, behind one interface."""

import hashlib
import logging
import multiprocessing
import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Executor, as_completed
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

import cloudpickle

from v2g_gym import InputError
from v2g_gym.errors import check_integer, require_extra

MAX_JOBS = 1024
CONNECT_SECONDS, WATCH_SECONDS = 10, 2
log = logging.getLogger("v2g_gym")
_worker = threading.local()  # a Dask worker runs tasks in several threads
_Shared = TypeVar("_Shared")
_Task = TypeVar("_Task")
_Result = TypeVar("_Result")


class ClusterError(ConnectionError):
    """A Dask cluster failed in the middle of a run."""


def run_tasks(
    function: Callable[[_Shared, _Task], _Result],
    shared: _Shared,
    tasks: Sequence[_Task],
    *,
    jobs: int = 1,
    scheduler: str | None = None,
) -> Iterator[tuple[_Task, _Result]]:
    """Yield `(task, function(shared, task))` as tasks finish.

    `shared` travels with the tasks, so workers need no common disk. Dask gives the tasks of a
    lost worker to the others.
    """
    jobs = check_integer(jobs, "jobs", 1, MAX_JOBS)
    if jobs > 1 and scheduler is not None:
        raise InputError("both jobs and a scheduler are given; keep one")
    if not tasks or (jobs == 1 and scheduler is None):
        yield from ((task, function(shared, task)) for task in tasks)
        return
    try:
        packed = cloudpickle.dumps(shared)
    except Exception as error:  # pickling runs the user's own code, which may raise anything
        raise InputError(f"a policy cannot be sent to workers ({error}); use jobs=1") from error
    key = hashlib.sha256(packed).hexdigest()
    opened = (
        _processes(min(jobs, len(tasks)), packed)
        if scheduler is None
        else _cluster(scheduler, packed)
    )
    with opened as (executor, handle):
        futures = {executor.submit(_call, function, key, handle, task): task for task in tasks}
        for future in as_completed(futures):
            yield futures[future], future.result()


@contextmanager
def one_torch_thread() -> Iterator[None]:
    """Run small networks on one thread, then restore the caller's setting.

    More threads are slower beside other jobs, and their number changes the last digits.
    """
    torch = sys.modules.get("torch")
    if torch is None or (threads := torch.get_num_threads()) == 1:
        yield
        return
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


def _call(function: Callable[[Any, Any], Any], key: str, packed: bytes, task: Any) -> Any:
    if getattr(_worker, "key", None) != key:
        _worker.shared, _worker.key = cloudpickle.loads(packed), key
    return function(_worker.shared, task)


@contextmanager
def _processes(jobs: int, packed: bytes) -> Iterator[tuple[Executor, Any]]:
    from loky import ProcessPoolExecutor  # starts fresh workers, yet needs no __main__ guard

    one_thread = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
    lifeline, held = multiprocessing.Pipe(duplex=False)
    with lifeline, held:
        executor = ProcessPoolExecutor(
            jobs, env=one_thread, initializer=_end_with_parent, initargs=(lifeline,)
        )
        try:
            yield executor, packed
        except BaseException:
            executor.shutdown(kill_workers=True)
            raise
        executor.shutdown()


def _end_with_parent(lifeline: Any) -> None:
    """However the parent dies, the system closes its end of the pipe, and this worker stops."""

    def watch() -> None:
        with suppress(EOFError, OSError):
            lifeline.recv_bytes()
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


@contextmanager
def _cluster(address: str, packed: bytes) -> Iterator[tuple[Executor, Any]]:
    require_extra("cluster", "distributed")
    from distributed import Client, KilledWorker

    try:
        client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"no Dask scheduler answers at {address!r} ({error}); start one with `dask scheduler`"
        ) from None
    ended = threading.Event()
    threading.Thread(target=_report_waiting, args=(client, address, ended), daemon=True).start()
    try:
        # As a task's result the bytes cross the network once, and outlive the worker holding them.
        yield client.get_executor(pure=False), client.submit(bytes, packed, pure=False)
    except Exception as error:
        if isinstance(error, KilledWorker):
            what = "lost several workers to one task; give them more memory"
        elif isinstance(error, CancelledError) or client.status != "running":
            what = "lost its scheduler; start it again"
        else:
            raise
        raise ClusterError(f"the Dask cluster at {address!r} {what}") from None
    finally:
        ended.set()
        disabled = logging.root.manager.disable
        logging.disable(logging.ERROR)  # Dask logs a traceback if it is closed while reconnecting
        try:
            client.close()
        finally:
            logging.disable(disabled)


def _report_waiting(client: Any, address: str, ended: threading.Event) -> None:
    """Say so whenever the cluster comes to have no worker."""
    had_workers = True
    with suppress(Exception):  # a lost scheduler is reported where the results are awaited
        while not ended.wait(WATCH_SECONDS):
            has_workers = bool(client.nthreads())
            if had_workers and not has_workers:
                log.warning("waiting for a Dask worker; start one with `dask worker %s`", address)
            had_workers = has_workers
