"""The cluster that a command runs on."""

import logging
import os
import socket
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

from distmem._errors import InputError

_LOOPBACK = "127.0.0.1"
_DASHBOARD_PORT = 8787


@dataclass(frozen=True)
class ClusterOptions:
    scheduler: str | None = None
    scheduler_file: str | None = None
    workers: int | None = None
    threads: int | None = None  # of each local worker; or of this process, with no cluster
    memory_limit: str | None = None
    tls_ca_file: str | None = None
    tls_cert: str | None = None
    tls_key: str | None = None
    report: str | None = None


def _dashboard_port() -> int:
    with socket.socket() as probe:
        try:
            probe.bind((_LOOPBACK, _DASHBOARD_PORT))
        except OSError:
            return 0
    return _DASHBOARD_PORT


def local_cluster(n_workers: int, threads: int | None = None, memory_limit: str | None = None) -> Any:
    """Worker processes on this machine. Whoever reaches a Dask port can run code, so all are on loopback."""
    from dask.system import CPU_COUNT
    from distributed import LocalCluster
    from distributed.system import MEMORY_LIMIT

    return LocalCluster(
        n_workers=n_workers,
        threads_per_worker=threads or max(1, CPU_COUNT // n_workers),
        memory_limit=memory_limit or MEMORY_LIMIT // n_workers,
        host=_LOOPBACK,
        dashboard_address=f"{_LOOPBACK}:{_dashboard_port()}",
        worker_dashboard_address=f"{_LOOPBACK}:0",
        silence_logs=logging.ERROR,
    )


def _remote(options: ClusterOptions, address: str | None) -> Any:
    import dask
    from dask.utils import parse_timedelta
    from distributed import Client, Security

    security = None
    if options.tls_ca_file or options.tls_cert or options.tls_key:
        files = {
            "tls_ca_file": options.tls_ca_file,
            "tls_client_cert": options.tls_cert,
            "tls_client_key": options.tls_key,
        }
        security = Security(require_encryption=True, **{name: path for name, path in files.items() if path})
    if options.scheduler_file:  # a scheduler that is just starting gets a moment; Dask would wait for ever
        deadline = time.monotonic() + parse_timedelta(dask.config.get("distributed.comm.timeouts.connect"))
        while not os.path.exists(options.scheduler_file):
            if time.monotonic() > deadline:
                raise InputError(
                    f"{options.scheduler_file}: no such file; start `dask scheduler --scheduler-file` first"
                )
            time.sleep(0.1)
    with dask.config.set({"scheduler-address": None}):
        return Client(address, scheduler_file=options.scheduler_file, security=security)


def _check(options: ClusterOptions, remote: bool) -> None:
    from dask.utils import parse_bytes

    if sum(map(bool, (options.scheduler, options.scheduler_file, options.workers))) > 1:
        raise InputError("--scheduler, --scheduler-file and --workers exclude each other: give one")
    if remote and (options.threads or options.memory_limit):
        raise InputError("--threads and --memory-limit apply to this machine: set a running cluster's on its workers")
    if not remote and (options.tls_ca_file or options.tls_cert or options.tls_key):
        raise InputError("the TLS options apply to a running cluster: add --scheduler or --scheduler-file")
    if options.report and not (remote or options.workers):
        raise InputError("--report needs a cluster: add --workers N or --scheduler ADDRESS")
    if options.report and not os.path.isdir(os.path.dirname(options.report) or "."):
        raise InputError(f"--report {options.report}: its folder does not exist")
    try:
        parse_bytes(options.memory_limit or "0")
    except ValueError:
        raise InputError(f"--memory-limit is {options.memory_limit!r}: give a size such as 4GB") from None


@contextmanager
def connect(options: ClusterOptions) -> Iterator[Any]:
    """A client, or None for threads in this process."""
    import dask

    chosen = options.scheduler_file or options.workers
    address = options.scheduler or (None if chosen else dask.config.get("scheduler-address", None))
    remote = bool(address or options.scheduler_file)
    _check(options, remote)
    if not (remote or options.workers):
        settings = {"num_workers": options.threads, "distmem.memory": options.memory_limit}
        with dask.config.set({name: value for name, value in settings.items() if value}):
            yield None
        return

    from distributed import Client, performance_report

    from distmem.cluster.dashboard import install

    with ExitStack() as stack:
        if options.workers:
            cluster = stack.enter_context(local_cluster(options.workers, options.threads, options.memory_limit))
            client = stack.enter_context(Client(cluster))
        else:
            client = stack.enter_context(_remote(options, address))
        install(client)
        if options.report:
            stack.enter_context(performance_report(options.report, mode="inline"))
        yield client
