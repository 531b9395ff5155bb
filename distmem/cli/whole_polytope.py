"""Commands about the polytope as a whole."""

from typing import Any

import click

from distmem.cli import options
from distmem.cli.terminal import run

_RESUMES = "with -o, the same command resumes the job"


@click.command()
@click.argument("store")
@click.option(
    "--columns", callback=options.listed, metavar="A,B,...", help="Only these coordinates: names, or numbers."
)
@click.option(
    "--fraction", type=float, metavar="F", help="Keep the model's objective at this share of its best, or more."
)
@options.output
@options.cluster
def box(store: str, **given: Any) -> None:
    """Give the least and the greatest value of each coordinate.

    Columns: coordinate, lower and upper. With --fraction, that is a metabolic model's flux variability. With -o, a job
    that was cut short resumes when it is run again.
    """
    run(store, [], given, _RESUMES)


@click.command()
@click.argument("store")
@click.option(
    "-o", "--output", metavar="OUT", help="A .csv, .npz, .ine or .zarr path. [default: CSV on standard output]"
)
@click.option("--store", "new", metavar="NEW", help="Index the rows that remain, with their numbers and names.")
@click.option("--overwrite", is_flag=True, help="Replace the store at NEW.")
@click.option("--names", is_flag=True, help="Add a column, constraint, to the CSV: each row's name, or its number.")
@options.cluster
def reduce(store: str, new: str | None, **given: Any) -> None:
    """Remove every row that the others imply.

    Of an empty polytope, what remains is a conflict: without any one of its rows, the rest can be met. Of a
    hull, the extreme points remain, and OUT is a table or an .ext file.
    """
    output = given["output"]
    if new is None:
        options.refuse("overwrite", "without --store: add it, or leave this out")
    writes_csv = new is None if output is None else output.lower().endswith(".csv")
    if not writes_csv:
        options.refuse("names", "unless CSV is written: add -o with a .csv path, or leave it out")
    run(store, [], given | {"store": new})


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
def sample(store: str, n: int, **given: Any) -> None:
    """Draw N uniform points.

    A billiard walk runs until they are worth at least N/2 independent ones. With --burn-in, --thin or --chains,
    the walk is hit-and-run.
    """
    run(store, [n], given)


@click.command()
@click.argument("store")
@click.option("--axes", default="0,1", show_default=True, metavar="X,Y", help="Two coordinates: names, or numbers.")
@options.output
@options.cluster
def shadow(store: str, **given: Any) -> None:
    """Give the corners of the polytope as it is seen along two axes, counterclockwise."""
    run(store, [], given)


@click.command()
@click.argument("store")
@options.output
@options.cluster
def vertices(store: str, **given: Any) -> None:
    """List each vertex of a bounded polytope once."""
    run(store, [], given)


@click.command()
@click.argument("store")
@click.option("--error", default=0.05, show_default=True, metavar="E", help="The standard error of the logarithm.")
@click.option("--json", is_flag=True, help="Print JSON, with null for what is not finite.")
@click.option("-o", "--output", metavar="OUT", help="A table's path. [default: standard output]")
@options.seed
@options.cluster
def volume(store: str, **given: Any) -> None:
    """Give the volume, within the polytope's own flat.

    It is exact in few dimensions, and else an estimate. A family gets a table, with a row for each member.
    """
    if given["json"]:
        options.refuse("output", "with --json: leave it out")
    run(store, [], given, _RESUMES)


@click.command()
@click.argument("store")
@click.option(
    "-o", "--output", default="slice.png", show_default=True, metavar="OUT", help="A .png, .svg or .pdf path."
)
@click.option("--axes", default="0,1", show_default=True, metavar="X,Y", help="Two coordinates: names, or numbers.")
@click.option("--at", metavar="X0,X1,...", help="A point inside that the slice goes through. [default: the centre]")
@click.option("--shadow", is_flag=True, help="Draw the whole polytope as it is seen along the axes.")
@click.option("--section", is_flag=True, help="With --shadow: draw the slice too.")
@click.option("--points", metavar="FILE", help="A table of points to draw on top.")
@click.option(
    "--member", multiple=True, metavar="KEY", help="Of a family, with commas between its columns. It can be repeated."
)
@options.cluster
def plot(store: str, **given: Any) -> None:
    """Draw a two-dimensional slice or shadow, and label the constraints that bound it."""
    if not given["shadow"]:
        options.refuse("section", "without --shadow, since the slice is then drawn anyway: leave it out")
    elif not given["section"]:
        options.refuse("at", "on a shadow: add --section, or leave it out")
    run(store, [], given)
