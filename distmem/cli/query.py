"""Commands that answer a file of queries."""

from typing import Any

import click

from distmem.cli import options
from distmem.cli.terminal import run

_K_RANGE = click.IntRange(1, 100_000)  # rows of results for each point
_point_names = click.option(
    "--names", is_flag=True, help="Add a column, name, from the --id-column that the hull was built with."
)


def _run(store: str, paths: list[str], given: dict[str, Any]) -> None:
    """Refuse the options that could have no effect, and run the current command on these files of queries."""
    if given.get("mode") == "exact":
        options.refuse("eps recall probes audit_size", "in exact mode: add --mode lsh, or leave it out")
    if given["output"] is None:
        options.refuse("overwrite", "on standard output: add -o, or leave it out")
    if given.get("assume_inside"):
        options.refuse("atol", "where the origins are not checked: leave out it, or --assume-inside")
    options.refuse_text_options(paths + [given[kind] for kind in ("bounds", "ratings", "loads") if given.get(kind)])

    if_stopped = "the same command resumes the job" if given["output"] else "with -o, a rerun would resume the job"
    run(store, paths, given, if_stopped)


@click.command()
@click.argument("store")
@click.argument("points")
@options.batch
@options.grid_scenarios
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
    _run(store, [points], given)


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
    _run(store, [origins, directions], given)


@click.command()
@click.argument("store")
@click.argument("points")
@options.batch
@options.names
@options.equalities
@options.tolerances
@options.table
@options.cluster
def margin(store: str, points: str, **given: Any) -> None:
    """Give each point's distance to the nearest facet's plane.

    Columns: distance, which is negative outside, and facet.
    """
    _run(store, [points], given)


@click.command()
@click.argument("store")
@click.argument("points")
@click.option("-k", type=_K_RANGE, required=True, metavar="K", help="Rows to give for each point.")
@options.batch
@options.names
@options.equalities
@options.tolerances
@options.table
@options.cluster
def tightest(store: str, points: str, **given: Any) -> None:
    """List the K rows that each point violates most, or is nearest to.

    K rows for each point, worst first. Columns: point (from 0), distance, which is negative for a violation,
    and facet.
    """
    _run(store, [points], given)


@click.command()
@click.argument("store")
@click.argument("points")
@click.option("-k", type=_K_RANGE, default=1, show_default=True, help="Branches for each point.")
@options.batch
@options.grid_scenarios
@options.names
@options.table
@options.cluster
def loading(store: str, points: str, **given: Any) -> None:
    """List a grid's K most loaded branches at each point, each under its worst outage.

    K rows for each point, worst first. Columns: point (from 0), loading (a share of the rating), flow (MW), branch
    and outage (rows of the case from 0, or -1 for no outage).
    """
    _run(store, [points], given)


@click.command()
@click.argument("store")
@click.argument("directions", required=False)
@options.batch
@click.option("--points/--no-points", default=True, help="Whether the coordinates are written.")
@options.bounds
@options.grid_scenarios
@options.table
@options.cluster
def maximize(store: str, directions: str | None, **given: Any) -> None:
    """Find the most of c.x over the polytope, for each direction c.

    Columns: value, status (0 optimal, 1 unbounded, 2 empty, 3 unproved), and the coordinates of a point that
    attains it. With no DIRECTIONS, c is the model's own objective. With scenarios, each has a row, which begins
    with its label.
    """
    _run(store, [] if directions is None else [directions], given)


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
    _run(store, [points], given)


@click.command()
@click.argument("store")
@click.argument("points")
@options.batch
@_point_names
@options.tolerances
@options.table
@options.cluster
def combination(store: str, points: str, **given: Any) -> None:
    """Give a hull's nearest point to each of POINTS, as a mix of its own points.

    A row for each weight, the greatest first. Columns: point (from 0), distance, row (the hull's point, from 0) and
    weight. The distance is 0 inside. It mixes the columns' units, so scale the columns before you build.
    """
    _run(store, [points], given)


@click.command()
@click.argument("store")
@click.argument("points")
@click.option("--heights", metavar="FILE", help="A table with a height for each of the hull's points. [default: |p|^2]")
@click.option("--height-column", metavar="NAME", help="The column of that table, where it has several.")
@options.batch
@_point_names
@options.tolerances
@options.table
@options.cluster
def envelope(store: str, points: str, **given: Any) -> None:
    """Give the mix of a hull's points that gives each of POINTS back at the least height.

    A row for each weight, the greatest first. Columns: point (from 0), value (inf outside), row (the hull's point, from
    0) and weight. With energies as heights, the value is the energy on the hull. The default heights give the Delaunay
    simplex, whose weights interpolate.
    """
    _run(store, [points], given)


@click.command("leave-one-out")
@click.argument("store")
@options.output
@options.overwrite
@_point_names
@options.tolerances
@options.cluster
def leave_one_out(store: str, **given: Any) -> None:
    """Give each of a hull's own points as the nearest mix of all the others.

    The columns are those of `combination`, and point is the number of the hull's point that is left out.
    """
    _run(store, [], given)
