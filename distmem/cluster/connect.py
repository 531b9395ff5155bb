"""Starting or joining the cluster that a command runs on."""

import json
import logging
import signal
import socket
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

from distmem._errors import InputError
from distmem._progress import Stage
from distmem.cluster.report import check_report_path, reporting

_LOOPBACK = "127.0.0.1"
_DASHBOARD_PORT = 8787  # Dask's usual one
_POLL_SECONDS = 0.1  # between looks for a scheduler's file


@dataclass(frozen=True)
class ClusterOptions:
    """The command line's options that say where a job runs."""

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
    """Return the dashboard's usual port if it is free, and else 0, for any free port."""
    with socket.socket() as probe:
        try:
            probe.bind((_LOOPBACK, _DASHBOARD_PORT))
        except OSError:
            return 0
    return _DASHBOARD_PORT


def local_cluster(n_workers: int, threads: int | None = None, memory_limit: str | None = None) -> Any:
    """Start worker processes on this machine. Whoever reaches a Dask port can run code, so all are on loopback."""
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


@contextmanager
def _children_deaf_to_ctrl_c() -> Iterator[None]:
    """Ctrl-C reaches every process of a terminal, but the command should close its workers in good order.

    Threads and processes that start in here inherit a blocked SIGINT, and so do workers that those restart.
    """
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    from multiprocessing import resource_tracker

    resource_tracker.ensure_running()  # starting it unblocks the signal
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _without_traceback(record: logging.LogRecord) -> bool:
    return not record.exc_info


def _hide_lost_heartbeats() -> None:
    """Keep a local worker from logging a traceback if it is closed during a heartbeat, which is no failure."""
    logging.getLogger("distributed.worker").addFilter(lambda record: not str(record.msg).endswith("heartbeat."))


def _address_in(path: str) -> str:
    """Return the address in a scheduler's file.

    A scheduler that is just starting gets a moment to write it; Dask would wait for ever.
    """
    import dask
    from dask.utils import parse_timedelta

    deadline = time.monotonic() + parse_timedelta(dask.config.get("distributed.comm.timeouts.connect"))
    while True:
        try:
            with open(path, "rb") as file:
                return str(json.load(file)["address"])
        except FileNotFoundError:
            problem = "no such file"
        except (ValueError, KeyError, TypeError, IsADirectoryError):
            problem = "not a scheduler file"
        if time.monotonic() > deadline:
            raise InputError(f"{path}: {problem}; start `dask scheduler --scheduler-file {path}` first")
        time.sleep(_POLL_SECONDS)


def _remote_client(options: ClusterOptions, address: str) -> Any:
    """Return a client of the running cluster at this address, over TLS if the options or Dask's settings say so."""
    from distributed import Client, Security

    files = {"tls_ca_file": options.tls_ca_file, "tls_client_cert": options.tls_cert, "tls_client_key": options.tls_key}
    given: dict[str, Any] = {name: path for name, path in files.items() if path}
    security: Any = Security(require_encryption=True, **given) if given else Security()
    if address.startswith("tls://") and not (security.tls_ca_file and security.tls_client_cert):
        raise InputError(f"{address} uses TLS: give --tls-ca-file, --tls-cert and --tls-key, or Dask's TLS settings")
    if given and "://" not in address:
        address = f"tls://{address}"
    if given and not address.startswith(("tls://", "wss://")):
        raise InputError(f"{address} does not use TLS: give a tls:// address, or leave out the TLS options")
    try:
        return Client(address, security=security)
    except ValueError as error:
        raise InputError(f"the scheduler's address is {address!r} ({error}): give one like tcp://host:8786") from None
    except OSError as error:
        raise OSError(f"cannot connect to the scheduler at {address}: {error.__cause__ or error}") from None


def _check_options(options: ClusterOptions, remote: bool) -> None:
    """Refuse options that contradict each other or can have no effect. `remote` says that a cluster is joined."""
    from dask.utils import parse_bytes

    clusters = [option for option in (options.scheduler, options.scheduler_file, options.workers) if option]
    if len(clusters) > 1:
        raise InputError("--scheduler, --scheduler-file and --workers exclude each other: give one")
    if remote and (options.threads or options.memory_limit):
        raise InputError("--threads and --memory-limit apply to this machine: set a running cluster's on its workers")
    if not remote and (options.tls_ca_file or options.tls_cert or options.tls_key):
        raise InputError("the TLS options apply to a running cluster: add --scheduler or --scheduler-file")
    if options.report and not (remote or options.workers):
        raise InputError("--report needs a cluster: add --workers N or --scheduler ADDRESS")
    if options.report:
        check_report_path(options.report)
    try:
        parse_bytes(options.memory_limit or "0")
    except ValueError:
        raise InputError(f"--memory-limit is {options.memory_limit!r}: give a size such as 4GB") from None


def _scheduler_address(options: ClusterOptions) -> str | None:
    """Return the address that was given, or else the one in Dask's settings unless another cluster was asked for."""
    import dask

    if options.scheduler:
        return options.scheduler
    if options.scheduler_file or options.workers:
        return None
    return dask.config.get("scheduler-address", None)


@contextmanager
def _client(options: ClusterOptions, address: str | None) -> Iterator[Any]:
    """Yield a client of a new local cluster or of a running one, with the dashboard's page and any report set up."""
    from distributed import Client

    from distmem.cluster.dashboard import install

    with ExitStack() as stack:
        # A client that has lost its scheduler logs its own undoing, after the failure that matters.
        logger = logging.getLogger("distributed.client")
        logger.addFilter(_without_traceback)
        stack.callback(logger.removeFilter, _without_traceback)

        if options.workers:
            with Stage("start the workers"), _children_deaf_to_ctrl_c():
                cluster = stack.enter_context(local_cluster(options.workers, options.threads, options.memory_limit))
            client = stack.enter_context(Client(cluster))
            client.run(_hide_lost_heartbeats)
        else:
            with Stage("connect to the scheduler"):
                address = address or _address_in(str(options.scheduler_file))
                client = stack.enter_context(_remote_client(options, address))

        install(client)
        if options.report:
            stack.enter_context(reporting(client, options.report))
        yield client


@contextmanager
def connect(**given: Any) -> Iterator[Any]:
    """A context that gives a Dask client as the command line would make it, or None for threads in this process.

    It takes the command line's options, with `_` for `-`: `workers`, `threads` and `memory_limit` for this machine;
    `scheduler` or `scheduler_file` for a running cluster, with `tls_ca_file`, `tls_cert` and `tls_key`; and `report`.
    A local cluster listens on loopback only.
    """
    import dask

    options = ClusterOptions(**given)
    address = _scheduler_address(options)
    remote = bool(address or options.scheduler_file)
    _check_options(options, remote)

    if remote or options.workers:
        with _client(options, address) as client:
            yield client
    else:
        settings = {"num_workers": options.threads, "distmem.memory": options.memory_limit}
        with dask.config.set({name: value for name, value in settings.items() if value}):
            yield None
