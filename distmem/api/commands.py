"""What `run` and `table` can do: from a command's name to the function that does it."""

import inspect
import os
import pkgutil
from collections.abc import Callable
from typing import Any

from distmem._errors import InputError
from distmem._progress import Stage
from distmem._summary import Summary
from distmem.api.arguments import one_point
from distmem.batch.command import query_frame, run_query
from distmem.batch.frames import pandas_frame
from distmem.batch.in_memory import vectors
from distmem.files.folder import check_apart
from distmem.formats.sources import path_of
from distmem.forms.grid.loading import Loading
from distmem.forms.hull.queries import Combination, Envelope, LeaveOneOut
from distmem.forms.subject import Subject, TabledQuestion
from distmem.queries.contains import Contains, Separate
from distmem.queries.margin import Margin
from distmem.queries.maximize import Maximize
from distmem.queries.project import Project
from distmem.queries.query import Query
from distmem.queries.shoot import Chord, Shoot
from distmem.queries.tightest import Tightest
from distmem.questions import box, sample, vertices, views, volume
from distmem.store.opened import Store

_OF_EVERY_FORM = (Contains, Separate, Shoot, Chord, Margin, Tightest, Maximize, Project)
QUERIES: dict[str, type[Query]] = {
    kind.name: kind for kind in (*_OF_EVERY_FORM, Loading, Combination, Envelope, LeaveOneOut)
}
# Each of these takes the coordinates and the command's inputs and options, and makes its question.
_QUESTIONS: dict[str, Callable[..., TabledQuestion]] = {
    "box": box.box,
    "sample": sample.sample,
    "section": views.section,
    "shadow": views.shadow,
    "vertices": vertices.vertices,
    "volume": volume.volume,
}
# Each of these takes the subject and the options. They are slow to import.
_OTHERS = {
    "reduce": "distmem.questions.reduce:reduce",
    "plot": "distmem.questions.plot:plot",
    "info": "distmem.questions.inspection:info",
    "verify": "distmem.questions.inspection:verify",
}
_OPTIONS_THAT_ARE_READ = ("heights", "points")  # they can name a file


def _known(command: object) -> str:
    """Give a command's name as the tables above have it."""
    name = str(command).replace("-", "_")
    if name not in QUERIES | _QUESTIONS | _OTHERS:
        raise InputError(
            f"there is no command {command!r}: give a query, such as 'contains', or {', '.join(_QUESTIONS)} or reduce. "
            "`run` also takes plot, info and verify"
        )
    return name


def _call(
    command: str, function: Callable[..., Any], first: Any, inputs: tuple[Any, ...], options: dict[str, Any]
) -> Any:
    """Call a command's function, and refuse inputs or options that it does not take."""
    signature = inspect.signature(function)
    try:
        signature.bind(first, *inputs, **options)
    except TypeError as error:
        by_name = [name for name, each in signature.parameters.items() if each.kind == each.KEYWORD_ONLY]
        hint = f". Give its options by name: {', '.join(by_name)}" if inputs and by_name else ""
        raise InputError(f"{command}: {error}{hint}") from None
    return function(first, *inputs, **options)


def _question(subject: Subject, command: str, inputs: tuple[Any, ...], options: dict[str, Any]) -> Any:
    coordinates = subject.opened.form.header.coordinates
    if options.get("at") is not None:
        options = options | {"at": one_point("at", options["at"], coordinates)}
    return _call(command, _QUESTIONS[command], coordinates, inputs, options)


def _check_output(store: Store, inputs: tuple[Any, ...], options: dict[str, Any]) -> None:
    """Refuse an output that would write over the store, or over a file that the command reads."""
    read = [*inputs, *map(options.get, _OPTIONS_THAT_ARE_READ), None if store.in_memory else store.name]
    check_apart(options.get("output"), [path for path in map(path_of, read) if path])


def run(subject: Subject, command: str, inputs: tuple[Any, ...], options: dict[str, Any]) -> Summary:
    """Do a command with these inputs and options."""
    name = _known(command)
    options = {key: os.fsdecode(value) if isinstance(value, os.PathLike) else value for key, value in options.items()}
    _check_output(subject.opened.form.store, inputs, options)
    with Stage(command):
        if name in QUERIES:
            return run_query(QUERIES[name], subject, *inputs, **options)
        if name == "plot" and options.get("points") is not None and path_of(options["points"]) is None:
            (options["points"],) = vectors({"points": options["points"]}, subject.opened.form.header.coordinates)
        if name in _OTHERS:
            summary: Summary = _call(name, pkgutil.resolve_name(_OTHERS[name]), subject, inputs, options)
            return summary

        output = options.pop("output", None)
        as_json = name == "volume" and options.pop("json", False)
        question = _question(subject, name, inputs, options)
        if as_json and output is not None:
            raise InputError("--output has no effect with --json: leave it out")
        return volume.print_json(subject, question) if as_json else subject.write(question, output)


def table(subject: Subject, command: str, inputs: tuple[Any, ...], options: dict[str, Any]) -> Any:
    """Give a command's table as a data frame."""
    name = _known(command)
    for option in {"output", "overwrite", "store"} & set(options):
        raise InputError(f"table writes nothing, so it has no option {option!r}: use run")
    with Stage(command):
        if name in QUERIES:
            return query_frame(QUERIES[name], subject, *inputs, **options)
        if name == "reduce":
            from distmem.questions.reduce import reduce_table

            return pandas_frame(_call(name, reduce_table, subject, inputs, options))
        if name in _OTHERS:
            raise InputError(f"{command} writes no table: use run")
        return pandas_frame(subject.table(_question(subject, name, inputs, options)))
