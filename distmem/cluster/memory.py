"""How much fits in a worker's memory. `docs/sizing.md` explains the figures."""

from distmem._errors import InputError
from distmem.cluster.runner import Runner
from distmem.cluster.steps import Worker
from distmem.formats.names import plural

IDLE_WORKER_BYTES = 330 << 20  # an idle worker, with NumPy, Numba and the kernels loaded
SHARD_BYTES = 320 << 20  # the largest shard that is chosen
BUILD_FACTOR = 2.2  # a shard's build, against its size in memory
BLOCK_FACTOR = 6  # a block of queries at work, against its coordinates

# A block's coordinates. Larger blocks spread a task's overhead over more queries, but leave less room for shards.
_LEAST_BLOCK = 1 << 20
_MOST_BLOCK = 64 << 20
_BLOCK_SHARE = 1 / 4  # of a thread's spare memory, for a block at work

# Shares of a worker's limit.
_KEPT_SHARE = 0.55  # the most for shards: Dask's target for the data that a worker keeps is 60%
_PLANNED_SHARE = 0.7  # what plans use, since Dask starts to spill there
_MOST_SHARE = 0.75  # a job that needs more is refused, since Dask pauses a worker at 80%


def _spare(worker: Worker) -> float:
    """Return the bytes that a plan may use on this worker."""
    return _PLANNED_SHARE * worker.memory - IDLE_WORKER_BYTES


def per_thread(workers: list[Worker]) -> float:
    """Return the bytes that a task can count on, on any thread of any worker."""
    return min(_spare(worker) / worker.threads for worker in workers)


def block_bytes(workers: list[Worker]) -> int:
    """Return the most bytes of coordinates that a block of queries may hold."""
    fitting = _BLOCK_SHARE * per_thread(workers) / BLOCK_FACTOR
    return int(min(max(fitting, _LEAST_BLOCK), _MOST_BLOCK))


def shard_capacity(workers: list[Worker]) -> float:
    """Return the bytes of shards that every worker can keep, beside a block on each of its threads."""
    working = BLOCK_FACTOR * block_bytes(workers)
    return min(min(_spare(worker) - worker.threads * working, _KEPT_SHARE * worker.memory) for worker in workers)


def require(runner: Runner, task: str, nbytes: float, other_way: str) -> None:
    """Refuse a job whose tasks need `nbytes` each, if some worker cannot run one on every thread."""
    from dask.utils import format_bytes

    for worker in runner.workers():
        needed = (IDLE_WORKER_BYTES + worker.threads * nbytes) / _MOST_SHARE
        if needed > worker.memory:
            others = "" if worker.memory < IDLE_WORKER_BYTES / _MOST_SHARE else f", use fewer threads, or {other_way}"
            raise InputError(
                f"{task} needs {format_bytes(int(nbytes))} on each of {plural(worker.threads, 'thread')} and "
                f"{format_bytes(IDLE_WORKER_BYTES)} besides, so a memory limit of {format_bytes(int(needed))}, "
                f"but the limit is {format_bytes(worker.memory)}: raise {runner.memory_setting}{others}"
            )
