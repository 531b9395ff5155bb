"""Commands that answer a file of queries."""

from dataclasses import asdict, replace
from typing import Any

import click

from distmem._errors import InputError
from distmem._progress import Stage
from distmem.cli import options
from distmem.cli.terminal import progress, summarise, working


def _refuse_idle_options(paths: list[str], given: dict[str, Any]) -> None:
    if given.get("mode") == "exact":
        options.refuse("eps recall probes audit_size", "in exact mode: add --mode lsh, or leave it out")
    if given["output"] is None:
        options.refuse("overwrite", "on standard output: add -o, or leave it out")
    if given.get("assume_inside"):
        options.refuse("atol", "where the origins are not checked: leave out it, or --assume-inside")
    options.refuse_text_options(paths)


def _open(kind: str, store: str, path: str, copy: str, read: Any) -> Any:
    import distmem
    from distmem.batch.query_files import QueryFile
    from distmem.formats.tables.points import open_points

    coordinates = distmem.open(store)._manifest.coordinates
    with Stage(f"read {path}"):
        source = open_points(copy, coordinates, read, id_optional=kind == "shoot", are_weights=kind == "maximize")
    return QueryFile(copy, source if copy == path else replace(source, read=None))


def _answer(kind: str, store: str, paths: list[str], copies: list[str], given: dict[str, Any]) -> dict[str, Any]:
    import distmem
    from distmem.batch.query_files import QueryFiles
    from distmem.batch.run import Batch, BatchOptions
    from distmem.shard.question import Question

    _refuse_idle_options(copies, given)
    read = options.take(distmem.ReadOptions, given)
    probes, mode, recall = given.pop("probes", None), given.pop("mode", "exact"), given.pop("recall", 0.9)
    given["kind"] = kind
    question = options.take(Question, given)
    options.check_output(given["output"], [store, *copies])
    # What is wrong with the files shows before a cluster starts.
    inputs = QueryFiles([_open(kind, store, path, copy, read) for path, copy in zip(paths, copies, strict=True)])
    if read.id_column is not None and inputs.id_name is None:
        raise InputError(
            f"--id-column is {read.id_column!r}, but no file with a row for each ray has that column: "
            f"check the headers of {' and '.join(paths)}"
        )

    rerun = "with -o, a rerun would resume the job" if given["output"] is None else "the same command resumes the job"
    with working(given, if_stopped=rerun) as client:
        index = distmem.open(store, client=client)
        if kind == "project":
            index._check_not_empty()
        question, found = index._with_mode(question, inputs.n_rows, mode, recall, probes)
        read_with = {name: value for name, value in asdict(read).items() if value is not None}
        given["described"] = {"mode": mode, "read_with": str(read_with)}
        if found is not None:
            given["described"] |= {"eps": question.eps, "recall": recall, "calibration": asdict(found)}
        else:
            given["audit_size"] = 0
        return Batch(index._coordinator, question, inputs, options.take(BatchOptions, given)).run()


def _run(kind: str, store: str, paths: list[str], given: dict[str, Any]) -> None:
    from distmem.files.pipes import spooled

    with progress(given["output"] is None), spooled(paths) as copies:
        summary = _answer(kind, store, paths, copies, given)
    summarise(kind, summary)


@click.command()
@click.argument("store")
@click.argument("points")
@options.batch
@options.names
@options.tolerances
@options.mode
@options.table
@options.cluster
def contains(store: str, points: str, **given: Any) -> None:
    """Say whether each of POINTS is inside.

    Columns: inside, and facet, a row (from 0) that the point violates, or -1. With -o, a job that was
    cut short resumes when it is run again.
    """
    _run("contains", store, [points], given)


@click.command()
@click.argument("store")
@click.argument("origins")
@click.argument("directions")
@options.batch
@options.names
@options.tolerances
@click.option("--assume-inside", is_flag=True, help="Do not check the origins, which is half the work.")
@options.mode
@options.table
@options.cluster
def shoot(store: str, origins: str, directions: str, **given: Any) -> None:
    """Find where each ray leaves: at origin + t * direction.

    A file with one row serves every ray. Columns: t, facet, status (0 hit, 1 unbounded, 2 origin
    outside, 3 invalid) and steps.
    """
    _run("shoot", store, [origins, directions], given)


@click.command()
@click.argument("store")
@click.argument("points")
@options.batch
@options.names
@options.tolerances
@options.table
@options.cluster
def margin(store: str, points: str, **given: Any) -> None:
    """Give each point's distance to the nearest facet's plane.

    Columns: distance, which is negative outside, and facet.
    """
    _run("margin", store, [points], given)


@click.command()
@click.argument("store")
@click.argument("points")
@click.option("-k", type=click.IntRange(1, 100_000), required=True, metavar="K", help="Rows to give for each point.")
@options.batch
@options.names
@options.tolerances
@options.table
@options.cluster
def tightest(store: str, points: str, **given: Any) -> None:
    """List the K rows that each point violates most, or is nearest to.

    K rows for each point, worst first. Columns: point (from 0), distance, which is negative for a violation,
    and facet.
    """
    _run("tightest", store, [points], given)


@click.command()
@click.argument("store")
@click.argument("directions")
@options.batch
@options.table
@options.cluster
def maximize(store: str, directions: str, **given: Any) -> None:
    """Find the most of c.x over the polytope, for each direction c.

    Columns: value, status (0 optimal, 1 unbounded, 2 empty, 3 unproved), and the coordinates of a point that
    attains it.
    """
    _run("maximize", store, [directions], given)


@click.command()
@click.argument("store")
@click.argument("points")
@options.batch
@options.tolerances
@options.table
@options.cluster
def project(store: str, points: str, **given: Any) -> None:
    """Find the point of the polytope that is nearest to each of POINTS.

    Columns: distance, and the coordinates. A point that is inside stays where it is.
    """
    _run("project", store, [points], given)
