"""Options that several commands share, each defined once."""

import os
import re
from collections.abc import Callable
from dataclasses import fields
from typing import Any

import click
from click.core import ParameterSource

from distmem import InputError

Decorator = Callable[[Any], Any]
_COUNT = click.IntRange(min=1)
_FILE = click.Path(exists=True, dir_okay=False)
_WORKBOOK = re.compile(r"\.(xls[xm]?|ods)($|\?)")
_BINARY = re.compile(r"\.(zarr|npy|parquet|parq|pq)($|[/?])")


def _all(*decorators: Decorator) -> Decorator:
    """Join several options into one decorator. `--help` lists them in this order."""

    def apply(command: Any) -> Any:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


def take(kind: Any, given: dict[str, Any]) -> Any:
    """Take the options that are fields of the dataclass `kind` out of `given`, and return them as one of those."""
    return kind(**{field.name: given.pop(field.name) for field in fields(kind) if field.name in given})


def refuse(names: str, reason: str) -> None:
    """Stop if the user gave one of these options, which could have no effect. `names` has spaces between them."""
    context = click.get_current_context()
    for name in names.split():
        if context.get_parameter_source(name) is ParameterSource.COMMANDLINE:
            raise InputError(f"--{name.replace('_', '-')} has no effect {reason}")


def refuse_text_options(paths: list[str]) -> None:
    """Stop at an option for text or for workbooks, if none of these files is one."""
    where = " and ".join(paths) or "the model's objective"
    not_workbooks = [path for path in paths if not _WORKBOOK.search(path.lower())]
    has_workbook = len(not_workbooks) < len(paths)
    has_text = not all(os.path.isdir(path) or _BINARY.search(path.lower()) for path in not_workbooks)

    if not has_workbook:
        refuse("sheet", f"on {where}, only on a workbook: leave it out")
    if not has_text:
        refuse("delimiter encoding", f"on {where}, only on text: leave it out")
    if not has_text and not has_workbook:
        refuse("header decimal skip_rows", f"on {where}, only on text: leave it out")


def listed(_: Any, __: Any, value: str | None) -> tuple[str, ...] | None:
    """Split an option's value at its commas. This is a callback for Click."""
    return None if value is None else tuple(name.strip() for name in value.split(","))


def numbers(option: str, text: str, kind: type = float) -> list[Any]:
    """Return the numbers in an option's text, which has commas between them."""
    try:
        return [kind(part) for part in text.split(",")]
    except ValueError:
        wanted = "whole numbers" if kind is int else "numbers"
        raise InputError(f"{option} is {text!r}: give {wanted}, with commas between") from None


# The names under which a command gets the options of `cluster`.
CLUSTER = (
    "scheduler",
    "scheduler_file",
    "workers",
    "threads",
    "memory_limit",
    "tls_ca_file",
    "tls_cert",
    "tls_key",
    "report",
)
cluster = _all(
    click.option("--scheduler", metavar="ADDRESS", help="Use a running cluster. DASK_SCHEDULER_ADDRESS does too."),
    click.option("--scheduler-file", metavar="FILE", help="Use the running cluster that wrote this file."),
    click.option("--workers", type=_COUNT, metavar="N", help="Start a local cluster on loopback."),
    click.option("--threads", type=_COUNT, metavar="N", help="Threads of each local worker, or of this process."),
    click.option("--memory-limit", metavar="SIZE", help="Memory of each local worker, or of this process: 4GB."),
    click.option("--tls-ca-file", type=_FILE, help="The cluster's certificate authority."),
    click.option("--tls-cert", type=_FILE, help="This client's certificate."),
    click.option("--tls-key", type=_FILE, help="This client's private key."),
    click.option("--report", metavar="FILE.html", help="Save Dask's performance report."),
)

