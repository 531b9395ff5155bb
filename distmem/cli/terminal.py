"""What the commands share: their progress, their cluster, and their words on standard error."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import click

import distmem
from distmem.cli.options import CLUSTER

_clearing: list[Callable[[], None]] = []  # the function that clears the line of progress, while there is one


def clear_line() -> None:
    """Wipe the line of progress, if there is one."""
    for clear in _clearing:
        clear()


def say(message: str, err: bool = True) -> None:
    """Print a line, by default on standard error, without mixing it into the line of progress."""
    clear_line()
    click.echo(message, err=err)


def printable(text: object) -> str:
    """Return the text with control characters escaped. Names come from files, and must not steer the terminal."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in str(text))


def counted(count: int, noun: str) -> str:
    """Return a count with its noun, such as "1 shard" or "2,000 shards"."""
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def _command_name() -> str:
    return str(click.get_current_context().info_name)


@contextmanager
def working(given: dict[str, Any], prints_results: bool = False, if_stopped: str = "") -> Iterator[Any]:
    """Show progress, connect as the cluster options ask, and yield the client, or None.

    Those options are taken out of `given`. `prints_results` says that results go to standard output, where a redrawn
    line would spoil them. `if_stopped` is what to tell the user after Ctrl-C.
    """
    cluster = {name: given.pop(name) for name in CLUSTER if name in given}
    redraw = not (prints_results and sys.stdout.isatty())
    with distmem.progress(_command_name(), redraw=redraw) as clear:
        _clearing.append(clear)
        try:
            with distmem.connect(**cluster) if cluster else nullcontext() as client:
                if cluster.get("workers") and client:
                    link = client.dashboard_link
                    say(f"dashboard: {link} (jobs: {link.removesuffix('status')}distmem)")
                yield client
        except KeyboardInterrupt:
            if if_stopped:
                say(f"\nstopped: {if_stopped}")
            raise
        finally:
            _clearing.remove(clear)


def run(store: str, inputs: list[Any], given: dict[str, Any], if_stopped: str = "") -> Any:
    """Run the current command on a store through `Index.run`, then print its summary and return that."""
    distmem.open(store)  # a wrong path shows before a cluster starts
    with working(given, prints_results=given.get("output") is None, if_stopped=if_stopped) as client:
        summary = distmem.open(store, client=client).run(_command_name(), *inputs, **given)
    if str(summary):
        say(str(summary))
    return summary
