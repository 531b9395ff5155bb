"""Parquet tables: one file, or a folder of parts."""

import json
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
from distmem.formats.tables.base import Rows, Table

SUFFIXES = (".parquet", ".pq", ".parq")
_NUMBER_TYPES = ("double", "float", "halffloat", "int", "uint", "decimal", "bool", "null")
_BATCH_VALUES = 1 << 19
_LEAST_BATCH_ROWS = 1024  # Arrow spends some time on each column of a batch, however short
_MOST_HELD_VALUES = 1 << 27  # of a row group that is read whole: 1 GiB
_SPAN_VALUES = 1 << 24  # that one worker takes of a family's rows
# Any range costs its file's footer, and its row group from the start. Beyond these sizes, one pass is cheaper.
_MOST_GROUP_VALUES = 1 << 20
_MOST_FOOTER_BYTES = 1 << 17


class _Part(NamedTuple):
    path: str
    bounds: list[int]  # of its row groups, as rows of the whole table
    keys: dict[str, str]  # columns that its folders' names give, as in Period=1/part.0.parquet


def parts_in(path: str) -> list[str]:
    """The Parquet files below a folder, with part.2 before part.10. There are none below a file."""
    folder = Folder.at(path)
    if folder.read_only or folder.is_file():
        return []
    names = (name for name in folder.sizes() if not any(word.startswith(("_", ".")) for word in name.split("/")))
    parts = [name for name in names if suffix(name) in SUFFIXES]
    return sorted(parts, key=lambda name: re.sub(r"\d+", lambda digits: digits[0].zfill(20), name))


@contextmanager
def _opened(path: str) -> Iterator[Any]:
    from pyarrow import ArrowException, parquet

    damage = parsing(f"{path}: not a readable Parquet file", "Write it again", ArrowException, OSError)
    with open_binary(path, ranged=True) as file, damage:
        yield parquet.ParquetFile(file, buffer_size=1 << (20 if is_url(path) else 16), pre_buffer=False)


class ParquetTable(Table):
    names: tuple[str, ...]
    n_rows: int = 0
    lacks_value = "is null"

    def __init__(self, path: str) -> None:
        self.label = path
        self._parts: list[_Part] = []
        footer_bytes = 0
        sizes: list[int] = []  # of all row groups
        for name in parts_in(path) or [""]:
            place = f"{path.rstrip('/')}/{name}" if name else path
            with _opened(place) as file:
                schema = file.schema_arrow
                metadata = file.metadata
            folders = ((unquote(key), unquote(value)) for key, value in re.findall(r"([^/=]+)=([^/]*)/", name))
            keys = {key: value for key, value in folders if key not in schema.names}
            if not self._parts:
                self._describe(schema, list(keys))
            if sorted([*schema.names, *keys]) != sorted(self.names):
                raise InputError(f"{place} has other columns than {self._parts[0].path}. Keep one table in a folder")
            groups = [metadata.row_group(group).num_rows for group in range(metadata.num_row_groups)]
            self._parts.append(_Part(absolute(place), list(accumulate(groups, initial=self.n_rows)), keys))
            sizes += groups
            self.n_rows += sum(groups)
            footer_bytes = max(footer_bytes, metadata.serialized_size)
        check_table_size(path, self.n_rows, self.width)
        if not is_url(path):  # a range takes its row groups whole, which would move a remote file many times
            are_small = max(sizes, default=0) * self.width <= _MOST_GROUP_VALUES
            self.is_ranged = are_small and footer_bytes <= _MOST_FOOTER_BYTES
            cuts = {-(-end * self.width // _SPAN_VALUES): end for end in accumulate([0, *sizes])}
            self.spans = list(pairwise(cuts.values()))

    def _describe(self, schema: Any, keys: list[str]) -> None:
        self.names = (*schema.names, *keys)
        self.width = len(self.names)
        refuse_repeats(self.names, self.label)
        numeric = {column for column, kind in enumerate(schema.types) if str(kind).startswith(_NUMBER_TYPES)}
        self.text = tuple(column for column in range(self.width) if column not in numeric)
        index = pandas_index(schema)
        self.index = tuple(column for column, name in enumerate(self.names) if name in index)

    def pieces(
        self, numbers: Sequence[int], others: Sequence[int], start: int, stop: int | None, size: int
    ) -> Iterator[Rows]:
        start, stop, _ = slice(start, stop).indices(self.n_rows)
        number_names, other_names = ([self.names[column] for column in each] for each in (numbers, others))
        for part in (part for part in self._parts if max(part.bounds[0], start) < min(part.bounds[-1], stop)):
            with _opened(part.path) as file:
                for group, (row, end) in enumerate(pairwise(part.bounds)):
                    pieces = _group_rows(file, part, group, number_names, other_names)
                    while max(row, start) < min(end, stop):
                        rows = next(pieces, None)
                        if rows is None:
                            raise InputError(f"{part.path}: holds fewer rows than it declares. Write it again")
                        yield rows.take(np.s_[max(0, start - row) : stop - row])
                        row += len(rows.values)


def _group_rows(file: Any, part: _Part, group: int, numbers: list[str], others: list[str]) -> Iterator[Rows]:
    """Arrow holds buffers of several times a column's size while it reads, so a wide group is read in slabs."""
    from distmem.formats.tables.readers.arrow import SLAB_COLUMNS, rows_of

    n_rows = part.bounds[group + 1] - part.bounds[group]
    in_slabs = len(numbers) > SLAB_COLUMNS and n_rows * len(numbers) <= _MOST_HELD_VALUES
    size = n_rows if in_slabs else max(_LEAST_BATCH_ROWS, _BATCH_VALUES // max(1, len(numbers)))
    names = sorted({*others, *(() if in_slabs else numbers)} - set(part.keys))
    for batch in file.iter_batches(size, row_groups=[group], columns=names, use_threads=False):
        slabs = (numbers[first : first + SLAB_COLUMNS] for first in range(0, len(numbers), SLAB_COLUMNS))
        tables = ((file.read_row_group(group, slab, False) if in_slabs else batch).select(slab) for slab in slabs)
        columns = (each.combine_chunks() if in_slabs else each for table in tables for each in table.columns)
        cells = [
            Coded([part.keys[name]], np.zeros(len(batch), int), True) if name in part.keys else Coded.of(batch[name])
            for name in others
        ]
        yield rows_of(columns, (len(batch), len(numbers)), cells)


def pandas_index(schema: Any) -> list[Any]:
    try:
        return list(json.loads(schema.metadata[b"pandas"])["index_columns"])
    except (TypeError, KeyError, ValueError):
        return [name for name in schema.names if name.startswith("__index_level_")]
