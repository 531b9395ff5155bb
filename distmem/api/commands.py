"""What `run` can do: from a command's name to the function that does it."""

import inspect
import os
import pkgutil
from collections.abc import Callable
from functools import partial
from typing import Any

from distmem._errors import InputError
from distmem._progress import Stage
from distmem._summary import Summary
from distmem.batch.command import answer_files
from distmem.files.folder import check_apart
from distmem.forms.grid.loading import Loading
from distmem.forms.hull.queries import Combination
from distmem.forms.subject import Subject
from distmem.queries.contains import Contains
from distmem.queries.margin import Margin
from distmem.queries.maximize import Maximize
from distmem.queries.project import Project
from distmem.queries.query import Query
from distmem.queries.shoot import Shoot
from distmem.queries.tightest import Tightest
from distmem.store.opened import Store

QUERIES: dict[str, type[Query]] = {
    kind.name: kind for kind in (Contains, Shoot, Margin, Tightest, Maximize, Project, Loading, Combination)
}
# The other commands, and the file in `questions` that has a function of each one's name.
_QUESTIONS = {
    "box": "box",
    "reduce": "reduce",
    "sample": "sample",
    "shadow": "views",
    "vertices": "vertices",
    "volume": "volume",
    "plot": "plot",
    "info": "inspection",
    "verify": "inspection",
}


def _function_of(command: str) -> Callable[..., Summary]:
    if command in QUERIES:
        return partial(answer_files, QUERIES[command])
    if command not in _QUESTIONS:
        raise InputError(
            f"there is no command {command!r}: give a query, such as 'contains', or {', '.join(_QUESTIONS)}"
        )
    function: Callable[..., Summary] = pkgutil.resolve_name(f"distmem.questions.{_QUESTIONS[command]}:{command}")
    return function


def _check_output(store: Store, inputs: tuple[Any, ...], output: str | None) -> None:
    """Refuse an output that would write over the store, or over a file that the command reads."""
    paths = [os.fsdecode(given) for given in inputs if isinstance(given, str | os.PathLike) and given != ""]
    if not store.in_memory:
        paths.append(store.name)
    check_apart(output, paths)


def run(subject: Subject, command: str, inputs: tuple[Any, ...], options: dict[str, Any]) -> Summary:
    """Do a command with these inputs and options."""
    function = _function_of(str(command))
    options = {name: os.fsdecode(value) if isinstance(value, os.PathLike) else value for name, value in options.items()}
    try:
        inspect.signature(function).bind(subject, *inputs, **options)
    except TypeError as error:
        raise InputError(f"{command}: {error}") from None
    _check_output(subject.opened.form.store, inputs, options.get("output"))
    with Stage(command):
        return function(subject, *inputs, **options)
