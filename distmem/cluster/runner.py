"""Running chains of tasks, on Dask's threads or on a cluster, with a bounded number in flight."""

import sys
import threading
import time
import uuid
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from functools import cache, partial
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import dask
import psutil
from dask.local import get_sync
from dask.system import CPU_COUNT
from dask.threaded import get as get_threaded
from dask.utils import parse_bytes
from threadpoolctl import ThreadpoolController

from distmem._errors import InputError
from distmem.cluster.progress import Job, ask_scheduler

_SETTLE_SECONDS = 10
_WORKERS_SECONDS = 0.25  # for which the list of workers is trusted


class Step(NamedTuple):
    """`function(previous result, held)`, less the first in a chain's first step, and the second if empty."""

    name: str  # as the dashboard shows it
    function: Callable[..., Any]
    held: Sequence[Any] = ()  # from `Runner.hold`
    worker: str | None = None  # preferred, not required


Chain = Sequence[Step]
Watcher = Callable[[Any], None]


class Worker(NamedTuple):
    address: str
    threads: int
    memory: int


_blas_lock = threading.Lock()
_blas_users: list[Any] = []


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Dask owns the parallelism. The limit is the whole process's, so the last user restores it."""
    with _blas_lock:
        _blas_users.append(_blas_users[0] if _blas_users else _blas().limit(limits=1))
    try:
        yield
    finally:
        with _blas_lock:
            limiter = _blas_users.pop()
            if not _blas_users:
                limiter.restore_original_limits()


class Call:
    """A task's function. Dask does not look inside it for keys."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function

    def __call__(self, *args: Any) -> Any:
        with one_blas_thread():
            return self.function(*args)


def local_memory() -> int:
    """This process's limit, in the sense of a worker's: plans use 70% of it at most."""
    if setting := dask.config.get("distmem.memory", None):
        return int(parse_bytes(setting))
    memory = 1.3 * psutil.virtual_memory().available + min(psutil.Process().memory_info().rss, 512 << 20)
    for path in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            memory = min(memory, int(Path(path).read_text()))
    return int(memory)


class Threads:
    """Dask's threaded scheduler, in this process."""

    client = None
    grain = 0.005  # seconds of work that make a task worth its overhead
    memory_setting = "it (--memory-limit or DASK_DISTMEM__MEMORY; by default, the memory that is free)"

    def __init__(self) -> None:
        self._memory = local_memory()

    @property
    def n_threads(self) -> int:
        return int(dask.config.get("num_workers", None) or CPU_COUNT)

    def workers(self, wait: bool = True) -> list[Worker]:
        return [Worker("", self.n_threads, self._memory)]

    def hold(self, name: str, functions: Sequence[Callable[[], Any]], worker: str) -> list[Any]:
        return list(self.run([Step(name, function)] for function in functions))

    def compute(self, tasks: list[Any], watch: Watcher) -> list[Any]:
        """The results of Dask's delayed tasks. `watch` sees them sooner, as they come."""
        callbacks = _watching([task.key for task in tasks], watch)
        with ThreadPoolExecutor(self.n_threads) as pool:
            return list(dask.compute(*tasks, scheduler=get_threaded, pool=pool, callbacks=callbacks))

    def run(self, chains: Iterable[Chain], watch: Watcher | None = None) -> Iterator[Any]:
        """Each chain's last result, in order. `watch` sees them sooner, as they come."""
        chains, n_threads = iter(chains), self.n_threads
        while wave := list(islice(chains, 8 * n_threads)):
            graph: dict[Any, Any] = {}
            keys, token = [], uuid.uuid4().hex
            for number, chain in enumerate(wave):
                previous: list[Any] = []
                for place, step in enumerate(chain):
                    function = partial(_with_held, step.function, step.held) if step.held else step.function
                    graph[key := (f"{step.name}-{token}", number, place)] = (Call(function), *previous)
                    previous = [key]
                keys += previous
            if len(wave) == 1 or n_threads == 1:
                results = get_sync(graph, keys, callbacks=_watching(keys, watch))
            else:
                # A pool of its own, so that no task outlives a failure.
                with one_blas_thread(), ThreadPoolExecutor(n_threads) as pool:
                    results = get_threaded(graph, keys, pool=pool, callbacks=_watching(keys, watch))
            del graph, wave
            yield from results


def _watching(keys: list[Any], watch: Watcher | None) -> list[Any]:
    """Callbacks for one graph alone. Without any, Dask would borrow the process's, which are someone else's."""
    wanted = frozenset(keys)

    def finished(key: Any, result: Any, *_: Any) -> None:
        if watch is not None and key in wanted:
            watch(result)

    return [(None, None, None, finished, None)]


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


