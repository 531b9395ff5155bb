"""Freeing tasks that wait for a worker that is gone.

Our tasks prefer a worker but allow any. If one becomes ready while no worker runs, Dask sets it aside, and
takes it up again only when the preferred worker comes. A replacement has another address, so the job would hang.

Dask has no public way to free them. `_free` is the only code that knows the scheduler's internals. If they
change, it says so once and stops, and all else goes on.
"""

import logging
import uuid
from typing import Any
from weakref import WeakSet

from distributed.diagnostics.plugin import SchedulerPlugin
from tornado.ioloop import PeriodicCallback

_PERIOD_MS = 500
_LOST = "a job that loses all its workers at once may hang on this cluster; stop it and run it again (%r)"
_installed: WeakSet[Any] = WeakSet()

logger = logging.getLogger("distmem")


def _free(scheduler: Any) -> None:
    tasks = [task for task in scheduler.unrunnable if task.loose_restrictions] if scheduler.running else []
    tasks.sort(key=lambda task: task.priority, reverse=True)  # Dask takes the last first
    if tasks:
        scheduler.transitions({task.key: "processing" for task in tasks}, f"rescue-{uuid.uuid4().hex}")


class Rescue(SchedulerPlugin):
    name = "distmem-rescue"
    idempotent = True

    async def start(self, scheduler: Any) -> None:
        def attempt() -> None:
            try:
                _free(scheduler)
            except Exception as error:
                self._timer.stop()
                logger.warning(_LOST, error)

        # On a timer, since no plugin hears of a paused worker that goes on.
        self._timer = PeriodicCallback(attempt, _PERIOD_MS)
        self._timer.start()

    async def close(self) -> None:
        self._timer.stop()


def install(client: Any) -> None:
    if client not in _installed:
        _installed.add(client)
        try:
            client.register_plugin(Rescue())
        except Exception as error:
            logger.warning(_LOST, error)
