"""Progress and summaries, on standard error."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import click

from distmem.cli.options import take

_LOG_SECONDS = 10  # between lines, where there is no terminal to draw on
_FREQUENT = {"contains": "named as violated", "shoot": "hit", "margin": "nearest", "tightest": "violated"}
_NOUNS = {"shoot": "ray", "maximize": "direction"}
_SIGNS = {"nonnegative": "with a margin of 0 or more", "negative": "with a negative margin"}


def say(message: str) -> None:
    click.echo(message, err=True)


def printable(text: object) -> str:
    """Names come from files, and must not steer the terminal."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in str(text))


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


class _Bars:
    def __init__(self) -> None:
        from rich import progress
        from rich.console import Console

        columns = (
            progress.SpinnerColumn(),
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(),
            progress.TaskProgressColumn(),
            progress.TimeRemainingColumn(),
        )
        self.display = progress.Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False)
        self.tasks: dict[str, Any] = {}

    def __call__(self, job: Any) -> None:
        if job.id not in self.tasks:
            self.tasks[job.id] = self.display.add_task(printable(job.name), total=job.total)
            self.display.start()
        self.display.update(self.tasks[job.id], completed=job.done)
        if job.state != "running":
            self.display.remove_task(self.tasks.pop(job.id))
            if not self.tasks:
                self.display.stop()


class _Lines:
    def __init__(self) -> None:
        self.said: dict[str, float] = {}

    def __call__(self, job: Any) -> None:
        if job.state == "running" and job.seconds - self.said.get(job.id, 0) >= _LOG_SECONDS:
            self.said[job.id] = job.seconds
            say(f"{printable(job.name)}: {job.done:,}{f' of {job.total:,}' if job.total else ''} {job.unit}")


@contextmanager
def progress(prints_results: bool = False) -> Iterator[None]:
    from distmem.dashboard.progress import listener

    draw = sys.stderr.isatty() and not (prints_results and sys.stdout.isatty())
    shown = _Bars() if draw else _Lines()

    def follow(job: Any) -> None:
        shown(job)
        if job.state == "finished" and job.resumed and job.unit == "rows":  # a batch's summary says the same
            say(f"{printable(job.name)}: resumed, with {job.resumed:,} of {job.done:,} rows done by an earlier run")

    token = listener.set(follow)
    try:
        yield
    finally:
        listener.reset(token)
        if isinstance(shown, _Bars) and shown.tasks:
            shown.display.stop()


@contextmanager
def working(given: dict[str, Any], prints_results: bool = False, if_stopped: str = "") -> Iterator[Any]:
    """Connect as the cluster options in `given` ask, and show progress. Gives the client, or None.

    `if_stopped` is said after Ctrl-C.
    """
    from distmem.engine.connect import ClusterOptions, connect

    options = take(ClusterOptions, given)
    with progress(prints_results), connect(options) as client:
        if options.workers:
            link = client.dashboard_link
            say(f"dashboard: {link} (jobs: {link.removesuffix('status')}distmem)")
        try:
            yield client
        except KeyboardInterrupt:
            if if_stopped:
                say(f"\nstopped: {if_stopped}")
            raise


def _percent(interval: list[float]) -> str:
    return f"95% interval {interval[0]:.2%} to {interval[1]:.2%}"


def summarise(kind: str, summary: dict[str, Any]) -> None:
    counts = ", ".join(
        f"{count:,} {_SIGNS.get(name, name.replace('_', ' '))}" for name, count in summary["counts"].items()
    )
    noun, fresh = _NOUNS.get(kind, "point"), summary["queries"] - summary["resumed"]
    speed = f" in {summary['seconds']:.1f} s ({fresh / summary['seconds']:,.0f} per second)" if fresh else ""
    say(f"{counted(summary['queries'], noun)}{speed}{': ' if counts else ''}{counts}")
    if summary.get("within_tolerance"):
        say(f"{summary['within_tolerance']:,} of those with a negative margin are inside, within the tolerance")
    if unproved := summary["counts"].get("unproved"):
        say(f"warning: {counted(unproved, noun)} had no answer that float64 could prove, or was not finite: see nan")
    if summary["resumed"]:
        say(f"resumed: {summary['resumed']:,} were already done by an earlier run")
    if summary["frequent_facets"]:
        say(f"most often {_FREQUENT[kind]}:")
        for entry in summary["frequent_facets"]:
            name = "" if entry["name"] is None else f" ({printable(entry['name'])})"
            say(f"  {entry['count']:>10,}  row {entry['facet']}{name}")
    if found := summary.get("calibration"):
        how = f"used {found['probes']} probes" if found["path"] == "lsh" else "used the exact path"
        say(f"LSH mode {how}: {found['reason']}")
    if audit := summary["audit"]:
        say(
            f"audit: {audit['wrong']:,} of {audit['sampled']:,} sampled {noun}s differ from the exact answer: "
            f"error rate {audit['error_rate']:.2%} ({_percent(audit['interval'])})"
        )
        if audit["promised"]:
            say(
                f"audit: recall {audit['recall']:.2%} on the {audit['promised']:,} that the promise covers "
                f"({_percent(audit['recall_interval'])})"
            )
            if audit["recall_interval"][1] < summary["recall"]:
                say(f"warning: that is below {summary['recall']}: for this batch, raise --recall or use --mode exact")