def _current_worker() -> Any:
    """The worker whose task this thread is running, or None."""
    if "distributed" in sys.modules:
        with suppress(ValueError):
            return sys.modules["distributed"].get_worker()
    return None


@contextmanager
def _stepping_aside() -> Iterator[None]:
    """Within a task, give up its thread's place in the worker, so that the tasks that it waits for can run."""
    from distributed import rejoin, secede

    try:
        secede()
    except KeyError:  # it has no place any more
        yield
        return
    try:
        yield
    finally:
        rejoin()


def _waiting() -> AbstractContextManager[None]:
    return nullcontext() if _current_worker() is None else _stepping_aside()


def _with_held(function: Callable[..., Any], held: Sequence[Any], *previous: Any) -> Any:
    return function(*previous, held)


class Cluster:
    """A `distributed` cluster. Everything is an ordinary task, so Dask redoes what a lost worker held."""

    grain = 0.15
    memory_setting = "the workers' --memory-limit"

    def __init__(self, client: Any) -> None:
        self.client = client
        self._workers: list[Worker] = []
        self._asked = 0.0

    @property
    def n_threads(self) -> int:
        return sum(worker.threads for worker in self.workers())

    def workers(self, wait: bool = True) -> list[Worker]:
        while not self._workers or time.monotonic() - self._asked > _WORKERS_SECONDS:
            found = ask_scheduler(self.client, "identity", n_workers=-1)["workers"]
            self._workers = [
                Worker(address, info["nthreads"], info["memory_limit"] or local_memory())
                for address, info in sorted(found.items())
            ]
            self._asked = time.monotonic()
            if self._workers or not wait:
                break
            # A task, since that is what makes an adaptive cluster grow.
            self._wait(self.client.submit(int, key=f"wait-for-workers-{uuid.uuid4().hex}"))
        return self._workers

    def _wait(self, future: Any) -> None:
        with Job("wait for a worker to join", None, "workers", self.client) as job:
            while True:
                with suppress(TimeoutError):
                    future.result(timeout=1)
                    return job.advance(1)
                job.advance(0)

    def _settle(self, futures: Iterable[Any]) -> None:
        """Give running tasks a moment to end: they cannot be stopped, and the caller may clear their folder."""
        deadline = time.monotonic() + _SETTLE_SECONDS
        while not all(future.done() for future in futures) and time.monotonic() < deadline:
            time.sleep(0.02)

    def _submit(self, step: Step, key: Any, previous: list[Any], priority: int = 0) -> Any:
        from distmem.cluster import rescue

        rescue.install(self.client)
        held = [list(step.held)] if step.held else []
        place = {"workers": [step.worker], "allow_other_workers": True} if step.worker else {}
        return self.client.submit(Call(step.function), *previous, *held, key=key, priority=priority, **place)

    def hold(self, name: str, functions: Sequence[Callable[[], Any]], worker: str) -> list[Any]:
        name = f"{name}-{uuid.uuid4().hex}"
        return [self._submit(Step(name, f, worker=worker), (name, k), []) for k, f in enumerate(functions)]

    def compute(self, tasks: list[Any], watch: Watcher) -> list[Any]:
        futures, results = self.client.compute(tasks), []
        try:
            with _waiting():
                for future in futures:
                    results.append(future.result())
                    watch(results[-1])
            return results
        finally:
            self.client.cancel(futures)

    def run(self, chains: Iterable[Chain], watch: Watcher | None = None) -> Iterator[Any]:
        """Each chain's last result, in order."""
        with _waiting():
            yield from self._run(chains, watch)

    def _run(self, chains: Iterable[Chain], watch: Watcher | None) -> Iterator[Any]:
        token, flying = uuid.uuid4().hex, deque[Any]()

        def land() -> Any:
            result = flying.popleft().result()
            if watch is not None:
                watch(result)
            return result

        try:
            for number, chain in enumerate(chains):
                previous: list[Any] = []
                for place, step in enumerate(chain):
                    # Older chains first, so that few blocks are in memory at once.
                    previous = [self._submit(step, (f"{step.name}-{token}", number, place), previous, -number)]
                flying.append(previous.pop())
                while flying and (len(flying) >= 4 * self.n_threads or flying[0].done()):
                    yield land()
            while flying:
                yield land()
        except (Exception, GeneratorExit):
            self._settle(flying)
            raise
        finally:
            for future in flying:
                future.release()


Runner = Threads | Cluster


def check_client(client: Any) -> None:
    if client is not None and not (hasattr(client, "submit") and hasattr(client, "scheduler")):
        raise InputError(f"client is {client!r}: give a distributed.Client, or None")


def find_host(client: Any) -> Any:
    """Where work runs: on `client`; else in this task, for which this gives its worker; else on the current client."""
    check_client(client)
    if client is None and (worker := _current_worker()) is not None:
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
