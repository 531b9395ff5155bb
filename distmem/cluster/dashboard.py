"""The scheduler's side of the /distmem page. Clients install it when they start a job."""

import logging
from collections import OrderedDict
from typing import Any
from weakref import WeakSet

from distributed.diagnostics.plugin import SchedulerPlugin
from distributed.http.utils import RequestHandler, get_handlers

from distmem.cluster.page import render

TOPIC = "distmem"
_MOST_JOBS = 50
_installed: WeakSet[Any] = WeakSet()


class JobBoard(SchedulerPlugin):
    """Keeps the latest word of each recent job."""

    name = TOPIC
    idempotent = True

    def __init__(self) -> None:
        self.jobs: OrderedDict[str, dict[str, Any]] = OrderedDict()

    async def start(self, scheduler: Any) -> None:
        prefix = getattr(scheduler.services.get("dashboard"), "prefix", "")
        scheduler.http_application.add_handlers(r".*", get_handlers(scheduler, [__name__], prefix))

    def log_event(self, topic: str, msg: Any) -> None:
        if topic == TOPIC:
            self.jobs[msg["id"]] = dict(msg)
            ended = [key for key, job in self.jobs.items() if job["state"] != "running"]
            for key in ended[:-_MOST_JOBS]:
                del self.jobs[key]

    def remove_client(self, scheduler: Any, client: str) -> None:
        for job in self.jobs.values():
            if job["client"] == client and job["state"] == "running":
                job["state"] = "interrupted"


class Page(RequestHandler):
    def get(self) -> None:
        board = self.server.plugins.get(TOPIC)
        self.set_header("Content-Security-Policy", "default-src 'none'; style-src 'unsafe-inline'")
        self.write(render(list(reversed(board.jobs.values())) if board else [], len(self.server.workers)))


routes: list[tuple[str, type[Page], dict[str, Any]]] = [("/distmem", Page, {})]


def install(client: Any) -> None:
    """Serve the page on this client's scheduler, if that has distmem to import."""
    if client not in _installed:
        _installed.add(client)
        try:
            client.register_plugin(JobBoard())
        except Exception as error:
            logging.getLogger("distmem").warning("the scheduler cannot serve the /distmem page: %s", error)
