"""The commands that answer queries: from their inputs and options to a batch, and on to a file or a data frame."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, fields, replace
from typing import Any

from distmem._checks import check_whole
from distmem._errors import InputError
from distmem._progress import Stage
from distmem._summary import Summary
from distmem._warnings import warn
from distmem.batch.frames import batch_frame
from distmem.batch.in_memory import array_source, open_in_memory
from distmem.batch.query_files import QueryFile, QueryFiles, QueryTable
from distmem.batch.report import report, warnings_of
from distmem.batch.resuming import ResumableBatch
from distmem.batch.run import Batch, BatchOptions
from distmem.batch.scenarios.inputs import ScenarioInputs, check_takes
from distmem.batch.scenarios.labels import SCENARIO
from distmem.batch.scenarios.source import KINDS, Scenarios, checked
from distmem.files.folder import check_apart
from distmem.files.pipes import spooled
from distmem.formats.sources import ReadOptions, path_of
from distmem.formats.tables.points import open_points
from distmem.formats.tables.writer import check_output, joined_tables, write_table
from distmem.forms.modes import Mode
from distmem.forms.subject import Routing, Subject
from distmem.queries.maximize import Maximize
from distmem.queries.query import Query

_AUDIT_SIZE = 1000  # queries: enough for an interval of a few percent


def _scenarios(whole: Any, tables: dict[str, Any]) -> Scenarios | None:
    """Give the scenarios, which come as one option, or as an option for each table."""
    if all(table is None for table in tables.values()):
        return None if whole is None else checked(whole)
    if whole is not None:
        raise InputError(f"scenarios and {' and '.join(tables)} say the same in two ways: give one")
    return Scenarios(**tables)


@dataclass(frozen=True)
class _Settings:
    """A command's options, sorted by who takes them."""

    query: Query
    routing: Routing
    batch: BatchOptions
    scenarios: Scenarios | None

    @classmethod
    def of(cls, kind: type[Query], given: dict[str, Any]) -> "_Settings":
        left = dict(given)

        def take(*names: str) -> dict[str, Any]:
            return {name: left.pop(name) for name in names if name in left}

        read = replace(left.pop("read", None) or ReadOptions(), **take(*(field.name for field in fields(ReadOptions))))
        by = left.pop("by", None) or ()
        scenarios = _scenarios(left.pop("scenarios", None), take(*KINDS))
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
        routing = Routing(by.split(",") if isinstance(by, str) else by, read, mode, query.mark_invalid)
        return cls(query, routing, BatchOptions(**of_batch), scenarios)


def _open_input(subject: Subject, settings: _Settings, name: str, given: Any, is_piped: bool) -> QueryFile:
    """Open the query's input of this name, which is a file's path or is in memory."""
    coordinates = subject.opened.form.header.coordinates
    read = settings.routing.read
    key_columns = subject.key_columns(settings.routing)
    has_scenarios = settings.scenarios is not None
    if has_scenarios and SCENARIO not in {*coordinates.shown, *read.id_columns, *read.ignored_columns}:
        key_columns = [SCENARIO]
    are_weights = settings.query.are_weights
    if name == "points" and subject.opened.form.mismatch_words:
        name = "schedules"
    path = path_of(given)
    if path is None:
        source, frame = open_in_memory(name, given, coordinates, read, are_weights, key_columns, has_scenarios)
        label = name if len(settings.query.inputs) > 1 or has_scenarios else source.label  # to tell frames apart
        return QueryTable(label, replace(source, label=label), given, frame)
    with Stage(f"read {path}"):
        source = open_points(path, coordinates, read, "weights" if are_weights else name, key_columns, has_scenarios)
    return QueryFile(path, replace(source, read=None) if is_piped else source)  # workers may not see a pipe's copy


def _open_inputs(subject: Subject, settings: _Settings, given: Sequence[Any], readable: Sequence[Any]) -> QueryFiles:
    """Open a query's inputs. `readable` are the `given` ones, with a temporary file in place of each pipe."""
    if not settings.query.inputs:
        return QueryFiles(
            [QueryTable("its own points", array_source("its own points", subject.opened.form.own_inputs()))]
        )
    named = zip(settings.query.inputs, given, readable, strict=True)
    files = [_open_input(subject, settings, name, copy, copy is not original) for name, original, copy in named]
    scenarios = settings.scenarios
    if scenarios is not None:
        return ScenarioInputs(subject.opened, files[0], scenarios.tables, scenarios.read or settings.routing.read)
    inputs = QueryFiles(files)
    id_column = settings.routing.read.id_column
    if id_column is not None and inputs.with_ids is None:
        raise InputError(
            f"--id-column is {id_column!r}, but no file with a row for each ray has that column: "
            f"check the headers of {' and '.join(file.path for file in files)}"
        )
    inputs.routes = subject.route([(file.path, file.source) for file in files], settings.routing)
    return inputs


