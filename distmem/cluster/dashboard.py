"""The scheduler's side of the /distmem page. Clients install it when they start a job."""

import logging
from typing import Any
from weakref import WeakSet

from distributed.diagnostics.plugin import SchedulerPlugin
from distributed.http.utils import RequestHandler, get_handlers

from distmem.cluster.page import render

TOPIC = "distmem"  # of the events in which jobs report
_MOST_JOBS = 50  # that have ended and are still shown, so that a long-lived scheduler does not fill up
_installed: WeakSet[Any] = WeakSet()  # the clients that have installed the page


class JobBoard(SchedulerPlugin):
    """A scheduler plugin that keeps the latest report of each recent job."""

    name = TOPIC
    idempotent = True

    def __init__(self) -> None:
        self.jobs: dict[str, dict[str, Any]] = {}  # by id, oldest first

    async def start(self, scheduler: Any) -> None:
        """Add the page to the scheduler's web server."""
        prefix = getattr(scheduler.services.get("dashboard"), "prefix", "")
        scheduler.http_application.add_handlers(r".*", get_handlers(scheduler, [__name__], prefix))

    def log_event(self, topic: str, msg: Any) -> None:
        """Keep a job's report, and forget the oldest of the jobs that have ended."""
        if topic == TOPIC:
            self.jobs[msg["id"]] = dict(msg)
            ended = [key for key, job in self.jobs.items() if job["state"] != "running"]
            for key in ended[:-_MOST_JOBS]:
                del self.jobs[key]

    def remove_client(self, scheduler: Any, client: str) -> None:
        """Mark the running jobs of a client that has left as interrupted."""
        for job in self.jobs.values():
            if job["client"] == client and job["state"] == "running":
                job["state"] = "interrupted"


class Page(RequestHandler):
    """Answers requests for /distmem."""

    def get(self) -> None:
        """Send the page."""
        board = self.server.plugins.get(TOPIC)
        self.set_header("Content-Security-Policy", "default-src 'none'; style-src 'unsafe-inline'")
        newest_first = list(reversed(board.jobs.values())) if board else []
        self.write(render(newest_first, len(self.server.workers)))


# Dask looks for this name, in each module that is listed in `distributed.scheduler.http.routes`.
routes: list[tuple[str, type[Page], dict[str, Any]]] = [("/distmem", Page, {})]


def install(client: Any) -> None:
    """Serve the page on this client's scheduler, if that has distmem to import."""
    if client not in _installed:
        _installed.add(client)
        try:
            client.register_plugin(JobBoard())
        except Exception as error:
            logging.getLogger("distmem").warning("the scheduler cannot serve the /distmem page: %s", error)
