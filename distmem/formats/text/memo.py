"""Lets a caller remember what pieces of text came to, since parsing is most of the time of a build from text."""

from collections.abc import Callable
from contextvars import ContextVar

from distmem.formats.sources import PointBlock

Parse = Callable[[], PointBlock | None]

# Called with a text that decides the result, and the parse that gives it.
memo: ContextVar[Callable[[str, Parse], PointBlock | None] | None] = ContextVar("memo", default=None)


def remembered(settings: object, lines: list[str], parse: Parse) -> PointBlock | None:
    """`parse()`, which depends on `settings` and `lines` alone, and warns of nothing."""
    recall = memo.get()
    return parse() if recall is None else recall("\0".join([repr(settings), *lines]), parse)
