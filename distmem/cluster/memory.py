"""What fits in a worker. `docs/sizing.md` explains the figures."""

from distmem._errors import InputError
from distmem.cluster.runner import Runner
from distmem.cluster.steps import Worker
from distmem.formats.names import plural

BASE = 330 << 20  # an idle worker, with NumPy, Numba and the kernels loaded
SHARD_BYTES = 320 << 20  # the largest shard that is chosen
BUILD_FACTOR = 2.2  # a shard's build, against its size in memory
BLOCK_FACTOR = 6  # a block of queries at work, against its coordinates
_LEAST_BLOCK = 1 << 20
_MOST_BLOCK = 64 << 20


def _spare(worker: Worker) -> float:
    """Dask starts to spill at 70% of a worker's limit."""
    return 0.7 * worker.memory - BASE


def per_thread(workers: list[Worker]) -> float:
    return min(_spare(worker) / worker.threads for worker in workers)


def block_bytes(workers: list[Worker]) -> int:
    """The most coordinates that a block of queries may hold."""
    return int(min(max(per_thread(workers) / (4 * BLOCK_FACTOR), _LEAST_BLOCK), _MOST_BLOCK))


def shard_capacity(workers: list[Worker]) -> float:
    """The bytes of shards that every worker can keep."""
    working = BLOCK_FACTOR * block_bytes(workers)
    return min(min(_spare(w) - w.threads * working, 0.55 * w.memory) for w in workers)


def require(runner: Runner, task: str, nbytes: float, other_way: str) -> None:
    """Refuse a job whose tasks need `nbytes` each, if some worker cannot run one on every thread."""
    from dask.utils import format_bytes

    for worker in runner.workers():
        needed = (BASE + worker.threads * nbytes) / 0.75  # Dask pauses a worker at 80%
        if needed > worker.memory:
            others = "" if worker.memory < BASE / 0.75 else f", use fewer threads, or {other_way}"
            raise InputError(
                f"{task} needs {format_bytes(int(nbytes))} on each of {plural(worker.threads, 'thread')} and "
                f"{format_bytes(BASE)} besides, so a memory limit of {format_bytes(int(needed))}, but the limit is "
                f"{format_bytes(worker.memory)}: raise {runner.memory_setting}{others}"
            )
