"""Running chains of tasks on a `distributed` cluster, with a bounded number in flight."""

import sys
import time
import uuid
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from functools import partial
from typing import Any

from distmem._stopping import Stop, StoppedError, done_within
from distmem.cluster.job import Job, ask_scheduler
from distmem.cluster.on_threads import local_memory
from distmem.cluster.steps import Call, Chain, Step, Watcher, Worker, with_held

_SETTLE_SECONDS = 10
_LOOK_SECONDS = 0.5
_WORKERS_SECONDS = 0.25  # for which the list of workers is trusted


def current_worker() -> Any:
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


class _Cancellable(Call):
    """Dask lets a running task go on when its result is no longer wanted. This one looks, and stops."""

    def __call__(self, *args: Any) -> Any:
        from distributed import Reschedule, get_worker

        worker = get_worker()
        stop = Stop()
        running = True
        key = worker.get_current_task()

        def look() -> None:  # in the worker's event loop
            if getattr(worker.state.tasks.get(key), "state", None) == "cancelled" or worker.status.name == "closing":
                stop.set()
            elif running:
                worker.loop.call_later(_LOOK_SECONDS, look)

        worker.loop.add_callback(worker.loop.call_later, _LOOK_SECONDS, look)
        try:
            return stop.run(super().__call__, *args)
        except StoppedError:
            raise Reschedule from None  # in case it is wanted again by now
        finally:
            running = False


def _waiting() -> AbstractContextManager[None]:
    return nullcontext() if current_worker() is None else _stepping_aside()


def _result(future: Any, held: set[Any]) -> Any:
    """Some versions of Dask leave a task waiting for ever if what it needs fails while it is being submitted."""
    while not (future.done() or done_within(future, 1)):
        for failed in (each for each in held if each.status == "error"):
            failed.result()
    return future.result()


class Cluster:
    """A `distributed` cluster. Everything is an ordinary task, so Dask redoes what a lost worker held."""

    min_task_seconds = ample_task_seconds = 0.15
    scheduler_seconds = 0.003  # that a task costs the scheduler, and the client too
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
        with Job("wait for a worker to join", None, "", self.client):
            _result(future, set())

    def _settle(self, futures: Iterable[Any]) -> None:
        """Give running tasks a moment to end: the caller may clear their folder."""
        deadline = time.monotonic() + _SETTLE_SECONDS
        while not all(future.done() for future in futures) and time.monotonic() < deadline:
            time.sleep(0.02)

    def _submit(self, step: Step, key: Any, previous: list[Any], priority: int = 0) -> Any:
        from distmem.cluster import rescue

        rescue.install(self.client)
        function, held = (partial(with_held, step.function), [list(step.held)]) if step.held else (step.function, [])
        place = {"workers": [step.worker], "allow_other_workers": True} if step.worker else {}
        return self.client.submit(_Cancellable(function), *held, *previous, key=key, priority=priority, **place)

    def hold(self, name: str, functions: Sequence[Callable[[], Any]], worker: str) -> list[Any]:
        name = f"{name}-{uuid.uuid4().hex}"
        return [self._submit(Step(name, f, worker=worker), (name, k), []) for k, f in enumerate(functions)]

    def compute(self, tasks: list[Any], watch: Watcher) -> list[Any]:
        futures = self.client.compute(tasks)
        results = []
        try:
            with _waiting():
                for future in futures:
                    results.append(_result(future, set()))
                    watch(results[-1])
            return results
        finally:
            self.client.cancel(futures)

    def run(self, chains: Iterable[Chain], watch: Watcher | None = None) -> Iterator[Any]:
        """Each chain's last result, in order."""
        with _waiting():
            yield from self._run(chains, watch)

    def _run(self, chains: Iterable[Chain], watch: Watcher | None) -> Iterator[Any]:
        token = uuid.uuid4().hex
        flying = deque[Any]()
        held = set[Any]()

        def land() -> Any:
            result = _result(flying.popleft(), held)
            if watch is not None:
                watch(result)
            return result

        try:
            for number, chain in enumerate(chains):
                previous: list[Any] = []
                held.update(*(step.held for step in chain))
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
