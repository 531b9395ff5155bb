"""Choosing where a call's tasks run."""

import sys
from contextlib import suppress
from typing import Any

from distmem._errors import InputError
from distmem.cluster.on_threads import Threads
from distmem.cluster.on_workers import Cluster, current_worker
from distmem.cluster.steps import Watcher, Worker


class WithinTask(Threads):
    """The runner that uses only the thread of a user's own task on a worker.

    The user has shared out the work already, and tasks that wait for other tasks can fill every thread for good.
    """

    memory_setting = Cluster.memory_setting

    def __init__(self, worker: Any) -> None:
        super().__init__()
        memory = worker.memory_manager.memory_limit or self._memory
        self._worker = Worker(address="", threads=worker.state.nthreads, memory=memory)

    @property
    def n_threads(self) -> int:
        return 1

    def workers(self, wait: bool = True) -> list[Worker]:
        return [self._worker]

    def compute(self, tasks: list[Any], watch: Watcher) -> list[Any]:
        from distributed import get_client

        return Cluster(get_client()).compute(tasks, watch)  # the arrays may be held by the cluster


Runner = Threads | Cluster
HERE = "this process"  # given as a client, it keeps the work off any cluster


def check_client(client: Any) -> None:
    """Raise `InputError` unless this is a Dask client, None or `HERE`."""
    if client is not None and client is not HERE and not (hasattr(client, "submit") and hasattr(client, "scheduler")):
        raise InputError(f"client is {client!r}: give a distributed.Client, or None")


def _current_client() -> Any:
    """Return Dask's current client, or None. There can be none unless `distributed` has been imported."""
    if "distributed" in sys.modules:
        with suppress(ValueError):
            return sys.modules["distributed"].Client.current()
    return None


def find_host(client: Any) -> Any:
    """Return where work runs: `client`; else the worker of this task; else the current client; else None."""
    if client is HERE:
        return current_worker()
    check_client(client)
    if client is None:
        worker = current_worker()
        if worker is not None:
            return worker
        client = _current_client()

    if client is not None and client.asynchronous:
        raise InputError(
            "the Dask client is asynchronous, but distmem's calls block, which would stop its event loop: "
            "call from a thread, as in `await asyncio.to_thread(index.contains, points)`, or use a synchronous client"
        )
    return client


def runner_for(client: Any) -> Runner:
    """Return the runner for the place that `find_host` chooses."""
    host = find_host(client)
    if host is None:
        return Threads()
    if hasattr(host, "submit"):
        return Cluster(host)
    return WithinTask(host)
