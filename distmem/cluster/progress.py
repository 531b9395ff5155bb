"""A job's progress, for the terminal and for the scheduler's dashboard."""

import time
import uuid
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from contextvars import ContextVar
from typing import Any

from distmem.shard.cascade import Tally

TOPIC = "distmem"

# Called with a job whenever it moves on.
listener: ContextVar[Callable[["Job"], None] | None] = ContextVar("listener", default=None)


class Job:
    """A context in which some long work counts what it has done."""

    def __init__(self, name: str, total: int | None, unit: str, client: Any, silent: bool = False) -> None:
        self.id, self.name, self.total, self.unit = uuid.uuid4().hex, name, total, unit
        self.done = self.resumed = 0  # `resumed` of the `done` were done by an earlier run
        self.counts: Counter[str] = Counter()
        self.tally = Tally()
        self.state = "running"
        self._client, self._listener = client, None if silent else listener.get()
        self._start, self._sent = time.monotonic(), -1.0
        self.seconds = 0.0

    def __enter__(self) -> "Job":
        if self._client is not None:
            from distmem.cluster.dashboard import install

            install(self._client)
        self.advance(0)
        return self

    def __exit__(self, kind: type | None, *_: object) -> None:
        self.state = "finished" if kind is None else "failed"
        self.advance(0)

    def advance(self, count: int) -> None:
        self.done += count
        self.seconds = time.monotonic() - self._start
        if self._listener is not None:
            self._listener(self)
        if self._client is not None and (self.state != "running" or self.seconds - self._sent >= 0.5):
            self._sent = self.seconds
            with suppress(Exception):  # a lost scheduler is reported by the work itself
                self._client.log_event(TOPIC, self.snapshot())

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
            "stages": dict(+self.tally.settled),
            "shard_seconds": sorted(self.tally.seconds.items()),
        }
