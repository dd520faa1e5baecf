"""What limits a run on a cluster: the work that one worker does alone, and the scheduler's cost for each task."""

import time
from collections import Counter
from pathlib import Path

import numpy as np
from dask.utils import key_split
from distributed import Client, LocalCluster, get_task_stream

import symfd_dask as sfd
from benchmarks.report import table
from symfd_dask.pipeline.executors.schedulers import ClusterScheduler

_LOCAL = {"n_workers": 2, "host": "127.0.0.1", "dashboard_address": None}


def serial_share(source: Path, output: Path) -> None:
    """Serial is every moment of the call in which fewer than two tasks run, the client's own work included."""
    with LocalCluster(threads_per_worker=1, **_LOCAL) as cluster, Client(cluster) as client:
        sfd.run(source, output, sfd.Ridges(), client=client, region=":3000,:3000")  # loads kernels and the bank
        with get_task_stream(client) as stream:
            started = time.time()
            sfd.run(source, output.with_suffix(".timed"), sfd.Ridges(), client=client)
            elapsed = time.time() - started
    seconds, counts, changes = Counter[str](), Counter[str](), []
    for task in stream.data:
        for span in (span for span in task["startstops"] if span["action"] == "compute"):
            seconds[key_split(task["key"])] += span["stop"] - span["start"]
            counts[key_split(task["key"])] += 1
            changes += [(span["start"], 1), (span["stop"], -1)]
    times, steps = np.transpose(sorted(changes))
    running, spans = np.cumsum(steps)[:-1], np.diff(times)
    work, both = seconds.total(), spans[running >= 2].sum()
    rows = [[name, counts[name], f"{spent:.2f}", f"{spent / work:.1%}"] for name, spent in seconds.most_common()]
    table("The task stream of a whole run on two workers", ["Task", "Count", "Seconds", "Share"], rows)
    alone = sum(spent for name, spent in seconds.items() if counts[name] == 1)
    shares = {
        "Tasks that are the only one of their stage": alone,
        "One task runs": spans[running == 1].sum(),
        "Fewer than two run": elapsed - both,
    }
    rows = [[what, f"{spent:.2f}", f"{spent / work:.1%}"] for what, spent in shares.items()]
    table(f"Of {work:.1f} s of work, done in {elapsed:.1f} s", ["When", "Seconds", "Share of the work"], rows)


def _nothing(job: object, index: int) -> None:
    """A task that costs only its scheduling."""


def scheduler_cost(tasks: int = 3000) -> None:
    with LocalCluster(threads_per_worker=4, **_LOCAL) as cluster, Client(cluster) as client:
        scheduler = ClusterScheduler(client, 4)
        job = scheduler.share(sfd.Ridges())
        list(scheduler.map(_nothing, range(100), str, job))
        started, busy = time.perf_counter(), time.process_time()
        list(scheduler.map(_nothing, range(tasks), str, job))
        row = [
            f"{(clock() - since) / tasks * 1e3:.1f}"
            for clock, since in ((time.perf_counter, started), (time.process_time, busy))
        ]
    table("Cost of one task on a cluster", ["Elapsed, ms", "CPU of client and scheduler together, ms"], [row])
