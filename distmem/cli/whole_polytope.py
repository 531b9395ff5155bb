"""Commands about the polytope as a whole."""

import decimal
import json
import math
import time
from dataclasses import asdict, astuple
from typing import Any

import click

from distmem._errors import InputError, abridged
from distmem._progress import printable
from distmem.cli import options
from distmem.cli.terminal import counted, say, working


@click.command()
@click.argument("store")
@options.output
@options.cluster
def box(store: str, output: str | None, **given: Any) -> None:
    """Give the least and the greatest value of each coordinate.

    Columns: coordinate, lower and upper. For a metabolic model, that is its flux variability.
    """
    import numpy as np

    import distmem
    from distmem.formats.tables.writer import check_whole_table, write_whole_table

    options.check_apart(output, [store])
    check_whole_table(output)
    with working(given) as client:
        index, start = distmem.open(store, client=client), time.monotonic()
        lower, upper = index.bounding_box()
        if index.slack is not None:
            lower, upper = np.hstack([(lower, upper), index.bounding_box([index.slack])])
    names = index._manifest.coordinates.shown_with_slack
    write_whole_table(output, {"coordinate": names, "lower": lower, "upper": upper})
    open_sides = int(np.isneginf(lower).sum() + np.isposinf(upper).sum())
    state = ": the polytope is empty" if (lower > upper).any() else f": {counted(open_sides, 'side')} unbounded"
    say(f"{counted(len(names), 'coordinate')} in {time.monotonic() - start:.1f} s{state}")


def _write_csv(output: str | None, store: Any, rows: Any, names: bool) -> None:
    import numpy as np

    from distmem.formats.names import distinct_keys
    from distmem.formats.tables.writer import write_table

    if rows.equal.any():
        say("warning: CSV cannot mark an equality, so each is written as two rows. The other formats can")
    picks = np.repeat(np.arange(len(rows.b)), 1 + rows.equal)
    rows, signs = rows.take(picks), np.where(np.diff(picks, prepend=-1) == 0, -1.0, 1.0)
    columns = store.manifest.coordinates.shown
    table = dict(zip(distinct_keys(columns, ("b", "constraint"), False), rows.A.T * signs + 0.0, strict=True))
    labels = {"constraint": store.row_names(rows.numbers)} if names else {}
    write_table(output, [labels | table | {"b": rows.b * signs + 0.0}])


@click.command()
@click.argument("store")
@click.option(
    "-o", "--output", metavar="OUT", help="A .csv, .npz, .ine or .zarr path. [default: CSV on standard output]"
)
@click.option("--store", "new", metavar="NEW", help="Index the rows that remain, with their numbers and names.")
@click.option("--overwrite", is_flag=True, help="Replace the store at NEW.")
@click.option("--names", is_flag=True, help="Add a column, constraint, to the CSV: each row's name, or its number.")
@options.cluster
def reduce(store: str, output: str | None, new: str | None, overwrite: bool, names: bool, **given: Any) -> None:
    """Remove every row that the others imply.

    Of an empty polytope, what remains is a conflict: without any one of its rows, the rest can be met.
    """
    import distmem
    from distmem.building.build import BuildOptions, build_index
    from distmem.building.reduced import as_source
    from distmem.coordinator.whole_polytope import needed_rows
    from distmem.files.folder import Folder
    from distmem.files.paths import suffix
    from distmem.formats.polytopes.writer import check_polytope_output, write_polytope
    from distmem.store.record import check_available

    if new is None:
        options.refuse("overwrite", "without --store: add it, or leave this out")
    else:
        check_available(Folder.at(new), overwrite)
        if Folder.at(new).url.startswith(f"{Folder.at(store).url}/"):
            raise InputError(f"--store {new} lies within {store}: choose another path")
    if new is not None if output is None else suffix(output) != ".csv":
        options.refuse("names", "unless CSV is written: add -o with a .csv path, or leave it out")
    options.check_apart(output, [store, *filter(None, [new])])
    check_polytope_output(output)
    with working(given, prints_results=output is None and new is None) as client:
        index, start = distmem.open(store, client=client), time.monotonic()
        rows, empty = needed_rows(index._coordinator), index._coordinator.location.shape == "empty"
        source = as_source(index._store, rows)
        if output is not None and suffix(output) != ".csv":
            write_polytope(output, source)
        elif output is not None or new is None:
            _write_csv(output, index._store, rows, names)
        if new is not None:
            settings = BuildOptions(seed=index._manifest.seed, overwrite=overwrite)
            build_index(source, [], Folder.at(new), settings, index._coordinator.runner)
    say(f"kept {len(rows.b):,} of {counted(index.n_facets, 'row')} in {time.monotonic() - start:.1f} s")
    if empty:
        conflict = abridged(index._store.row_names(rows.numbers[:11]), len(rows.b))
        say(f"the polytope is empty. These rows conflict: {printable(conflict)}")


