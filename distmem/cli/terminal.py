"""Progress and summaries, on standard error."""

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import click

from distmem._progress import Stage, choose_display, display, printable
from distmem.cli.options import take

_FREQUENT = {"contains": "named as violated", "shoot": "hit", "margin": "nearest", "tightest": "violated"}
_NOUNS = {"shoot": "ray", "maximize": "direction"}
_SIGNS = {"nonnegative": "with a margin of 0 or more", "negative": "with a negative margin"}


def clear_line() -> None:
    if (shown := display.get()) is not None:
        shown.clear()


def say(message: str, err: bool = True) -> None:
    clear_line()
    click.echo(message, err=err)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


@contextmanager
def progress(prints_results: bool = False) -> Iterator[None]:
    """Show the command's stages. A line is not redrawn among results."""
    with ExitStack() as stack:
        if display.get() is None:
            stack.enter_context(choose_display(True, not (prints_results and sys.stdout.isatty())).running())
            stack.enter_context(Stage(str(click.get_current_context().info_name)))
        yield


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
        say(f"warning: {counted(unproved, noun)} had no answer that float64 could prove: see nan")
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
