"""`reduce` and `edit`: new indexes that are made from an old one."""

import time
from typing import Any

from distmem._progress import Stage
from distmem._summary import Summary
from distmem._types import Columns
from distmem.files.folder import Folder, check_apart, check_outside
from distmem.forms.opened import Opened
from distmem.forms.registry import build_store
from distmem.forms.subject import Subject
from distmem.store.record import check_available


def _destination(opened: Opened[Any], store: Any, overwrite: bool) -> Folder | None:
    """Give the new store's folder. One that could not be written is refused before any work is done."""
    if store is None:
        return None
    root = Folder.at(store)
    check_available(root, overwrite)
    if not opened.form.store.in_memory:
        check_outside(root, opened.form.store.name)
    return root


def _build_like(opened: Opened[Any], source: Any, root: Folder | None, overwrite: bool) -> Opened[Any]:
    """Build a source with the settings that the user chose for this index."""
    return build_store(source, [], root, opened.form.header.build_options(overwrite), opened.coordinator.client)


def edited(opened: Opened[Any], store: Any, overwrite: bool, **edits: Any) -> Opened[Any]:
    """Build the same index with other rows. `edits` are `add`, `drop` and `bounds`."""
    root = _destination(opened, store, overwrite)
    with Stage("edit"):
        source, options = opened.edit_source(opened.form.header.build_options(overwrite, **edits))
        return build_store(source, [], root, options, opened.coordinator.client)


def reduced(opened: Opened[Any], store: Any, overwrite: bool) -> Opened[Any]:
    """Build the same index with no row to spare."""
    root = _destination(opened, store, overwrite)
    with Stage("reduce"):
        kept = opened.reduced(None, store)
        new = _build_like(opened, kept.source(), root, overwrite)
    kept.finish()
    return new


def reduce_table(subject: Subject, *, names: bool = True) -> Columns:
    """Give the table that the command `reduce` prints."""
    return subject.with_typed_keys(subject.opened.reduced(None, None).table(names))


def reduce(
    subject: Subject,
    *,
    output: str | None = None,
    store: str | None = None,
    overwrite: bool = False,
    names: bool = False,
) -> Summary:
    """Do the command `reduce`. With neither an output nor a store, the rows are printed."""
    start = time.monotonic()
    opened = subject.opened
    root = _destination(opened, store, overwrite)
    check_apart(output, [] if root is None else [root.url])
    kept = opened.reduced(output, store)
    if output is not None or root is None:
        kept.write(output, names)
    if root is not None:  # last, since the new store may replace the one that is read
        _build_like(opened, kept.source(), root, overwrite)
    kept.finish()
    return kept.summary(time.monotonic() - start)
