"""The commands that answer files of queries."""

import os
import tempfile
from collections.abc import Sequence
from dataclasses import asdict, fields, replace
from typing import Any

import numpy as np

from distmem._errors import InputError
from distmem._progress import Stage, printable, say
from distmem.api.results import Summary
from distmem.batch.query_files import QueryFile, QueryFiles
from distmem.batch.run import Batch, BatchOptions
from distmem.coordinator.coordinator import Coordinator
from distmem.files.folder import check_apart
from distmem.files.pipes import spooled
from distmem.formats.names import listing, plural
from distmem.formats.sources import ReadOptions
from distmem.formats.tables.keys import Calendar
from distmem.formats.tables.points import open_points
from distmem.formats.tables.stray_keys import sounds_like_a_key
from distmem.formats.tables.writer import check_output
from distmem.forms.dense.calibration import Mode, in_mode
from distmem.forms.form import Form, Members
from distmem.forms.grid.loading import Loading
from distmem.queries.maximize import Maximize
from distmem.queries.query import Query, whole
from distmem.queries.tightest import Tightest
from distmem.solving.doubts import noise_note
from distmem.solving.locating import prepared

_SIGNS = {"nonnegative": "with a margin of 0 or more", "negative": "with a negative margin"}


def _taken(options: dict[str, Any], *names: str) -> dict[str, Any]:
    return {name: options.pop(name) for name in names if name in options}


def _open(
    coordinator: Coordinator, role: str, path: str, copy: str, read: ReadOptions, by: Sequence[str], is_local: bool
) -> QueryFile:
    with Stage(f"read {path}"):
        source = open_points(copy, coordinator.form.header.coordinates, read, role, by)
    return QueryFile(copy, source if copy == path and not is_local else replace(source, read=None))


def _route(form: Members, inputs: QueryFiles, by: Any, mode: Mode, read: ReadOptions, mark_invalid: bool) -> None:
    if mode.mode != "exact":
        raise InputError(f"--mode is {mode.mode}, but a family answers exactly: leave it out")
    with Stage("match the keys"):
        inputs.route(form.keys, Calendar(read.day_first, read.timezone), mark_invalid)
    if inputs.members is None:
        lack = f"{inputs.files[-1].path} has no column {listing(by or form.keys.names)}"
        if by:
            raise InputError(f"{lack}, which --by names")
        for name in filter(sounds_like_a_key, inputs.files[-1].source.labels):
            raise InputError(
                f"{lack}, but it has {name!r}. To route the queries by that, add --by '{name}'. To have every member "
                "answer each of them, name it with --id-column or --ignore"
            )
        say(f"{lack}, so every member answers each query. To route them by other columns, name those with --by")


def _answer_objective(coordinator: Coordinator, options: dict[str, Any]) -> Summary:
    """`maximize` with no directions."""
    form = coordinator.form
    direction = form.objective("maximize needs a file of directions")
    query = Maximize.of(form.header.coordinates.objective)
    settings = {"constant": query.constant, "reports_minimum": query.reports_minimum and not isinstance(form, Members)}
    with tempfile.TemporaryDirectory(prefix="distmem-") as folder:
        path = os.path.join(folder, "objective.npy")
        np.save(path, direction[None])
        summary = _answer(Maximize, coordinator, [path], options, settings)
    if not query.reports_minimum:
        return summary
    optimum = f": {summary['minimum']:.15g}" if "minimum" in summary else ""
    return Summary(summary, f"{summary}\nthe model minimises, so its own optimum is minus the value{optimum}")


def answer_files(kind: type[Query], coordinator: Coordinator, *paths: Any, **options: Any) -> Summary:
    if kind is Maximize and not paths:
        return _answer_objective(coordinator, options)
    if len(paths) != len(kind.inputs) or not all(isinstance(path, str | os.PathLike) for path in paths):
        raise InputError(f"{kind.name} takes a path for its {' and one for its '.join(kind.inputs)}")
    return _answer(kind, coordinator, list(map(os.fsdecode, paths)), options)


