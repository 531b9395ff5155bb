"""What the commands share: their progress, their cluster, and their words on standard error."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import click

import distmem
from distmem.cli.options import CLUSTER

_clearing: list[Callable[[], None]] = []  # of the line of progress, while there is one


def clear_line() -> None:
    for clear in _clearing:
        clear()


def say(message: str, err: bool = True) -> None:
    clear_line()
    click.echo(message, err=err)


def printable(text: object) -> str:
    """Names come from files, and must not steer the terminal."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in str(text))


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


@contextmanager
def working(given: dict[str, Any], prints_results: bool = False, if_stopped: str = "") -> Iterator[Any]:
    """Show progress, and connect as the cluster options ask, which are taken out of `given`. Gives the client."""
    cluster = {name: given.pop(name) for name in CLUSTER if name in given}
    name = str(click.get_current_context().info_name)
    redraw = not (prints_results and sys.stdout.isatty())
    with distmem.progress(name, redraw=redraw) as clear:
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


def opened(store: str, client: Any = None) -> Any:
    """An index, or a family."""
    try:
        return distmem.open(store, client=client)
    except distmem.InputError:
        return distmem.open_family(store, client=client)


def run(store: str, inputs: list[Any], given: dict[str, Any], if_stopped: str = "") -> Any:
    """The current command, by `Index.run`."""
    opened(store)  # a wrong path shows before a cluster starts
    with working(given, given.get("output") is None, if_stopped) as client:
        summary = opened(store, client).run(str(click.get_current_context().info_name), *inputs, **given)
    if str(summary):
        say(str(summary))
    return summary
