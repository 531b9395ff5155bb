"""What every reader takes and gives: the options for reading, the limits on size, and sources of rows or points."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from distmem._errors import InputError
from distmem._types import Array
from distmem.files.paths import suffix
from distmem.formats.coded import Coded
from distmem.formats.coordinates import Coordinates
from distmem.formats.objective import Objective

ID_LABEL = "--id-column"  # the key of the ids in `PointSource.labels`, whatever their column is called
MISSING_CHUNKS = "missing-chunks"  # given to --ignore, it accepts a Zarr array that lacks some chunks

# The documented limits. An input that declares more is refused before memory is set aside for it.
MAX_DIMS = 10_000
MAX_SPARSE_DIMS = 1_000_000
MAX_ROWS = 10**11
MAX_COLUMNS = 10 * MAX_DIMS  # of a whole table, labels and unused columns included


def path_of(source: object) -> str | None:
    """Return the path that a user passed, or None if they passed something else."""
    return os.fsdecode(source) if isinstance(source, str | os.PathLike) else None


def kind_of(source: object) -> str | None:
    """Return a path's suffix without any ".gz", or None if the source is no path."""
    path = path_of(source)
    if not path:
        return path
    return suffix(path).removesuffix(".gz")


@contextmanager
def parsing(problem: str, remedy: str, *errors: type[Exception]) -> Iterator[None]:
    """Turn any of these errors from a library into an InputError that states the problem and its remedy."""
    try:
        yield
    except InputError:
        raise
    except errors as error:
        raise InputError(f"{problem} ({error}). {remedy}") from error


def check_table_size(label: str, n_rows: int, width: int) -> None:
    """Refuse a table that has more rows or columns than the limits allow."""
    if n_rows > MAX_ROWS:
        raise InputError(f"{label}: declares {n_rows:,} rows, above the limit of {MAX_ROWS:,}")
    if width > MAX_COLUMNS:
        raise InputError(f"{label}: {width:,} columns, above the limit of {MAX_COLUMNS:,}. Is the table transposed?")


def _as_conditions(where: Any) -> tuple[str, ...]:
    """Return the option `where`, in any of the forms that it may be given in, as texts such as "Period=1"."""
    if isinstance(where, str):
        texts = [where]
    elif isinstance(where, Mapping):
        texts = [f"{key}={value}" for key, value in where.items()]
    else:
        texts = where or []
    if not (isinstance(texts, tuple | list) and all(isinstance(text, str) and "=" in text[1:] for text in texts)):
        raise InputError(f"--where is {where!r}: give COLUMN=VALUE, as in Period=1")
    return tuple(texts)


@dataclass(frozen=True)
class ReadOptions:
    """How to read a file, where the file itself does not say. Each field is also an option of the command line.

    Attributes:
        layout: What a polytope's table holds: "A,b", "A,-b" as qhull writes it, or "b,-A" as cdd does.
        rhs: The column that holds b.
        columns: The columns that hold the coordinates, by name, by number from 0, or by a pattern such as "Ptdf_*".
        id_column: The column that names a polytope's rows, or that identifies points; or a list of several.
            A row's name then has their texts with " / " between.
        header: Whether a text table's first row holds names.
        delimiter: The character between a text table's cells, or "tab" or "space".
        decimal: The decimal mark, "." or ",".
        encoding: The text's encoding, such as "cp1252". The default is UTF-8, or what a byte-order mark says.
        skip_rows: The number of lines to pass over at the top.
        where: Read only the rows that have these values: `{"Period": 1}`, or "Period=1", or several such texts.
        sum_zero: The coordinates sum to 0. This adds that equality as a last row.
        slack: The coordinates sum to 0. This drops the named one, and takes it as minus the sum of the others.
        ignore: Fields of a .mat or .npz file, or of a Zarr group, that are no constraints. Or columns of a table
            that are neither coordinates nor keys.
        day_first: Whether a key such as 01/02/2024 is the first of February, where no other date shows that.
        relax: Take a model's integer variables as continuous.
        timezone: The zone of keys that are times and have none, such as "Europe/Amsterdam" or "UTC".
        sheet: The sheet of a workbook, where several hold numbers.
    """

    layout: str | None = None
    rhs: str | None = None
    columns: tuple[str, ...] | None = None
    id_column: str | tuple[str, ...] | None = None
    header: bool | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    skip_rows: int | None = None
    where: Mapping[str, Any] | str | tuple[str, ...] | None = None
    sum_zero: bool | None = None
    slack: str | None = None
    ignore: tuple[str, ...] | None = None
    day_first: bool | None = None
    relax: bool | None = None
    timezone: str | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        # Each option gets one spelling, and None when it is not set.
        object.__setattr__(self, "where", _as_conditions(self.where) or None)
        object.__setattr__(self, "sum_zero", bool(self.sum_zero) or None)
        object.__setattr__(self, "relax", bool(self.relax) or None)
        if isinstance(self.columns, str):
            object.__setattr__(self, "columns", (self.columns,))
        if isinstance(self.ignore, str):
            object.__setattr__(self, "ignore", (self.ignore,))
        object.__setattr__(self, "ignore", tuple(self.ignore or ()) or None)

        if self.decimal not in (None, ".", ","):
            raise InputError(f"--decimal {self.decimal!r}: give a point or a comma")
        if (self.skip_rows or 0) < 0:
            raise InputError(f"--skip-rows {self.skip_rows}: cannot be negative")
        if self.sum_zero and self.slack is not None:
            raise InputError("--sum-zero and --slack say the same in two ways: give one")

    @property
    def id_columns(self) -> list[str]:
        """The one or several columns of `id_column`."""
        if self.id_column is None:
            return []
        return list(map(str, self.id_column)) if isinstance(self.id_column, tuple | list) else [str(self.id_column)]

    @property
    def ignored_columns(self) -> list[str]:
        """The names in `ignore` that stand for columns or fields."""
        return [str(name) for name in self.ignore or () if name != MISSING_CHUNKS]


