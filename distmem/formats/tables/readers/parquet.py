"""Reads a Parquet table, which is one file or a folder of parts."""

import json
import math
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import accumulate, pairwise
from typing import Any, NamedTuple
from urllib.parse import unquote

import numpy as np

from distmem._errors import InputError
from distmem.files.folder import Folder
from distmem.files.paths import absolute, is_url, open_binary, suffix
from distmem.formats.coded import Coded
from distmem.formats.names import refuse_repeats
from distmem.formats.sources import check_table_size, parsing
from distmem.formats.tables.base import Table, TablePiece

SUFFIXES = (".parquet", ".pq", ".parq")
_NUMBER_TYPES = ("double", "float", "halffloat", "int", "uint", "decimal", "bool", "null")  # how their names begin
_FOLDER_KEY = re.compile(r"([^/=]+)=([^/]*)/")  # as in Period=1/part.0.parquet
_SORTED_DIGITS = 20  # numbers in the names of parts are padded to this length, so that they sort as numbers

_BATCH_VALUES = 1 << 19  # that Arrow reads at a time: more take memory, and fewer take more calls
_LEAST_BATCH_ROWS = 1024  # Arrow spends some time on each column of a batch, however short
_MOST_HELD_VALUES = 1 << 27  # of a row group that is read whole: 1 GiB
_SPAN_VALUES = 1 << 24  # that one worker takes of a family's rows
# Arrow has a buffer for each column. A remote file's are larger, since each read of it is a request.
_LOCAL_BUFFER_BYTES = 1 << 16
_REMOTE_BUFFER_BYTES = 1 << 20
# Any range costs its file's footer, and its row group from the start. Beyond these sizes, one pass is cheaper.
MOST_GROUP_VALUES = 1 << 20
_MOST_FOOTER_BYTES = 1 << 17


class _ParquetPart(NamedTuple):
    """One of the files of a table."""

    path: str
    bounds: list[int]  # of its row groups, as rows of the whole table
    keys: dict[str, str]  # the columns that its folders' names give, with their values


def parts_in(path: str) -> list[str]:
    """Return the names of the Parquet files below a folder, with part.2 before part.10. A file has none below it."""
    folder = Folder.at(path)
    if folder.read_only or folder.is_file():
        return []
    parts = [name for name in folder.sizes() if suffix(name) in SUFFIXES and not _is_hidden(name)]
    return sorted(parts, key=_with_padded_numbers)


def _is_hidden(name: str) -> bool:
    return any(step.startswith(("_", ".")) for step in name.split("/"))


def _with_padded_numbers(name: str) -> str:
    return re.sub(r"\d+", lambda digits: digits[0].zfill(_SORTED_DIGITS), name)


def _folder_keys(name: str, schema: Any) -> dict[str, str]:
    """Return the columns that the folders in a part's name give, but for those that the file itself has."""
    keys = {unquote(key): unquote(value) for key, value in _FOLDER_KEY.findall(name)}
    return {key: value for key, value in keys.items() if key not in schema.names}


def pandas_index(schema: Any) -> list[Any]:
    """Return the names of the columns in which pandas saved a frame's index, from an Arrow schema."""
    try:
        return list(json.loads(schema.metadata[b"pandas"])["index_columns"])
    except (TypeError, KeyError, ValueError):
        return [name for name in schema.names if name.startswith("__index_level_")]


@contextmanager
def _opened(path: str) -> Iterator[Any]:
    """Yield an open ParquetFile, and refuse the file if Arrow fails on it meanwhile."""
    from pyarrow import ArrowException, parquet

    buffer_size = _REMOTE_BUFFER_BYTES if is_url(path) else _LOCAL_BUFFER_BYTES
    problem = f"{path}: not a readable Parquet file"
    with open_binary(path, ranged=True) as file, parsing(problem, "Write it again", ArrowException, OSError):
        yield parquet.ParquetFile(file, buffer_size=buffer_size, pre_buffer=False)


