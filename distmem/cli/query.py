"""Commands that ask an index."""

from dataclasses import asdict
from typing import Any

import click

from distmem._errors import InputError
from distmem.cli import options
from distmem.cli.terminal import counted, say, summarise, working


def _check_output(output: str | None, inputs: list[str]) -> None:
    from distmem.files.folder import Folder
    from distmem.formats.tables.writer import check_output

    check_output(output)
    for path in inputs if output else ():
        if f"{Folder.at(output).url}/".startswith(f"{Folder.at(path).url}/"):
            raise InputError(f"-o {output} would write over {path}: choose another path")


def _refuse_idle_options(paths: list[str], given: dict[str, Any]) -> None:
    if given.get("mode") == "exact":
        options.refuse("eps recall probes audit_size", "in exact mode: add --mode lsh, or leave it out")
    if given["output"] is None:
        options.refuse("overwrite", "on standard output: add -o, or leave it out")
    if given.get("assume_inside"):
        options.refuse("atol", "where the origins are not checked: leave out it, or --assume-inside")
    options.refuse_text_options(paths)


def _run(kind: str, store: str, paths: list[str], given: dict[str, Any]) -> None:
    import distmem
    from distmem.batch.query_files import QueryFile, QueryFiles
    from distmem.batch.run import Batch, BatchOptions
    from distmem.formats.tables.points import open_points
    from distmem.shard.question import Question

    _refuse_idle_options(paths, given)
    read = options.take(distmem.ReadOptions, given)
    probes, mode, recall = given.pop("probes", None), given.pop("mode", "exact"), given.pop("recall", 0.9)
    given["kind"] = kind
    question = options.take(Question, given)
    _check_output(given["output"], [store, *paths])
    manifest = distmem.open(store)._manifest  # what is wrong with the files shows before a cluster starts
    names = None if manifest.column_names is None else tuple(manifest.column_names)
    sources = [open_points(path, manifest.n_dims, names, read, id_optional=kind == "shoot") for path in paths]
    inputs = QueryFiles([QueryFile(path, source) for path, source in zip(paths, sources, strict=True)])
    if read.id_column is not None and inputs.id_name is None:
        raise InputError(
            f"--id-column is {read.id_column!r}, but no file with a row for each ray has that column: "
            f"check the headers of {' and '.join(paths)}"
        )

    with working(given, prints_results=given["output"] is None) as client:
        index = distmem.open(store, client=client)
        question, found = index._with_mode(question, inputs.n_rows, mode, recall, probes)
        read_with = {name: value for name, value in asdict(read).items() if value is not None}
        given["described"] = {"mode": mode, "read_with": str(read_with)}
        if found is not None:
            given["described"] |= {"eps": question.eps, "recall": recall, "calibration": asdict(found)}
        else:
            given["audit_size"] = 0
        summary = Batch(index._coordinator, question, inputs, options.take(BatchOptions, given)).run()
    summarise(kind, summary)


@click.command()
@click.argument("store")
@click.argument("points")
@options.batch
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
@options.table
@options.cluster
def margin(store: str, points: str, **given: Any) -> None:
    """Give each point's distance to the nearest facet's plane.

    Columns: distance, which is negative outside, and facet.
    """
    _run("margin", store, [points], given)


@click.command()
@click.argument("store")
@click.argument("n", type=click.IntRange(min=0))
@options.output
@options.seed
@click.option("--burn-in", type=click.IntRange(min=0), metavar="N", help="Steps before a chain's first point.")
@click.option("--thin", type=click.IntRange(min=1), metavar="N", help="Steps between a chain's points.")
@click.option("--chains", type=click.IntRange(min=1), metavar="N", help="Chains that walk in step.")
@options.cluster
def sample(store: str, n: int, output: str | None, **given: Any) -> None:
    """Draw N near-uniform points by hit-and-run."""
    import distmem
    from distmem.files.paths import suffix
    from distmem.formats.tables.writer import write_points
    from distmem.formats.tables.zarr_writer import check_replaceable

    _check_output(output, [store])
    if output and suffix(output) == ".zarr":
        check_replaceable(output)
    with working(given) as client:
        index = distmem.open(store, client=client)
        points = index.sample(n, **given)
    names = index._manifest.column_names
    write_points(output, points, None if names is None else tuple(names))
    say(f"{counted(n, 'point')} in {counted(index.n_dims, 'dimension')}")
