"""Freeing tasks that wait for a worker that is gone.

Our tasks prefer a worker but allow any. If one becomes ready while no worker runs, Dask sets it aside, and
takes it up again only when the preferred worker comes. A replacement has another address, so the job would hang.
"""

import uuid
from typing import Any
from weakref import WeakSet

from distributed.diagnostics.plugin import SchedulerPlugin
from tornado.ioloop import PeriodicCallback

_PERIOD_MS = 500
_installed: WeakSet[Any] = WeakSet()


class Rescue(SchedulerPlugin):
    name = "distmem-rescue"
    idempotent = True

    async def start(self, scheduler: Any) -> None:
        def free() -> None:
            if scheduler.running:
                tasks = [task for task in scheduler.unrunnable if task.loose_restrictions]
                tasks.sort(key=lambda task: task.priority, reverse=True)  # Dask takes the last first
                if tasks:
                    scheduler.transitions({task.key: "processing" for task in tasks}, f"rescue-{uuid.uuid4().hex}")

        # On a timer, since no plugin hears of a paused worker that goes on.
        scheduler.periodic_callbacks[self.name] = timer = PeriodicCallback(free, _PERIOD_MS)
        timer.start()


def install(client: Any) -> None:
    if client not in _installed:
        client.register_plugin(Rescue())
        _installed.add(client)