table = _all(
    click.option(
        "--columns",
        callback=listed,
        metavar="A,B,...",
        help="The coordinates: names, numbers from 0, or patterns such as 'Ptdf_*'.",
    ),
    click.option("--by", callback=listed, metavar="A,B,...", help="The columns that tell a family's members apart."),
    click.option("--day-first/--month-first", default=None, help="How to read a key such as 01/02/2024."),
    click.option("--timezone", metavar="ZONE", help="The zone of keys that have none, such as Europe/Amsterdam."),
    click.option("--id-column", metavar="A,B,...", help="The column that names each row, or several."),
    click.option("--ignore", callback=listed, metavar="A,B,...", help="Columns, or a file's fields, to pass over."),
    click.option("--where", multiple=True, metavar="COLUMN=VALUE", help="Read only such rows. It can be repeated."),
    click.option("--sheet", metavar="NAME", help="The sheet of a workbook."),
    click.option("--header/--no-header", default=None, help="Whether the table starts with names."),
    click.option("--delimiter", metavar="CHAR", help="What separates the cells."),
    click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark."),
    click.option("--encoding", metavar="NAME", help="The text's encoding, such as cp1252."),
    click.option("--skip-rows", type=click.IntRange(min=0), metavar="N", help="Lines to pass over at the top."),
)

output = click.option(
    "-o",
    "--output",
    metavar="OUT",
    help="A .csv, .tsv, .parquet, .npy or .zarr path. [default: CSV on standard output]",
)
seed = click.option(
    "--seed",
    type=click.IntRange(min=0),
    default=0,
    show_default=True,
    metavar="N",
    help="Seeds the random numbers.",
)

overwrite = click.option("--overwrite", is_flag=True, help="Start afresh, whatever results OUT holds.")
batch = _all(
    output,
    overwrite,
    click.option("--mark-invalid", is_flag=True, help="Mark queries that are not finite, and go on."),
)


def _once(_: Any, option: Any, paths: tuple[str, ...]) -> str | None:
    """Give the one file of an option, of which Click would keep only the last. This is a callback for Click."""
    if len(paths) > 1 or (paths and re.fullmatch(r"[^/]*=[^/]*,[^/]*", paths[0]) and not os.path.exists(paths[0])):
        raise InputError(f"--{option.name} takes one file here, with all the scenarios in it")
    return paths[0] if paths else None


def _scenarios(name: str, text: str) -> Decorator:
    return click.option(name, metavar="FILE", multiple=True, callback=_once, help=text)


bounds = _scenarios("--bounds", "Scenarios: a table of scenario, coordinate, lower and upper.")
grid_scenarios = _all(
    _scenarios("--ratings", "Scenarios of a grid: a row for each, and a column for each branch."),
    _scenarios("--loads", "Scenarios of a grid: a row for each, and a column for each bus."),
)
names = click.option("--names", is_flag=True, help="Add a column, constraint, with each facet's name.")
equalities = click.option(
    "--equalities/--no-equalities", default=True, help="Whether rows that hold with = on the whole polytope count."
)
tolerances = _all(
    click.option(
        "--atol",
        default=1e-12,
        show_default=True,
        help="Inside is within atol + rtol |x| of every row, where |x| counts only that row's coordinates.",
    ),
    click.option("--rtol", default=1e-12, show_default=True, help="See --atol."),
)

mode = _all(
    click.option(
        "--mode",
        type=click.Choice(["exact", "lsh"]),
        default="exact",
        show_default=True,
        help="LSH mode may miss what is just outside.",
    ),
    click.option("--eps", default=0.1, show_default=True, help="LSH mode: how far outside the promise begins."),
    click.option("--recall", default=0.9, show_default=True, help="LSH mode: the share that is found from there on."),
    click.option(
        "--probes", type=_COUNT, metavar="N", help="LSH mode: look at this many buckets, and promise nothing."
    ),
    click.option(
        "--audit-size",
        type=_COUNT,
        default=1000,
        show_default=True,
        metavar="N",
        help="LSH mode: queries to answer exactly too.",
    ),
)
