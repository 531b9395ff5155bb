"""Choosing where a call's tasks run."""

import sys
from contextlib import suppress
from typing import Any

from distmem._errors import InputError
from distmem.cluster.on_threads import Threads, local_memory
from distmem.cluster.on_workers import Cluster, current_worker
from distmem.cluster.steps import Watcher, Worker


class WithinTask(Threads):
    """The thread of a user's own task on a worker.

    The user has shared out the work already, and tasks that wait for other tasks can fill every thread for good.
    """

    memory_setting = "the workers' --memory-limit"

    def __init__(self, worker: Any) -> None:
        self._worker = Worker("", worker.state.nthreads, worker.memory_manager.memory_limit or local_memory())

    @property
    def n_threads(self) -> int:
        return 1

    def workers(self, wait: bool = True) -> list[Worker]:
        return [self._worker]

    def compute(self, tasks: list[Any], watch: Watcher) -> list[Any]:
        from distributed import get_client

        return Cluster(get_client()).compute(tasks, watch)  # the arrays may be held by the cluster


Runner = Threads | Cluster


def check_client(client: Any) -> None:
    if client is not None and not (hasattr(client, "submit") and hasattr(client, "scheduler")):
        raise InputError(f"client is {client!r}: give a distributed.Client, or None")


HERE = "this process"  # given as a client, it keeps the work off any cluster


def find_host(client: Any) -> Any:
    """Where work runs: on `client`; else in this task, for which this gives its worker; else on the current client."""
    if client is HERE:
        return current_worker()
    check_client(client)
    if client is None and (worker := current_worker()) is not None:
        return worker
    if client is None and "distributed" in sys.modules:
        with suppress(ValueError):
            client = sys.modules["distributed"].Client.current()
    if client is not None and client.asynchronous:
        raise InputError(
            "the Dask client is asynchronous, but distmem's calls block, which would stop its event loop: "
            "call from a thread, as in `await asyncio.to_thread(index.contains, points)`, or use a synchronous client"
        )
    return client


def runner_for(client: Any) -> Runner:
    host = find_host(client)
    return Threads() if host is None else Cluster(host) if hasattr(host, "submit") else WithinTask(host)