class ParquetTable(Table):
    """A Parquet file, or a folder of them that have the same columns. Folders such as Period=1 add columns."""

    names: tuple[str, ...]
    n_rows: int = 0
    lacks_value = "is null"

    def __init__(self, path: str) -> None:
        self.label = path
        self._parts: list[_ParquetPart] = []
        group_sizes: list[int] = []  # in rows, of all the parts
        largest_footer = 0
        for name in parts_in(path) or [""]:
            part_path = f"{path.rstrip('/')}/{name}" if name else path
            with _opened(part_path) as file:
                schema = file.schema_arrow
                metadata = file.metadata
            sizes = [metadata.row_group(group).num_rows for group in range(metadata.num_row_groups)]
            self._add_part(part_path, schema, _folder_keys(name, schema), sizes)
            group_sizes += sizes
            largest_footer = max(largest_footer, metadata.serialized_size)
        check_table_size(path, self.n_rows, self.width)

        if not is_url(path):  # a range takes its row groups whole, which would move a remote file many times
            groups_are_small = max(group_sizes, default=0) * self.width <= MOST_GROUP_VALUES
            self.is_ranged = groups_are_small and largest_footer <= _MOST_FOOTER_BYTES
            self.spans = _spans(group_sizes, self.width)

    def _add_part(self, path: str, schema: Any, keys: dict[str, str], group_sizes: list[int]) -> None:
        """Append a file's rows to the table. The first file sets the columns, and the others must agree."""
        if not self._parts:
            self._set_columns(schema, list(keys))
        if sorted([*schema.names, *keys]) != sorted(self.names):
            raise InputError(f"{path} has other columns than {self._parts[0].path}. Keep one table in a folder")
        bounds = list(accumulate(group_sizes, initial=self.n_rows))
        self._parts.append(_ParquetPart(path=absolute(path), bounds=bounds, keys=keys))
        self.n_rows = bounds[-1]

    def _set_columns(self, schema: Any, keys: list[str]) -> None:
        self.names = (*schema.names, *keys)
        self.width = len(self.names)
        refuse_repeats(self.names, self.label)

        numeric = {column for column, kind in enumerate(schema.types) if str(kind).startswith(_NUMBER_TYPES)}
        self.text = tuple(column for column in range(self.width) if column not in numeric)
        index_names = pandas_index(schema)
        self.index = tuple(column for column, name in enumerate(self.names) if name in index_names)

    def pieces(
        self, numbers: Sequence[int], others: Sequence[int], start: int, stop: int | None, size: int
    ) -> Iterator[TablePiece]:
        """Yield the rows of a slice, in pieces of the length that suits Arrow, whatever `size` is."""
        start, stop, _ = slice(start, stop).indices(self.n_rows)
        number_names = [self.names[column] for column in numbers]
        other_names = [self.names[column] for column in others]
        for part in self._parts:
            if max(part.bounds[0], start) < min(part.bounds[-1], stop):
                yield from _part_rows(part, number_names, other_names, start, stop)


def _spans(group_sizes: list[int], width: int) -> list[tuple[int, int]]:
    """Return ranges of whole row groups that cover the table, each of about `_SPAN_VALUES` values."""
    ends = {}  # of each span, by its number: the last end of a group that falls within it
    for end in accumulate(group_sizes, initial=0):
        ends[math.ceil(end * width / _SPAN_VALUES)] = end
    return list(pairwise(ends.values()))


def _part_rows(
    part: _ParquetPart, numbers: list[str], others: list[str], start: int, stop: int
) -> Iterator[TablePiece]:
    """Yield those of the table's rows [start, stop) that one file holds. The columns are given by name."""
    with _opened(part.path) as file:
        for group, (row, group_end) in enumerate(pairwise(part.bounds)):
            pieces = _group_rows(file, part, group, numbers, others)
            while max(row, start) < min(group_end, stop):
                rows = next(pieces, None)
                if rows is None:
                    raise InputError(f"{part.path}: holds fewer rows than it declares. Write it again")
                yield rows.take(slice(max(0, start - row), stop - row))
                row += len(rows.values)


def _group_rows(
    file: Any, part: _ParquetPart, group: int, numbers: list[str], others: list[str]
) -> Iterator[TablePiece]:
    """Yield the rows of one row group, from its start.

    Arrow holds buffers of several times a column's size while it reads. So a wide group is read as one piece, a slab
    of columns at a time. Any other is read in batches of rows.
    """
    from distmem.formats.tables.readers.arrow import SLAB_COLUMNS, rows_of

    slabs = [numbers[first : first + SLAB_COLUMNS] for first in range(0, len(numbers), SLAB_COLUMNS)]
    n_rows = part.bounds[group + 1] - part.bounds[group]
    by_slab = len(slabs) > 1 and n_rows * len(numbers) <= _MOST_HELD_VALUES
    if by_slab:
        batch_rows = n_rows
        batch_columns = set(others)
    else:
        batch_rows = max(_LEAST_BATCH_ROWS, _BATCH_VALUES // max(1, len(numbers)))
        batch_columns = {*others, *numbers}

    def number_columns(batch: Any) -> Iterator[Any]:
        for slab in slabs:
            if by_slab:
                table = file.read_row_group(group, slab, use_threads=False).select(slab)
                yield from (column.combine_chunks() for column in table.columns)
            else:
                yield from batch.select(slab).columns

    stored_columns = sorted(batch_columns - set(part.keys))
    for batch in file.iter_batches(batch_rows, row_groups=[group], columns=stored_columns, use_threads=False):
        cells = [_cells(batch, part, name) for name in others]
        yield rows_of(number_columns(batch), (len(batch), len(numbers)), cells)


def _cells(batch: Any, part: _ParquetPart, name: str) -> Coded:
    """Return a batch's column as it is. One that a folder's name gives has the same text in every row."""
    if name in part.keys:
        return Coded([part.keys[name]], np.zeros(len(batch), int), is_text=True)
    return Coded.of(batch[name])
