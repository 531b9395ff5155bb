"""Running chains of tasks on Dask's threads, in this process."""

import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import islice
from operator import call
from pathlib import Path
from typing import Any

from distmem._progress import Stage
from distmem._stopping import check_stop, interruptibly, task_threads
from distmem.cluster.steps import Call, Chain, Step, Watcher, Worker, one_blas_thread, with_held


def local_memory() -> int:
    """This process's limit, in the sense of a worker's: plans use 70% of it at most."""
    import dask  # here and below: a small call needs no scheduler, and does not wait for its import
    import psutil

    if setting := dask.config.get("distmem.memory", None):
        return int(dask.utils.parse_bytes(setting))
    memory = 1.3 * psutil.virtual_memory().available + min(psutil.Process().memory_info().rss, 512 << 20)
    for path in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            memory = min(memory, int(Path(path).read_text()))
    with suppress(ImportError, AttributeError):  # Slurm states a job's memory in this limit, which Linux ignores
        import resource

        memory = min([memory, *(limit for limit in resource.getrlimit(resource.RLIMIT_RSS) if limit > 0)])
    return int(memory)


class Threads:
    """Dask's threaded scheduler, in this process."""

    client = None
    min_task_seconds = 0.005  # of work, to make a task worth its overhead
    ample_task_seconds = 0.03  # to make that overhead slight, where there is work enough
    scheduler_seconds = 0.0
    memory_setting = "it (--memory-limit or DASK_DISTMEM__MEMORY; by default, the memory that is free)"

    def __init__(self) -> None:
        self._memory = local_memory()

    @property
    def n_threads(self) -> int:
        import dask.system

        return int(dask.config.get("num_workers", None) or dask.system.CPU_COUNT)

    def workers(self, wait: bool = True) -> list[Worker]:
        return [Worker("", self.n_threads, self._memory)]

    def hold(self, name: str, functions: Sequence[Callable[[], Any]], worker: str) -> list[Any]:
        with Stage("load the shards"):
            return list(self.run([Step(name, function)] for function in functions))

    def compute(self, tasks: list[Any], watch: Watcher) -> list[Any]:
        """The results of Dask's delayed tasks. `watch` sees them sooner, as they come."""
        import dask.threaded

        def schedule() -> list[Any]:
            callbacks = _watching([task.key for task in tasks], watch)
            with task_threads(self.n_threads) as (pool, _):
                return list(dask.compute(*tasks, scheduler=dask.threaded.get, pool=pool, callbacks=callbacks))

        return list(interruptibly(schedule))

    def run(self, chains: Iterable[Chain], watch: Watcher | None = None) -> Iterator[Any]:
        """Each chain's last result, in order. `watch` sees them sooner, as they come."""
        chains = iter(chains)
        n_threads = self.n_threads
        while wave := list(islice(chains, 8 * n_threads)):
            results = interruptibly(_run_wave, wave, n_threads, watch)
            del wave
            yield from results


class Inline(Threads):
    """The calling thread alone, for steps so short that any scheduler would take longer."""

    @property
    def n_threads(self) -> int:
        return 1

    def run(self, chains: Iterable[Chain], watch: Watcher | None = None) -> Iterator[Any]:
        for chain in chains:
            previous: list[Any] = []
            for step in chain:
                previous = [with_held(step.function, step.held, *previous) if step.held else step.function(*previous)]
            if watch is not None:
                watch(previous[0])
            yield previous[0]


def _run_wave(chains: list[Chain], n_threads: int, watch: Watcher | None) -> Any:
    import dask.local
    import dask.threaded

    with one_blas_thread:
        if len(chains) == 1 or n_threads == 1:
            graph, keys = _graph(chains, call)
            return dask.local.get_sync(graph, keys, callbacks=_watching(keys, watch))
        with task_threads(n_threads) as (pool, stop):
            graph, keys = _graph(chains, stop.run)
            return dask.threaded.get(graph, keys, pool=pool, callbacks=_watching(keys, watch))


def _graph(chains: list[Chain], run: Callable[..., Any]) -> tuple[dict[Any, Any], list[Any]]:
    """And the keys of the chains' last steps. `run` calls each function."""
    graph: dict[Any, Any] = {}
    keys = []
    token = uuid.uuid4().hex
    for number, chain in enumerate(chains):
        previous: list[Any] = []
        for place, step in enumerate(chain):
            function = partial(with_held, step.function, step.held) if step.held else step.function
            graph[key := (f"{step.name}-{token}", number, place)] = (Call(partial(run, function)), *previous)
            previous = [key]
        keys += previous
    return graph, keys


def _watching(keys: list[Any], watch: Watcher | None) -> list[Any]:
    """Callbacks for one graph alone. Without any, Dask would borrow the process's, which are someone else's."""
    wanted = frozenset(keys)

    def finished(key: Any, result: Any, *_: Any) -> None:
        if watch is not None and key in wanted:
            watch(result)
        check_stop()

    return [(None, None, None, finished, None)]
