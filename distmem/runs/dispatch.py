"""From a command's name to what does it."""

import importlib
import inspect
import os
from functools import partial
from typing import Any

from distmem._errors import InputError
from distmem._progress import Stage
from distmem.api.results import Summary
from distmem.coordinator.coordinator import Coordinator
from distmem.files.folder import Folder, check_apart, check_outside
from distmem.forms.form import Members
from distmem.queries.query import with_command
from distmem.runs.queries import answer_files
from distmem.store.opened import Store

# The commands that are no query, and the file in this folder that has a function of that name.
_HOMES = dict.fromkeys(("box", "reduce", "sample", "shadow", "vertices"), "whole_polytope") | {
    "plot": "plot",
    "verify": "inspection",
}
_OF_A_FAMILY = dict.fromkeys(("box", "reduce", "sample", "shadow", "vertices", "volume"), "family")


def _check_outputs(store: Store, inputs: tuple[Any, ...], options: dict[str, Any]) -> None:
    """Refuse an output, or a new store, that would write over the store or a file that the command reads."""
    paths = [os.fsdecode(each) for each in inputs if isinstance(each, str | os.PathLike) and each != ""]
    if not store.in_memory:
        paths.append(store.name)
        check_outside(Folder.at(options["store"]) if options.get("store") else None, store.name)
    check_apart(options.get("output"), paths)


def run(coordinator: Coordinator, command: str, inputs: tuple[Any, ...], options: dict[str, Any]) -> Summary:
    homes = _HOMES | _OF_A_FAMILY if isinstance(coordinator.form, Members) else _HOMES
    if command in homes:
        job = getattr(importlib.import_module(f"distmem.runs.{homes[command]}"), command)
    elif (kind := with_command(str(command))) is not None:
        job = partial(answer_files, kind)
    else:
        raise InputError(f"there is no command {command!r}: give a query, such as 'contains', or {', '.join(homes)}")
    options = {name: os.fsdecode(value) if isinstance(value, os.PathLike) else value for name, value in options.items()}
    try:
        inspect.signature(job).bind(coordinator, *inputs, **options)
    except TypeError as error:
        raise InputError(f"{command}: {error}") from None
    _check_outputs(coordinator.form.store, inputs, options)
    with Stage(command):
        return job(coordinator, *inputs, **options)  # type: ignore[no-any-return]
