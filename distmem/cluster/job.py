"""A stage that the scheduler's dashboard shows too."""

import asyncio
import threading
import uuid
from collections import Counter, defaultdict
from contextlib import suppress
from typing import Any, Self

from distmem._progress import Stage, say

_REPORT_SECONDS = 0.5
_LOST = "the connection to the scheduler is lost or closed; the same command resumes a build, or a batch that has -o"


def ask_scheduler(client: Any, question: str, **arguments: Any) -> Any:
    """Dask would go on dialling a scheduler that the client already knows to be gone."""

    async def ask() -> Any:
        answer = asyncio.ensure_future(getattr(client.scheduler, question)(**arguments))
        while client.status == "running":
            if (await asyncio.wait([answer], timeout=0.1))[0]:
                return answer.result()
        answer.cancel()
        raise ConnectionError(_LOST)

    if client.status != "running":
        raise ConnectionError(_LOST)
    return client.sync(ask)


class Job(Stage):
    """A `silent` one is a small part of some other, and only counts."""

    def __init__(self, name: str, total: int | None, unit: str, client: Any, silent: bool = False) -> None:
        super().__init__(name, total, unit)
        self.id = uuid.uuid4().hex
        self.state = "running"
        self.counts: Counter[str] = Counter()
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
        return self if self._silent else super().__enter__()

    def __exit__(self, kind: object = None, *_: object) -> None:
        self.state = "finished" if kind is None else "interrupted" if kind is KeyboardInterrupt else "failed"
        self._ended.set()
        if not self._silent:
            if kind is None and self.resumed and self.unit == "rows":  # a batch's summary says the same
                say(f"{self.name}: resumed, with {self.resumed:,} of {self.done:,} rows done by an earlier run")
            super().__exit__()
        if self._client is not None:
            self._reporter.join()
            self._report()

    def add(self, count: int, counts: dict[str, int], stages: dict[str, int], seconds: dict[int, float]) -> None:
        """A block's queries: by outcome, by stage, and their time by part."""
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
        return {
            "id": self.id,
            "client": getattr(self._client, "id", None),
            "name": self.name,
            "state": self.state,
            "unit": self.unit,
            "total": self.total,
            "done": self.done,
            "resumed": self.resumed,
            "seconds": self.seconds,
            "counts": dict(self.counts),
            "stages": dict(+self.stages),
            "shard_seconds": sorted(self.shard_seconds.items()),
        }