@click.command()
@click.argument("store")
@click.argument("n", type=click.IntRange(min=0))
@options.output
@options.seed
@click.option("--time-limit", type=float, metavar="SECONDS", help="Stop about then, and say what that cost.")
@click.option("--burn-in", type=click.IntRange(min=0), metavar="N", help="Hit-and-run: steps to a chain's first point.")
@click.option("--thin", type=click.IntRange(min=1), metavar="N", help="Hit-and-run: steps between a chain's points.")
@click.option("--chains", type=click.IntRange(min=1), metavar="N", help="Hit-and-run: the number of chains.")
@options.cluster
def sample(store: str, n: int, output: str | None, **given: Any) -> None:
    """Draw N uniform points.

    A billiard walk runs until they are worth at least N/2 independent ones. With --burn-in, --thin or --chains,
    the walk is hit-and-run.
    """
    import distmem
    from distmem._arguments import sample_settings
    from distmem.coordinator.sampling import Drawing, SampleOptions
    from distmem.formats.tables.writer import check_whole_table, write_points

    options.check_apart(output, [store])
    check_whole_table(output)
    settings = SampleOptions(*sample_settings(*astuple(options.take(SampleOptions, given))))
    with working(given, prints_results=output is None) as client:
        index, start = distmem.open(store, client=client), time.monotonic()
        drawing = Drawing(index._coordinator, n, settings)
        write_points(output, drawing, (n, index.n_dims), index._manifest.column_names)
    say(f"{counted(n, 'point')} in {counted(index.n_dims, 'dimension')}, in {time.monotonic() - start:.1f} s")
    if (report := drawing.report).walk != "none":
        say(f"{report.walk} walk, {counted(report.chains, 'chain')}: {drawing.figures()}")
    drawing.warn()


@click.command()
@click.argument("store")
@click.option("--error", default=0.05, show_default=True, metavar="E", help="The standard error of the logarithm.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON, with null for what is not finite.")
@options.seed
@options.cluster
def volume(store: str, error: float, as_json: bool, seed: int, **given: Any) -> None:
    """Estimate the volume, within the polytope's own flat."""
    import distmem

    with working(given) as client:
        size = distmem.open(store, client=client).volume(error, seed)
    if as_json:
        finite = {name: None if value in (math.inf, -math.inf) else value for name, value in asdict(size).items()}
        click.echo(json.dumps(finite | {"empty": size.dimension is None, "unbounded": size.log == math.inf}, indent=2))
    elif not math.isfinite(size.log):
        click.echo(f"volume     {size.value:g}: the polytope is {'unbounded' if size.log > 0 else 'empty'}")
    else:
        value = decimal.Context(prec=6).exp(decimal.Decimal(size.log))
        click.echo(f"volume     {value:g}\nlog        {size.log:.6g} +- {size.error:.2g}\ndimension  {size.dimension}")
