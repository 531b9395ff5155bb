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

PERIOD_MS = 500  # between looks: the longest that a task stays stranded, against the scheduler's time
_WARNING = "a job that loses all its workers at once may hang on this cluster; stop it and run it again (%r)"
_installed: WeakSet[Any] = WeakSet()  # the clients that have installed the plugin

logger = logging.getLogger("distmem")


def _free(scheduler: Any) -> None:
    """Start the tasks that were set aside but may run anywhere, if some worker is running."""
    if not scheduler.running:
        return
    tasks = [task for task in scheduler.unrunnable if task.loose_restrictions]
    tasks.sort(key=lambda task: task.priority, reverse=True)  # Dask takes the last first
    if tasks:
        scheduler.transitions({task.key: "processing" for task in tasks}, f"rescue-{uuid.uuid4().hex}")


class Rescue(SchedulerPlugin):
    """A scheduler plugin that frees stranded tasks on a timer."""

    name = "distmem-rescue"
    idempotent = True

    async def start(self, scheduler: Any) -> None:
        """Start the timer."""

        def attempt() -> None:
            try:
                _free(scheduler)
            except Exception as error:
                self._timer.stop()
                logger.warning(_WARNING, error)

        # On a timer, since no plugin hears of a paused worker that goes on.
        self._timer = PeriodicCallback(attempt, PERIOD_MS)
        self._timer.start()

    async def close(self) -> None:
        """Stop the timer."""
        self._timer.stop()


def install(client: Any) -> None:
    """Put the plugin on this client's scheduler, or warn if that cannot be done."""
    if client not in _installed:
        _installed.add(client)
        try:
            client.register_plugin(Rescue())
        except Exception as error:
            logger.warning(_WARNING, error)
