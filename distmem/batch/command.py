"""The commands that answer queries: from their files and options to a batch."""

import os
import tempfile
from collections.abc import Sequence
from dataclasses import asdict, dataclass, fields, replace
from typing import Any

import numpy as np

from distmem._checks import check_whole
from distmem._errors import InputError
from distmem._progress import Stage
from distmem._summary import Summary
from distmem.batch.query_files import QueryFile, QueryFiles
from distmem.batch.report import report
from distmem.batch.resuming import ResumableBatch
from distmem.batch.run import Batch, BatchOptions
from distmem.files.folder import check_apart
from distmem.files.pipes import spooled
from distmem.formats.sources import ReadOptions
from distmem.formats.tables.points import open_points
from distmem.formats.tables.writer import check_output, write_table
from distmem.forms.modes import Mode
from distmem.forms.subject import Routing, Subject
from distmem.queries.maximize import Maximize
from distmem.queries.query import Query

_AUDIT_SIZE = 1000  # queries: enough for an interval of a few percent


@dataclass(frozen=True)
class _Settings:
    """A command's options, sorted by who takes them."""

    query: Query
    routing: Routing
    batch: BatchOptions

    @classmethod
    def of(cls, kind: type[Query], given: dict[str, Any]) -> "_Settings":
        left = dict(given)

        def take(*names: str) -> dict[str, Any]:
            return {name: left.pop(name) for name in names if name in left}

        read = replace(left.pop("read", None) or ReadOptions(), **take(*(field.name for field in fields(ReadOptions))))
        by = left.pop("by", None) or ()
        of_query = take("mark_invalid", *kind.options)
        of_batch = take("output", "overwrite")
        mode = Mode()
        if kind.frequent:
            of_batch |= take("names")
        if kind.has_lsh_mode:
            mode = Mode(**take("mode", "recall", "probes"))
            of_query |= take("eps")
            of_batch["audit_size"] = check_whole("audit_size", left.pop("audit_size", _AUDIT_SIZE), 1)
        for name in left:
            raise InputError(f"{kind.name} has no option {name!r}")
        query = kind(**of_query)
        routing = Routing([by] if isinstance(by, str) else by, read, mode, query.mark_invalid)
        return cls(query, routing, BatchOptions(**of_batch))


def _open_inputs(subject: Subject, settings: _Settings, paths: Sequence[str], are_local: Sequence[bool]) -> QueryFiles:
    """Open the files of queries. Those that are local can be seen only by this process."""
    query = settings.query
    read = settings.routing.read
    key_columns = subject.key_columns(settings.routing)
    roles = ["weights"] if query.are_weights else query.inputs
    files = []
    for role, path, is_local in zip(roles, paths, are_local, strict=True):
        with Stage(f"read {path}"):
            source = open_points(path, subject.opened.form.header.coordinates, read, role, key_columns)
        files.append(QueryFile(path, replace(source, read=None) if is_local else source))

    inputs = QueryFiles(files)
    if read.id_column is not None and inputs.id_name is None:
        raise InputError(
            f"--id-column is {read.id_column!r}, but no file with a row for each ray has that column: "
            f"check the headers of {' and '.join(paths)}"
        )
    inputs.routes = subject.route([(file.path, file.source) for file in files], settings.routing)
    return inputs


def _plan(subject: Subject, settings: _Settings, inputs: QueryFiles) -> Batch:
    """Prepare the query for this store, in its mode, and note the settings that decide the results."""
    opened = subject.opened
    query = settings.query
    mode = settings.routing.mode
    if "k" in query.options:  # a table lists no more rows than there are
        query = replace(query, k=max(1, min(query.k, opened.form.longest_ranking(query))))
    query, calibration = opened.modes.apply(opened.prepare(query), inputs.n_queries, mode)

    read_with = {name: value for name, value in asdict(settings.routing.read).items() if value is not None}
    described: dict[str, Any] = {"mode": mode.mode, "read_with": str(read_with)}
    if calibration is None:
        return Batch(opened, query, inputs, replace(settings.batch, described=described, audit_size=0))
    described |= {"eps": query.eps, "recall": mode.recall, "calibration": asdict(calibration)}
    return Batch(opened, query, inputs, replace(settings.batch, described=described))


def _answer(subject: Subject, settings: _Settings, paths: list[str], are_local: bool = False) -> Summary:
    output = settings.batch.output
    check_output(output)
    subject.opened.check(settings.query)
    with spooled(paths) as files:
        check_apart(output, files)
        is_local = [are_local or file != path for file, path in zip(files, paths, strict=True)]
        batch = _plan(subject, settings, _open_inputs(subject, settings, files, is_local))
        if output is None:
            write_table(None, batch.tables())
            summary = batch.summary
        else:
            summary = ResumableBatch(batch, output).run()
    return Summary(summary, report(subject.opened, batch.query, summary))


def _answer_objective(subject: Subject, settings: _Settings) -> Summary:
    """Do `maximize` with no directions, which takes the model's own objective."""
    header = subject.opened.form.header
    direction = header.objective_direction("maximize needs a file of directions")
    own = Maximize.of(header.coordinates.objective)
    has_one_optimum = not subject.key_names
    query = replace(
        own, mark_invalid=settings.query.mark_invalid, reports_minimum=own.reports_minimum and has_one_optimum
    )
    with tempfile.TemporaryDirectory(prefix="distmem-") as folder:
        path = os.path.join(folder, "objective.npy")
        np.save(path, direction[None])
        summary = _answer(subject, replace(settings, query=query), [path], are_local=True)
    if not own.reports_minimum:
        return summary
    optimum = f": {summary['minimum']:.15g}" if "minimum" in summary else ""
    return Summary(summary, f"{summary}\nthe model minimises, so its own optimum is minus the value{optimum}")


def answer_files(kind: type[Query], subject: Subject, *paths: Any, **options: Any) -> Summary:
    """Do the command of a query."""
    settings = _Settings.of(kind, options)
    if kind is Maximize and not paths:
        return _answer_objective(subject, settings)
    if len(paths) != len(kind.inputs) or not all(isinstance(path, str | os.PathLike) for path in paths):
        raise InputError(f"{kind.name} takes a path for its {' and one for its '.join(kind.inputs)}")
    return _answer(subject, settings, [os.fsdecode(path) for path in paths])