def _answer(
    kind: type[Query],
    coordinator: Coordinator,
    names: list[str],
    options: dict[str, Any],
    settings: dict[str, Any] | None = None,
) -> Summary:
    """`settings` are the query's own, for a model's objective. Only this process can read that one's file."""
    is_local = settings is not None
    given = _taken(options, *(field.name for field in fields(ReadOptions)))
    read = replace(options.pop("read", None) or ReadOptions(), **given)
    form = coordinator.form
    by = options.pop("by", None)
    own = form.keys.names if isinstance(form, Members) else ()
    if (by := [by] if isinstance(by, str) else by) and len(by) != len(own):
        raise InputError(
            f"--by lists {plural(len(by), 'column')}, but "
            + (f"a key is {listing(own)}" if own else "this is no family")
        )
    if read.timezone is not None and not (own or read.where):
        raise InputError("--timezone is for a family's keys or for --where, so it has no effect here: leave it out")
    has_mode = "mode" in kind.options
    mode = Mode(**_taken(options, *Mode._fields * has_mode))
    audit_size = whole("audit_size", options.pop("audit_size", 1000), 1) if has_mode else 0
    query = kind(**_taken(options, "mark_invalid", *kind.options, *["eps"] * has_mode), **(settings or {}))
    batch = BatchOptions(**_taken(options, "output", "overwrite", *["names"] * bool(kind.frequent)))
    if options:
        raise InputError(f"{kind.name} has no option {next(iter(options))!r}")
    check_output(batch.output)
    coordinator.cost(query)  # a form may refuse

    with spooled(names) as copies:
        check_apart(batch.output, copies)
        files = zip(["weights"] if query.are_weights else query.inputs, names, copies, strict=True)
        inputs = QueryFiles([_open(coordinator, *each, read, by or own, is_local) for each in files])
        if read.id_column is not None and inputs.id_name is None:
            raise InputError(
                f"--id-column is {read.id_column!r}, but no file with a row for each ray has that column: "
                f"check the headers of {' and '.join(names)}"
            )
        if isinstance(form, Members):
            _route(form, inputs, by, mode, read, query.mark_invalid)
        if isinstance(query, Tightest | Loading):
            query = replace(query, k=max(1, min(query.k, _most_ranked(form, query))))
        query = prepared(coordinator, query)
        query, found = in_mode(coordinator, query, inputs.n_rows, mode)
        read_with = {name: value for name, value in asdict(read).items() if value is not None}
        described = {"mode": mode.mode, "read_with": str(read_with)}
        if found is not None:
            described |= {"eps": query.eps, "recall": mode.recall, "calibration": asdict(found)}  # type: ignore[dict-item]
        batch = replace(batch, described=described, audit_size=audit_size * (found is not None))
        summary = Batch(coordinator, query, inputs, batch).run()
    return Summary(summary, "\n".join(_report(coordinator, query, summary)))


def _most_ranked(form: Form, query: Tightest | Loading) -> int:
    """A table of results lists no more rows or branches than there are."""
    if isinstance(query, Loading):
        return int(form.describe()["n_branches"])
    return form.most_rows if isinstance(form, Members) else form.header.n_rows


def _percent(interval: list[float]) -> str:
    return f"95% interval {interval[0]:.2%} to {interval[1]:.2%}"


def _report(coordinator: Coordinator, query: Query, summary: dict[str, Any]) -> list[str]:
    counts = [f"{count:,} {_SIGNS.get(name, name.replace('_', ' '))}" for name, count in summary["counts"].items()]
    noun = "ray" if len(query.inputs) > 1 else query.inputs[0].removesuffix("s")
    fresh = summary["queries"] - summary["resumed"]
    seconds = summary["seconds"]
    speed = f" in {seconds:.1f} s ({fresh / seconds:,.0f} per second)" if fresh else ""
    lines = [f"{plural(summary['queries'], noun)}{speed}{': ' if counts else ''}{', '.join(counts)}"]
    if summary.get("within_tolerance"):
        lines.append(
            f"{summary['within_tolerance']:,} of those with a negative margin are inside, within the tolerance"
        )
    if unproved := summary["counts"].get("unproved"):
        note = noise_note(coordinator)
        lines.append(f"warning: {plural(unproved, noun)} had no answer that float64 could prove: see nan{note}")
    if summary["resumed"]:
        lines.append(f"resumed: {summary['resumed']:,} were already done by an earlier run")
    lines += [f"most often {query.frequent}:"] * bool(summary["frequent_facets"])
    for entry in summary["frequent_facets"]:
        name = "" if entry["name"] is None else f" ({printable(entry['name'])})"
        lines.append(f"  {entry['count']:>10,}  {query.subject.replace('facet', 'row')} {entry[query.subject]}{name}")
    if found := summary.get("calibration"):
        how = f"used {found['probes']} probes" if found["path"] == "lsh" else "used the exact path"
        lines.append(f"LSH mode {how}: {found['reason']}")
    if audit := summary["audit"]:
        lines.append(
            f"audit: {audit['wrong']:,} of {audit['sampled']:,} sampled {noun}s differ from the exact answer: "
            f"error rate {audit['error_rate']:.2%} ({_percent(audit['interval'])})"
        )
    if audit and audit["promised"]:
        lines.append(
            f"audit: recall {audit['recall']:.2%} on the {audit['promised']:,} that the promise covers "
            f"({_percent(audit['recall_interval'])})"
        )
        if audit["recall_interval"][1] < (recall := summary["recall"]):
            lines.append(f"warning: that is below {recall}: for this batch, raise --recall or use --mode exact")
    return lines