@contextmanager
def _opened_inputs(subject: Subject, settings: _Settings, given: Sequence[Any]) -> Iterator[QueryFiles]:
    """Open a query's inputs and any scenarios. Those that come through a pipe can only be read within."""
    tables = {} if settings.scenarios is None else settings.scenarios.tables
    if tables:
        check_takes(subject.opened, settings.query, list(tables))
        if settings.routing.mode.mode != "exact":
            raise InputError(f"--mode is {settings.routing.mode.mode!r}, but scenarios are answered exactly")
    with spooled([*given, *tables.values()]) as readable:
        check_apart(settings.batch.output, [path for path in map(path_of, readable) if path])
        if settings.scenarios is not None:
            copies = dict(zip(tables, readable[len(given) :], strict=True))
            settings = replace(settings, scenarios=replace(settings.scenarios, **copies))
        yield _open_inputs(subject, settings, given, readable[: len(given)])


def _plan(subject: Subject, settings: _Settings, inputs: QueryFiles) -> Batch:
    """Prepare the query for this store, in its mode, and note the settings that decide the results."""
    opened = subject.opened
    query = settings.query
    mode = settings.routing.mode
    if isinstance(inputs, ScenarioInputs):
        query = replace(query, scenarios=inputs.plan)
    if "k" in query.options:  # a table lists no more rows than there are
        query = replace(query, k=max(1, min(query.k, opened.form.longest_ranking(query))))
    query, calibration = opened.modes.apply(opened.prepare(query), inputs.n_queries, mode)

    read_with = {name: value for name, value in asdict(settings.routing.read).items() if value is not None}
    described: dict[str, Any] = {"mode": mode.mode, "read_with": str(read_with)}
    if calibration is None:
        return Batch(opened, query, inputs, replace(settings.batch, described=described, audit_size=0))
    described |= {"eps": query.eps, "recall": mode.recall, "calibration": asdict(calibration)}
    return Batch(opened, query, inputs, replace(settings.batch, described=described))


@contextmanager
def _planned(kind: type[Query], subject: Subject, given: Sequence[Any], options: dict[str, Any]) -> Iterator[Batch]:
    """Check a command's inputs and options, and give its batch, which must be run within."""
    settings = _Settings.of(kind, options)
    output = settings.batch.output
    header = subject.opened.form.header
    if isinstance(settings.query, Maximize) and not given:  # the model's own objective
        given = [header.objective_direction("maximize needs directions")]
        settings = replace(settings, query=settings.query.of(header.coordinates.objective))
    if len(given) != len(kind.inputs):
        hint = ", and options by name, as in k=3" if "k" in kind.options else ""
        raise InputError(f"{kind.name} takes {' and '.join(kind.inputs) or 'no inputs'}, as files or in memory{hint}")
    check_output(output)
    subject.opened.check(settings.query)
    with _opened_inputs(subject, settings, given) as inputs:
        yield _plan(subject, settings, inputs)


@contextmanager
def scenario_inputs(subject: Subject, query: Query, given: Any, mode: Mode, scenarios: Any) -> Iterator[ScenarioInputs]:
    """Open the queries and the scenarios of a call in Python, which must be answered within."""
    if path_of(given) is not None:
        raise InputError(f"{query.inputs[0]} is a file's path: read it first, or use `table` or `run`")
    settings = _Settings(query, Routing((), ReadOptions(), mode, False), BatchOptions(), checked(scenarios))
    subject.opened.check(query)
    with _opened_inputs(subject, settings, [given]) as inputs:
        assert isinstance(inputs, ScenarioInputs)
        with inputs.explaining(subject.opened.form.column_names):
            yield inputs


def run_query(kind: type[Query], subject: Subject, *inputs: Any, **options: Any) -> Summary:
    """Do the command of a query, which writes a file or prints CSV."""
    with _planned(kind, subject, inputs, options) as batch:
        if batch.options.output is None:
            write_table(None, batch.tables())
            summary = batch.summary
        else:
            summary = ResumableBatch(batch, batch.options.output).run()
    summary = subject.batch_summary(summary)
    return Summary(summary, report(subject.opened, batch.query, summary))


def query_frame(kind: type[Query], subject: Subject, *inputs: Any, names: bool = True, **options: Any) -> Any:
    """Give the table that the command of a query writes, as a data frame."""
    with _planned(kind, subject, inputs, options) as batch:
        table = joined_tables(list(batch.tables()))
    if names and kind.frequent:  # once for the whole batch, since each block would read the store's names anew
        table |= subject.opened.form.name_results(batch.query, table)
    for warning in warnings_of(subject.opened, batch.query, batch.summary):
        warn(warning)
    return batch_frame(batch, subject.with_typed_keys(table))
