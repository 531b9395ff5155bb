"""Running chains of tasks on a `distributed` cluster, with a bounded number in flight."""

import sys
import time
import uuid
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from functools import partial
from typing import Any

from distmem._stopping import StoppedError, StopSignal, done_within
from distmem.cluster.job import Job, ask_scheduler
from distmem.cluster.on_threads import local_memory
from distmem.cluster.steps import Call, Chain, Step, Watcher, Worker, with_held

_SETTLE_SECONDS = 10  # the longest that a failure waits for the tasks that still run
_SETTLE_POLL_SECONDS = 0.02
_LOOK_SECONDS = 0.5  # between a running task's looks at whether it is still wanted
_HANDLES_SECONDS = 1  # between looks for a handle that has failed, while a result is awaited
_CHAINS_PER_THREAD = 4  # in flight: with more, threads idle less, but more blocks are in memory
_WORKERS_SECONDS = 0.25  # for which the list of workers is trusted


def current_worker() -> Any:
    """Return the worker whose task this thread is running, or None."""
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
    """A task's function that stops when its result is no longer wanted. Dask would let it run on."""

    def __call__(self, *args: Any) -> Any:
        from distributed import Reschedule, get_worker

        worker = get_worker()
        stop = StopSignal()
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
    """Return a context in which to wait for tasks, which is safe within a task too."""
    return nullcontext() if current_worker() is None else _stepping_aside()


def _result(future: Any, handles: Iterable[Any] = ()) -> Any:
    """Wait for a future's result, but raise the error of any handle that it may need.

    Some versions of Dask leave a task waiting for ever if what it needs fails while it is being submitted.
    """
    while not (future.done() or done_within(future, _HANDLES_SECONDS)):
        for handle in handles:
            if handle.status == "error":
                handle.result()  # raises its error
    return future.result()


class Cluster:
    """The runner that uses a `distributed` cluster.

    Everything is an ordinary task, so Dask redoes what a lost worker held.
    """

    min_task_seconds = 0.15  # of work, to make a task worth its overhead
    ample_task_seconds = min_task_seconds
    scheduler_seconds = 0.003  # that a task costs the scheduler, and the client too
    memory_setting = "the workers' --memory-limit"

    def __init__(self, client: Any) -> None:
        self.client = client
        self._workers: list[Worker] = []
        self._asked = 0.0  # when the scheduler last listed the workers

    @property
    def n_threads(self) -> int:
        """The number of tasks that can run at once."""
        return sum(worker.threads for worker in self.workers())

    def workers(self, wait: bool = True) -> list[Worker]:
        """Return the cluster's workers, by address. If there are none, wait for one, unless `wait` is false."""
        while not self._workers or time.monotonic() - self._asked > _WORKERS_SECONDS:
            by_address = ask_scheduler(self.client, "identity", n_workers=-1)["workers"]
            self._workers = [
                Worker(address=address, threads=info["nthreads"], memory=info["memory_limit"] or local_memory())
                for address, info in sorted(by_address.items())
            ]
            self._asked = time.monotonic()
            if self._workers or not wait:
                break
            self._wait_for_a_worker()
        return self._workers

    def _wait_for_a_worker(self) -> None:
        """Wait for an empty task, since a task is what makes an adaptive cluster grow."""
        future = self.client.submit(int, key=f"wait-for-workers-{uuid.uuid4().hex}")
        with Job("wait for a worker to join", None, "", self.client):
            _result(future)

    def _settle(self, futures: Iterable[Any]) -> None:
        """Give running tasks a moment to end: the caller may clear their folder."""
        deadline = time.monotonic() + _SETTLE_SECONDS
        while not all(future.done() for future in futures) and time.monotonic() < deadline:
            time.sleep(_SETTLE_POLL_SECONDS)

    def _submit(self, step: Step, key: Any, previous: list[Any], priority: int = 0) -> Any:
        """Submit one step, and return its future. `previous` holds the future of the step before it, if any."""
        from distmem.cluster import rescue

        rescue.install(self.client)
        function = step.function
        arguments = previous
        if step.held:  # as an argument, so that Dask puts the loaded parts in place of their handles
            function = partial(with_held, function)
            arguments = [list(step.held), *previous]
        place = {"workers": [step.worker], "allow_other_workers": True} if step.worker else {}
        return self.client.submit(_Cancellable(function), *arguments, key=key, priority=priority, **place)

    def hold(self, name: str, functions: Sequence[Callable[[], Any]], worker: str) -> list[Any]:
        """Call each function on this worker, and return handles for `Step.held`. Here they are futures."""
        name = f"{name}-{uuid.uuid4().hex}"
        steps = [Step(name, function, worker=worker) for function in functions]
        return [self._submit(step, (name, k), []) for k, step in enumerate(steps)]

    def compute(self, tasks: list[Any], watch: Watcher) -> list[Any]:
        """Return the results of Dask's delayed tasks. `watch` sees each as it is fetched."""
        futures = self.client.compute(tasks)
        results = []
        try:
            with _waiting():
                for future in futures:
                    results.append(_result(future))
                    watch(results[-1])
            return results
        finally:
            self.client.cancel(futures)

    def run(self, chains: Iterable[Chain], watch: Watcher | None = None) -> Iterator[Any]:
        """Yield each chain's last result, in order. `watch` sees each just before."""
        with _waiting():
            yield from self._run(chains, watch)

    def _submit_chain(self, chain: Chain, token: str, number: int) -> Any:
        """Submit a chain's steps, and return the future of the last."""
        previous: list[Any] = []
        for place, step in enumerate(chain):
            key = (f"{step.name}-{token}", number, place)
            # Older chains first, so that few blocks are in memory at once.
            previous = [self._submit(step, key, previous, priority=-number)]
        return previous[0]

    def _run(self, chains: Iterable[Chain], watch: Watcher | None) -> Iterator[Any]:
        token = uuid.uuid4().hex
        in_flight: deque[Any] = deque()
        handles: set[Any] = set()

        def oldest_result() -> Any:
            result = _result(in_flight.popleft(), handles)
            if watch is not None:
                watch(result)
            return result

        try:
            for number, chain in enumerate(chains):
                handles.update(handle for step in chain for handle in step.held)
                in_flight.append(self._submit_chain(chain, token, number))
                while in_flight and (len(in_flight) >= _CHAINS_PER_THREAD * self.n_threads or in_flight[0].done()):
                    yield oldest_result()
            while in_flight:
                yield oldest_result()
        except (Exception, GeneratorExit):
            self._settle(in_flight)
            raise
        finally:
            for future in in_flight:
                future.release()
