"""A job's progress, for the terminal and for the scheduler's dashboard."""

import asyncio
import re
import threading
import time
import uuid
from collections import Counter, defaultdict
from collections.abc import Callable
from contextlib import suppress
from contextvars import ContextVar
from typing import Any

_REPORT_SECONDS = 0.5
_LOST = "the connection to the scheduler is lost or closed; the same command resumes a build, or a batch that has -o"

# Called with a job whenever it moves on.
listener: ContextVar[Callable[["Job"], None] | None] = ContextVar("listener", default=None)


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


def _public(name: str) -> str:
    """The dashboard has no login, so a URL loses its password and its signature."""
    name = re.sub(r"(https?://[^?\s]*)\?\S*", r"\1", re.sub(r"(?<=://)[^/\s]*@", "", name))
    return name.encode(errors="backslashreplace").decode()  # a file's name need not be UTF-8


class Job:
    """A context in which some long work counts what it has done."""

    def __init__(self, name: str, total: int | None, unit: str, client: Any, silent: bool = False) -> None:
        self.id, self.name, self.total, self.unit = uuid.uuid4().hex, _public(name), total, unit
        self.done = self.resumed = 0  # `resumed` of the `done` were done by an earlier run
        self.counts: Counter[str] = Counter()
        self.stages: Counter[str] = Counter()  # queries, by the stage that settled them
        self.shard_seconds: defaultdict[int, float] = defaultdict(float)
        self.state = "running"
        self._client, self._listener = client, None if silent else listener.get()
        self._start, self._ended = time.monotonic(), threading.Event()
        self._reporter: threading.Thread | None = None
        self.seconds = 0.0

    def __enter__(self) -> "Job":
        if self._client is not None:
            from distmem.dashboard.plugin import install

            install(self._client)
        self.advance(0)
        if self._client is not None:
            # A thread, so that the page stays current while the work waits for a block.
            self._reporter = threading.Thread(target=self._keep_reporting, daemon=True)
            self._reporter.start()
        return self

    def __exit__(self, kind: type | None, *_: object) -> None:
        self.state = "finished" if kind is None else "interrupted" if kind is KeyboardInterrupt else "failed"
        self._ended.set()
        self.advance(0)
        if self._reporter is not None:
            self._reporter.join()
            self._report()

    def _keep_reporting(self) -> None:
        while not self._ended.wait(_REPORT_SECONDS) and self._client.status == "running":
            self._report()

    def _report(self) -> None:
        from distmem.dashboard.plugin import TOPIC

        with suppress(Exception):  # a lost scheduler is reported by the work itself
            ask_scheduler(self._client, "log_event", topic=TOPIC, msg=self.snapshot())

    def advance(self, count: int, resumed: bool = False) -> None:
        self.done += count
        self.resumed += count * resumed
        self.seconds = time.monotonic() - self._start
        if self._listener is not None:
            self._listener(self)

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
            "seconds": time.monotonic() - self._start if self.state == "running" else self.seconds,
            "counts": dict(self.counts),
            "stages": dict(+self.stages),
            "shard_seconds": sorted(self.shard_seconds.items()),
        }
