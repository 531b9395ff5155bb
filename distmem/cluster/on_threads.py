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
from distmem.cluster.steps import Call, Chain, Step, Watcher, Worker, one_blas_thread

# Plans use only 70% of a limit, so a limit this much above the free memory lets them use about nine tenths of that.
_FREE_MEMORY_FACTOR = 1.3
# Plans allow for an idle worker's memory, so that of this process counts too. Beyond this much, it is the user's data.
_MOST_OWN_BYTES = 512 << 20
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_WAVE_CHAINS = 8  # for each thread, in one graph: with more, threads idle less, but more results are in memory


def local_memory() -> int:
    """Return this process's memory limit in bytes, in the sense of a worker's: plans use 70% of it at most."""
    import dask  # here and below: a small call needs no scheduler, and does not wait for its import
    import psutil

    setting = dask.config.get("distmem.memory", None)
    if setting:
        return int(dask.utils.parse_bytes(setting))

    in_use = min(psutil.Process().memory_info().rss, _MOST_OWN_BYTES)
    memory = _FREE_MEMORY_FACTOR * psutil.virtual_memory().available + in_use
    for path in _CGROUP_LIMITS:
        with suppress(OSError, ValueError):
            memory = min(memory, int(Path(path).read_text()))
    with suppress(ImportError, AttributeError):  # Slurm states a job's memory in this limit, which Linux ignores
        import resource

        for limit in resource.getrlimit(resource.RLIMIT_RSS):
            if limit > 0:
                memory = min(memory, limit)
    return int(memory)


class Threads:
    """The runner that uses Dask's threaded scheduler, in this process."""

    client = None
    min_task_seconds = 0.005  # of work, to make a task worth its overhead
    ample_task_seconds = 0.03  # to make that overhead slight, where there is work enough
    scheduler_seconds = 0.0  # that a task costs a separate scheduler
    # What an error tells the user to raise, when memory is short.
    memory_setting = "it (--memory-limit or DASK_DISTMEM__MEMORY; by default, the memory that is free)"

    def __init__(self, wave_chains: int = _WAVE_CHAINS) -> None:
        """`wave_chains` are taken at a time for each thread, and so are in memory together."""
        self._memory = local_memory()
        self._wave_chains = wave_chains

    @property
    def n_threads(self) -> int:
        """The number of tasks that can run at once."""
        import dask.system

        return int(dask.config.get("num_workers", None) or dask.system.CPU_COUNT)

    def workers(self, wait: bool = True) -> list[Worker]:
        """Return this process as the only worker."""
        return [Worker(address="", threads=self.n_threads, memory=self._memory)]

    def hold(self, name: str, functions: Sequence[Callable[[], Any]], worker: str) -> list[Any]:
        """Call each function, and return handles for `Step.held`. Here they are the results themselves."""
        with Stage("load the shards"):
            return list(self.run([Step(name, function)] for function in functions))

    def compute(self, tasks: list[Any], watch: Watcher) -> list[Any]:
        """Return the results of Dask's delayed tasks. `watch` sees them sooner, as they come."""
        import dask.threaded

        def schedule() -> list[Any]:
            callbacks = _watching([task.key for task in tasks], watch)
            with task_threads(self.n_threads) as (pool, _):
                return list(dask.compute(*tasks, scheduler=dask.threaded.get, pool=pool, callbacks=callbacks))

        return list(interruptibly(schedule))

    def run(self, chains: Iterable[Chain], watch: Watcher | None = None) -> Iterator[Any]:
        """Yield each chain's last result, in order. `watch` sees them sooner, as they come."""
        chains = iter(chains)
        n_threads = self.n_threads
        while True:
            wave = list(islice(chains, self._wave_chains * n_threads))
            if not wave:
                return
            results = interruptibly(_run_wave, wave, n_threads, watch)
            del wave  # its inputs can be large, and need not wait while the caller takes the results
            yield from results


class Inline(Threads):
    """The runner that uses the calling thread alone, for steps so short that any scheduler would take longer."""

    @property
    def n_threads(self) -> int:
        return 1

    def run(self, chains: Iterable[Chain], watch: Watcher | None = None) -> Iterator[Any]:
        for chain in chains:
            previous: list[Any] = []
            for step in chain:
                function = step.bound()
                previous = [function(*previous)]
            if watch is not None:
                watch(previous[0])
            yield previous[0]


def _run_wave(chains: list[Chain], n_threads: int, watch: Watcher | None) -> Any:
    """Run some chains as one Dask graph, and return their last results."""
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
    """Return the chains as a Dask graph, and the keys of their last steps. `run` calls each step's function."""
    graph: dict[Any, Any] = {}
    keys = []
    token = uuid.uuid4().hex
    for number, chain in enumerate(chains):
        previous: list[Any] = []
        for place, step in enumerate(chain):
            key = (f"{step.name}-{token}", number, place)
            graph[key] = (Call(partial(run, step.bound())), *previous)
            previous = [key]
        keys += previous
    return graph, keys


def _watching(keys: list[Any], watch: Watcher | None) -> list[Any]:
    """Return callbacks for one graph, which pass the results of these keys to `watch`, and heed a stop signal.

    Without any, Dask would borrow the process's callbacks, which are someone else's.
    """
    wanted = frozenset(keys)

    def finished(key: Any, result: Any, *_: Any) -> None:
        if watch is not None and key in wanted:
            watch(result)
        check_stop()

    return [(None, None, None, finished, None)]  # Dask's order: start, start_state, pretask, posttask, finish
