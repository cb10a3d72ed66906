"""Processes, and a real Dask scheduler with two workers on loopback."""

import dataclasses
import os
import signal
import subprocess
import sys
import threading
import time
from contextlib import ExitStack, suppress

import numpy as np
import psutil
import pytest
from distributed import Client, LocalCluster

from agents import Recipe, load_policy, train
from agents.cli import main
from baselines import evaluate
from baselines.executor import run_tasks
from tests.invented_site import write_site
from v2g_gym import InputError
from v2g_gym.sites import load_site

RECIPE = Recipe(chargers=(4,), steps=2000, env_keywords={"slot_minutes": 180})


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """The workers start in an empty folder, and no nanny restarts them."""
    with ExitStack() as stack:
        local = LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0")
        address, workers = stack.enter_context(local).scheduler_address, []
        for _ in range(2):
            command = [sys.executable, "-m", "distributed.cli.dask_worker", address, "--no-nanny"]
            command += ["--nthreads=1", "--host=127.0.0.1", "--dashboard-address=127.0.0.1:0"]
            folder = tmp_path_factory.mktemp("worker")
            workers.append(
                stack.enter_context(
                    subprocess.Popen(command, cwd=folder, stderr=subprocess.DEVNULL)
                )
            )
            stack.callback(workers[-1].kill)
        with Client(address, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=120)
        yield address, workers


def figures(evaluation):
    return [{k: v for k, v in row.items() if k != "decision_ms"} for row in evaluation.results]


def weights(results):
    return [result.model.with_name("weights.safetensors").read_bytes() for result in results]


def test_training_is_the_same_anywhere(tmp_path, cluster):
    places = {"here": {}, "jobs": {"jobs": 2}, "cluster": {"scheduler": cluster[0]}}
    runs = [
        train(RECIPE, tmp_path / name, seeds=[1, 2], progress=False, **how)
        for name, how in places.items()
    ]
    assert weights(runs[0]) == weights(runs[1]) == weights(runs[2])
    assert len(set(weights(runs[0]))) == 2
    longer = dataclasses.replace(RECIPE, steps=2500)
    resumed = train(
        longer, tmp_path / "cluster", seeds=[1, 2], scheduler=cluster[0], progress=False
    )
    assert weights(resumed) == weights(
        train(longer, tmp_path / "here", seeds=[1, 2], progress=False)
    )


def test_evaluation_is_the_same_anywhere_even_if_a_worker_dies(tmp_path, cluster):
    address, workers = cluster
    site = load_site(write_site(tmp_path))
    for path in tmp_path.iterdir():
        path.unlink()  # so no worker can read them
    doomed = workers[0].pid

    def fatal(observation):
        calls = int(os.environ.get("CALLS", 0)) + 1
        if os.getpid() == doomed:
            os.environ["CALLS"] = str(calls)
            if calls == 12:  # in its second episode
                os.kill(doomed, signal.SIGKILL)
        return np.full(4, 0.3)

    policies = {"agent": load_policy("agent"), "mine": fatal, "random": "random", "mpc": "mpc"}
    where = {"site": site, "slot_minutes": 180, "episodes": 24, "progress": False}
    serial = figures(evaluate(policies, **where))
    assert figures(evaluate(policies, jobs=2, **where)) == serial
    assert figures(evaluate(policies, scheduler=address, **where)) == serial
    assert workers[0].wait(10) == -signal.SIGKILL and workers[1].poll() is None


def test_a_cluster_without_workers_says_so_and_its_loss_is_one_message(tmp_path, caplog, capsys):
    local = LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0")

    def close_once_it_waits():
        deadline = time.monotonic() + 120
        while "waiting for a Dask worker" not in caplog.text and time.monotonic() < deadline:
            time.sleep(0.1)
        local.close()

    threading.Thread(target=close_once_it_waits).start()
    line = f"evaluate --policy idle --episodes 1 --scheduler {local.scheduler_address} --checkpoint"
    with pytest.raises(SystemExit, match="2"):
        main([*line.split(), str(tmp_path / "kept.jsonl")])
    said = capsys.readouterr().err
    assert "waiting for a Dask worker" in caplog.text and (tmp_path / "kept.jsonl").exists()
    assert "lost its scheduler" in said and "kept.jsonl" in said and "Traceback" not in said


def test_workers_end_when_their_parent_is_killed():
    script = (
        "import os, time\n"
        "from baselines.executor import run_tasks\n"
        "wait = lambda _, task: (os.write(1, b'%d\\n' % os.getpid()), time.sleep(600))\n"
        "list(run_tasks(wait, None, [0], jobs=2))"
    )
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE) as parent:
        worker = psutil.Process(int(parent.stdout.readline()))
        parent.kill()
    deadline = time.monotonic() + 30
    with suppress(psutil.NoSuchProcess):
        while worker.status() != psutil.STATUS_ZOMBIE and time.monotonic() < deadline:
            time.sleep(0.05)
        alive = worker.status() != psutil.STATUS_ZOMBIE
        worker.kill()
        assert not alive


def test_errors_come_back_from_workers():
    with pytest.raises(InputError, match="policy 'bad', slot 0"):
        evaluate({"bad": lambda _: [0]}, 2, jobs=2, slots=2, progress=False)
    with pytest.raises(InputError, match="keep one"):
        list(run_tasks(max, 0, [1], jobs=2, scheduler="tcp://127.0.0.1:1"))
