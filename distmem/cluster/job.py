"""Jobs: stages of work that also report their progress to the scheduler's dashboard."""

import asyncio
import threading
import uuid
from collections import Counter, defaultdict
from contextlib import suppress
from typing import Any, Self

from distmem._progress import Stage, say

_REPORT_SECONDS = 0.5  # between reports: the page is fresher with less, and the scheduler busier
_POLL_SECONDS = 0.1  # between looks at the connection, while an answer is awaited
_LOST = "the connection to the scheduler is lost or closed; the same command resumes a build, or a batch that has -o"


def ask_scheduler(client: Any, question: str, **arguments: Any) -> Any:
    """Call the scheduler's handler `question`, and return its answer, or raise once the connection is lost.

    Dask would go on dialling a scheduler that the client already knows to be gone.
    """

    async def ask() -> Any:
        answer = asyncio.ensure_future(getattr(client.scheduler, question)(**arguments))
        while client.status == "running":
            await asyncio.wait([answer], timeout=_POLL_SECONDS)
            if answer.done():
                return answer.result()
        answer.cancel()
        raise ConnectionError(_LOST)

    if client.status != "running":
        raise ConnectionError(_LOST)
    return client.sync(ask)


class Job(Stage):
    """A stage that reports to the dashboard, if it has a client.

    A `silent` job is a small part of some other. It counts, but is shown nowhere.
    """

    def __init__(
        self, name: str, total: int | None, unit: str, client: Any, silent: bool = False, store: str = ""
    ) -> None:
        super().__init__(name, total, unit, store=store)
        self.id = uuid.uuid4().hex
        self.state = "running"
        self.counts: Counter[str] = Counter()  # queries, by outcome; or whatever else the job counts
        self.stages: Counter[str] = Counter()  # queries, by the stage that settled them
        self.shard_seconds: defaultdict[int, float] = defaultdict(float)
        self._client: Any = None if silent else client
        self._silent = silent
        self._ended = threading.Event()
        self._reporter = threading.Thread(target=self._keep_reporting, daemon=True)

    def __enter__(self) -> Self:
        if self._client is not None:
            from distmem.cluster.dashboard import install

            install(self._client)
            self._reporter.start()  # so that the page stays current while the work waits for a block
        if not self._silent:
            super().__enter__()
        return self

    def __exit__(self, kind: object = None, *_: object) -> None:
        if kind is None:
            self.state = "finished"
        elif kind is KeyboardInterrupt:
            self.state = "interrupted"
        else:
            self.state = "failed"
        self._ended.set()

        if not self._silent:
            if kind is None and self.resumed and self.unit == "rows":  # a batch's summary says the same
                say(f"{self.name}: resumed, with {self.resumed:,} of {self.done:,} rows done by an earlier run")
            super().__exit__()
        if self._client is not None:
            self._reporter.join()
            self._report()

    def add(self, count: int, counts: dict[str, int], stages: dict[str, int], seconds: dict[int, float]) -> None:
        """Count a finished block's queries: in all, by outcome, by the stage that settled them, and seconds by part."""
        self.counts += Counter(counts)
        self.stages += Counter(stages)
        for number, spent in seconds.items():
            self.shard_seconds[number] += spent
        self.advance(count)

    def _keep_reporting(self) -> None:
        while not self._ended.wait(_REPORT_SECONDS) and self._client.status == "running":
            self._report()

    def _report(self) -> None:
        from distmem.cluster.dashboard import TOPIC

        with suppress(Exception):  # a lost scheduler is reported by the work itself
            ask_scheduler(self._client, "log_event", topic=TOPIC, msg=self.snapshot())

    def snapshot(self) -> dict[str, Any]:
        """Return the job's state as plain values, as the dashboard gets them."""
        return {
            "id": self.id,
            "client": getattr(self._client, "id", None),
            "name": self.name,
            "store": self.store,
            "state": self.state,
            "unit": self.unit,
            "total": self.total,
            "done": self.done,
            "resumed": self.resumed,
            "seconds": self.seconds,
            "counts": dict(self.counts),
            "stages": {name: count for name, count in self.stages.items() if count > 0},
            "shard_seconds": sorted(self.shard_seconds.items()),
        }
