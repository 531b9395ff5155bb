"""Commands that make polytopes and stores."""

import re
import time
from typing import Any

import click

import distmem
from distmem import InputError
from distmem.cli import options
from distmem.cli.terminal import counted, say, working

_ROW_NUMBER = re.compile("0|[1-9][0-9]{0,17}")  # fits an int64; any other text is a row's name
_PADDED_NUMBER = re.compile("0[0-9]")  # as after the comma of 0,05 or of 1,000
_GRID_OPTIONS = ("coordinates", "outages", "emergency", "scale", "balance")


@click.command()
@click.argument("kind", type=click.Choice(["random", "cross", "cube", "simplex", "points", "hours"]))
@click.option("-d", "--dims", type=click.IntRange(min=1), required=True, metavar="N", help="The dimension.")
@click.option("-n", "--facets", type=click.IntRange(min=1), metavar="N", help="The rows of random, or of each hour.")
@click.option("--count", type=click.IntRange(min=1), metavar="N", help="The number of points, or of hours.")
@click.option("--spread", type=float, metavar="S", help="The points' standard deviation. [default: 1]")
@options.seed
@click.option("-o", "--output", required=True, metavar="OUT", help="A polytope's file, or for the last two a table's.")
def generate(kind: str, dims: int, facets: int | None, output: str, **given: Any) -> None:
    """Write a polytope, points or a family to try things on.

    random is the paper's: integers from -999 to 999, and b = 1000. cross is |x|_1 <= 1, cube is
    [-1, 1]^d, and simplex is x >= 0 with sum(x) <= 1. These go to a .npz, .zarr, .ine or .csv path.

    points are normal about 0. hours is a table of random polytopes, for `build --by hour --rhs b`.
    """
    if kind in ("random", "hours") and facets is None:
        raise InputError("a random polytope needs a number of facets: add -n, as in -n 10000")
    if kind in ("cross", "cube", "simplex"):
        options.refuse("seed", f"on a {kind}, which is always the same: leave it out")
    with working({}):
        n_rows = distmem.generate(kind, output, dims=dims, facets=facets, **given)
    say(f"wrote {output}: {counted(n_rows, 'point' if kind == 'points' else 'facet')} in {counted(dims, 'dimension')}")


@click.command()
@click.argument("source")
@click.argument("store")
@click.option("--b", "b_file", metavar="FILE", help="The file with b, when SOURCE has only A.")
@click.option("--S", "s_file", metavar="FILE", help="With --b: the file with S of the equalities S x = h.")
@click.option("--h", "h_file", metavar="FILE", help="The file with h.")
@click.option("--layout", metavar="ORDER", help="What one table holds: A,b or A,-b or b,-A.")
@click.option("--rhs", metavar="NAME", help="The column of one table that holds b.")
@options.table
@click.option("--sum-zero", is_flag=True, help="The coordinates sum to 0: add that equality as a last row.")
@click.option("--slack", metavar="NAME", help="The coordinates sum to 0: drop this one, which takes the balance.")
@click.option("--relax", is_flag=True, help="Take a model's integer variables as continuous.")
@click.option(
    "--coordinates", metavar="KIND", help="A grid's: buses (the default), generators, or a file of shift keys."
)
@click.option("--outages", metavar="FILE", help="A grid's: all (the default), meshed, n-2, none, or a file of them.")
@click.option("--emergency", metavar="A|B|C", help="The rating of a grid that holds after an outage.  [default: A]")
@click.option("--scale", type=float, metavar="S", help="A factor on every rating of a grid.")
@click.option(
    "--balance",
    metavar="WHO",
    help="Who makes up a grid's power: reference (the default), generators, or a file of weights.",
)
@click.option("--hull", is_flag=True, help="SOURCE is a table of points: index their convex hull.")
@click.option("--add", multiple=True, metavar="ROW", help="A further row, such as '2 x - y <= 4'. It can be repeated.")
@click.option("--drop", multiple=True, metavar="ROW", help="A row to leave out, by number or name. '#3' is a number.")
@click.option(
    "--bounds",
    multiple=True,
    metavar="NAME=LOW,HIGH",
    help="Replace a coordinate's own bounds. An empty side stays, and -inf or inf removes it. It can be repeated.",
)
@click.option("--equalities", metavar="I,J,...", help="Rows, from 0, that hold with =.")
@click.option("--center", default="auto", show_default=True, help="auto, chebyshev, or a point: 0.5,1,2.")
@click.option("--shards", type=click.IntRange(min=1), metavar="N", help="[default: the fewest that suit the memory]")
@click.option("--bits", type=int, metavar="N", help="Hyperplanes in each LSH table.")
@click.option("--tables", type=int, metavar="N", help="LSH tables in each shard.")
@click.option("--probes", type=int, metavar="N", help="Buckets that LSH mode looks at, instead of calibrating.")
@click.option("--paper", is_flag=True, help="Use the paper's bits, tables and probes.")
@options.seed
@click.option("--overwrite", is_flag=True, help="Replace the store at STORE.")
@options.cluster
def build(source: str, store: str, equalities: str | None, center: str, paper: bool, **given: Any) -> None:
    """Index the polytope in SOURCE, and keep it in STORE.

    SOURCE is a .npz, .ine, .mat, .mps or .lp file, a metabolic model (SBML or COBRA JSON), qhull's `n`
    output, a Zarr group with A and b, a PolyRound folder, a table (.csv, .tsv, .xlsx, .parquet, .npy), or a
    grid: a MATPOWER case (.m, .mat), a pandapower net (.json) or a PyPSA network (.nc).
    It may also be a store, to edit. Both may be URLs.

    With --by, a table gives a family of polytopes, one for each key. With --hull, it holds points, as
    an .ext file always does.
    """
    paths = _take_paths(source, given)
    options.refuse_text_options(paths)
    read = options.take(distmem.ReadOptions, given)
    lsh = options.take(distmem.LSHSettings, given)
    if paper and lsh != distmem.LSHSettings():
        raise InputError("--paper sets the bits, tables and probes: give it, or those")

    rows = None if equalities is None else options.numbers("--equalities", equalities, int)
    point = center if center.isalpha() else options.numbers("--center", center)
    polytope = _take_polytope(paths, given)
    given["add"] = list(given["add"]) or None
    given["drop"] = [int(key) if _ROW_NUMBER.fullmatch(key) else key for key in given["drop"]] or None
    given["bounds"] = _bounds(given["bounds"]) or None

    make: Any = distmem.build
    if given["by"] is not None:
        make = distmem.build_family
        options.refuse("center shards bits tables probes paper", "on a family: leave it out")
        del given["shards"]
    else:
        if not read.where:
            options.refuse("day_first timezone", "without --by or --where: leave it out")
        del given["by"]
        given["center"] = point
        given["lsh"] = "paper" if paper else lsh

    with working(given, if_stopped="the same command resumes the build") as client:
        start = time.monotonic()
        index = make(polytope, store, equalities=rows, client=client, read=read, **given)
    sizes = ", ".join(counted(count, noun.removesuffix("s")) for noun, count in index.sizes.items())
    say(f"built {store} in {time.monotonic() - start:.1f} s: {sizes}")