class SourceBlock(NamedTuple):
    """Consecutive rows of `A x <= b`, in float64."""

    A: Any  # a dense array; but a CSR array in the blocks of `PolytopeSource.entries`
    b: Array
    names: list[str] | None = None  # of the rows

    @property
    def n_rows(self) -> int:
        """The number of rows."""
        return len(self.b)


class UnparsedBlock(NamedTuple):
    """Consecutive rows as text. Parsing is most of a build from text, so threads share it, and a rerun skips it."""

    n_rows: int
    checksum: str  # of the text, and of all else that decides what it comes to
    parse: Callable[[], SourceBlock]


@dataclass(frozen=True)
class TextBlocks:
    """A source's `blocks`, where a caller can also have them unparsed."""

    unparsed: Callable[[int], Iterator[UnparsedBlock]]

    def __call__(self, size: int) -> Iterator[SourceBlock]:
        return (block.parse() for block in self.unparsed(size))


class Numbering(NamedTuple):
    """The numbers that chosen rows have among all of the user's rows."""

    numbers: Array  # ascending
    total: int  # of the rows that they were chosen from


# From a row's place among those read, and a coordinate (None for b), to words such as "A.csv, line 14, column 'x'".
Locate = Callable[[int, int | None], str]


@dataclass(frozen=True)
class PolytopeSource:
    """The rows of a user's polytope, opened but not yet read."""

    label: str  # for messages: a path, or "(A, b)"
    n_dims: int
    n_rows: int | None  # None when only reading to the end can tell
    # Streams the rows in this process, exactly `size` to a block but for the last.
    blocks: Callable[[int], Iterator[SourceBlock]]
    # Rows [start, stop), where the format allows it. Pickles small, so that workers do the reading.
    read: Callable[[int, int], SourceBlock] | None = None
    # The rows that hold with `=`. Some formats list them last, so it is cheapest after the rows are read.
    equalities: Callable[[], list[int]] = list
    column_names: tuple[str, ...] | None = None
    numbering: Numbering | None = None  # where these are only some of the user's rows
    locate: Locate | None = None  # says in messages where a value stands in the file
    few_names: dict[int, str] = field(default_factory=dict)  # of rows, by number, where the blocks have no names
    inherited: Coordinates | None = None  # for rows that come from an index, or that lost their slack
    objective: Objective | None = None
    is_model: bool = False  # as in `Coordinates`, like the next
    one_way: tuple[tuple[str, int], ...] = ()
    # The rows without their zeros, in blocks of any size, where the source holds them so.
    entries: Callable[[], Iterator[SourceBlock]] | None = None
    n_entries: int | None = None  # about how many entries of A are not 0, where that is cheap to tell
    empty_columns: tuple[str, ...] = ()  # names of columns that had no value in any row

    @property
    def coordinates(self) -> Coordinates:
        """The coordinates that the rows are written in."""
        return self.inherited or Coordinates(
            self.n_dims,
            self.column_names,
            objective=self.objective,
            is_model=self.is_model,
            one_way=self.one_way,
            empty_columns=self.empty_columns,
        )

    def cheapest_blocks(self, size: int = 4096) -> Iterator[SourceBlock]:
        """Stream the rows without their zeros if the source holds them so, and else in dense blocks of `size`."""
        return self.entries() if self.entries else self.blocks(size)


class PointBlock(NamedTuple):
    """Consecutive points, float64, shaped (count, n_dims). They may be non-finite."""

    values: Array
    ids: list[Any] | None = None  # each point's, as text, or as a tuple of texts


@dataclass(frozen=True)
class PointSource:
    """A table of points or directions, opened but not yet read."""

    label: str  # for messages
    n_rows: int | None  # None when only reading to the end can tell
    # Streams the points in this process, exactly `size` to a block but for the last.
    blocks: Callable[[int], Iterator[PointBlock]]
    # Points [start, stop), where the format allows it. Pickles small, so that workers do the reading.
    read: Callable[[int, int], PointBlock] | None = None
    id_names: tuple[str, ...] = ()  # of the columns of ids. With several, each point's id is a tuple
    id_columns: Sequence[int] = ()  # the numbers of those columns in the table
    chosen: Array | None = None  # the numbers of the table's rows that are read, if those are not all
    keys: tuple[list[Coded], list[str]] | None = None  # a family's key columns, and their names
    # Streams of the columns that are no coordinates, by name. The ids are under ID_LABEL, and an unnamed index is "".
    labels: Mapping[str, Callable[[], Iterator[Coded]]] = field(default_factory=dict)
    index_names: Sequence[str] = ()  # of the columns of row labels that pandas, R or xarray added
    index: Callable[[], list[Coded]] = list  # reads those columns
    locate: Locate | None = None  # says in messages where a value stands in the file