def _bounds(texts: tuple[str, ...]) -> dict[str, list[float | None]]:
    """Read each --bounds. The last = ends the name, which may hold any character."""
    bounds: dict[str, list[float | None]] = {}
    for text in texts:
        name, _, limits = text.rpartition("=")
        name = name.strip()
        sides = [side.strip() for side in limits.split(",")]
        refusal = InputError(
            f"--bounds is {text!r:.80}: give NAME=LOW,HIGH, such as x=0,0 or x=-1.5,inf. The one comma parts the two "
            "sides, so a decimal mark is a point. An empty side stays as it is"
        )
        if not name or len(sides) != 2 or _PADDED_NUMBER.match(sides[1]):
            raise refusal
        if name in bounds:
            raise InputError(f"--bounds has {name!r:.60} twice: give its lower and its upper bound together, once")
        try:
            bounds[name] = [float(side) if side else None for side in sides]
        except ValueError:
            raise refusal from None
    return bounds


@click.command("compile")
def compile_kernels() -> None:
    """Compile the kernels for this CPU now, and not at their first use.

    They are kept beside the package, or in NUMBA_CACHE_DIR. Run this on a worker's host before the worker starts.
    """
    start = time.monotonic()
    with working({}):
        distmem.compile_kernels()
    say(f"the kernels are ready, after {time.monotonic() - start:.1f} s")


def _take_paths(source: str, given: dict[str, Any]) -> list[str]:
    """Take --b, --S and --h out of `given`, and return the files of the polytope: A; or A and b; or A, b, S and h."""
    b_file = given.pop("b_file")
    s_file = given.pop("s_file")
    h_file = given.pop("h_file")
    if (s_file or h_file) and not (b_file and s_file and h_file):
        raise InputError("equalities in files of their own need all of --b, --S and --h")
    return [source] + [path for path in (b_file, s_file, h_file) if path]


def _take_polytope(paths: list[str], given: dict[str, Any]) -> Any:
    """Take a grid's options and --hull out of `given`, and return the source that `distmem.build` should get."""
    source = paths[0]
    grid_options = {name: given.pop(name) for name in _GRID_OPTIONS}
    grid_options = {name: value for name, value in grid_options.items() if value is not None}
    if grid_options and len(paths) > 1:
        raise InputError(f"--{next(iter(grid_options))} is for a grid's case file, which has no --b")

    polytope: Any = source
    if len(paths) > 1:
        polytope = paths
    elif grid_options:
        polytope = distmem.Grid(source, **grid_options)

    if given.pop("hull"):
        options.refuse("b_file coordinates outages emergency scale balance by", "on a hull of points: leave it out")
        polytope = distmem.Hull(source)
    return polytope
