"""Read Parquet tables by ranges of rows."""

import json
import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from itertools import pairwise
from typing import Any, NamedTuple
from urllib.parse import unquote

import numpy as np

from distmem._errors import InputError, require
from distmem._types import Array
from distmem.files.folder import Folder
from distmem.files.paths import absolute, is_url, open_binary, suffix
from distmem.formats.coded import Coded
from distmem.formats.sources import PointBlock, check_table_size
from distmem.formats.tables.base import Selection, Table, clip, join, reblock

SUFFIXES = (".parquet", ".pq", ".parq")
_BATCH_VALUES, _SPAN_VALUES = 1 << 19, 1 << 24
_DIGITS, _PARTITION = re.compile(r"(\d+)"), re.compile(r"([^/=]+)=([^/]*)/")


class _Part(NamedTuple):
    path: str
    n_rows: int
    keys: dict[str, str]  # columns that its folders' names give, as in Period=1/part.0.parquet


def parts_in(path: str) -> list[str]:
    """The Parquet files below a folder, with part.2 before part.10. There are none below a file."""
    folder = Folder.at(path)
    if folder.read_only or folder.is_file():
        return []
    names = (name for name in folder.sizes() if not any(word.startswith(("_", ".")) for word in name.split("/")))
    parts = [name for name in names if suffix(name) in SUFFIXES]
    return sorted(parts, key=lambda name: [int(word) if k % 2 else word for k, word in enumerate(_DIGITS.split(name))])


class ParquetTable(Table):
    """One file, or a folder of parts with the same columns."""

    names: tuple[str, ...]

    def __init__(self, path: str) -> None:
        types = require("pyarrow", "parquet", f"Reading {path}").types
        self.label, self._parts, schema = path, list[_Part](), None
        for name in parts_in(path) or [""]:
            place = f"{path.rstrip('/')}/{name}" if name else path
            keys = {unquote(key): unquote(value) for key, value in _PARTITION.findall(name)}
            with self._open(place) as file:
                own = file.schema_arrow
                keys = {key: value for key, value in keys.items() if key not in own.names}
                self._parts.append(_Part(absolute(place), file.metadata.num_rows, keys))
            schema = schema or own
            if sorted([*own.names, *keys]) != sorted([*schema.names, *self._parts[0].keys]):
                raise InputError(f"{place} has other columns than {self._parts[0].path}. Keep one table in a folder")
        assert schema is not None
        self.n_rows, keys = sum(part.n_rows for part in self._parts), self._parts[0].keys
        self.names, self.width = (*schema.names, *keys), len(schema.names) + len(keys)
        check_table_size(path, self.n_rows, self.width)
        if len(set(self.names)) < self.width:
            raise InputError(f"{path}: two columns have the same name. Rename one")
        numeric = (types.is_floating, types.is_integer, types.is_decimal, types.is_boolean, types.is_null)
        self.text = tuple(
            column for column, field in enumerate(schema) if not any(test(field.type) for test in numeric)
        ) + tuple(range(len(schema.names), self.width))
        index = pandas_index(schema)
        self.index = tuple(column for column, name in enumerate(self.names) if name in index)

    @property
    def is_ranged(self) -> bool:
        """A range takes its row groups whole, which would move a remote file many times."""
        return not is_url(self.label)

    def read(self, selection: Selection, start: int, stop: int) -> PointBlock:
        nothing = PointBlock(np.empty((0, len(selection.numbers))), None if selection.labels is None else [])
        return join([nothing, *self._batches(selection, *clip(start, stop, self.n_rows))])

    def blocks(self, selection: Selection, size: int) -> Iterator[PointBlock]:
        if selection.rows is not None:
            return super().blocks(selection, size)
        # One pass, since `read` has to decode a row group from its start.
        return reblock(self._batches(selection, 0, self.n_rows or 0), size)

    @contextmanager
    def _open(self, path: str) -> Iterator[Any]:
        arrow = require("pyarrow", "parquet", f"Reading {self.label}")
        parquet = require("pyarrow.parquet", "parquet", f"Reading {self.label}")
        with open_binary(path, ranged=True) as file:
            try:
                yield parquet.ParquetFile(file, buffer_size=1 << (20 if is_url(path) else 16), pre_buffer=False)
            except (arrow.ArrowException, OSError) as error:
                raise InputError(f"{path}: not a readable Parquet file: {error}") from error

    def spans(self) -> list[tuple[int, int]] | None:
        ends = [0]
        for part in self._parts if self.is_ranged else ():
            with self._open(part.path) as file:
                sizes = [file.metadata.row_group(group).num_rows for group in range(file.metadata.num_row_groups)]
            ends += (ends[-1] + np.cumsum(sizes)).tolist()
        cuts = list({-(-end * self.width // _SPAN_VALUES): end for end in ends}.values())
        return list(pairwise(cuts)) if self.is_ranged else None

    def coded_blocks(
        self, selection: Selection, columns: Sequence[int], size: int, span: tuple[int, int] | None = None
    ) -> Iterator[tuple[Array, list[Coded]]]:
        numbers, rows = selection._replace(labels=None), selection.rows
        for batch, part, first in self._raw({*selection.numbers, *columns}, *(span or (0, self.n_rows or 0))):
            if rows is not None:
                batch = batch.take(rows[slice(*np.searchsorted(rows, (first, first + len(batch))))] - first)
            coded = [
                Coded([part.keys[name]], np.zeros(len(batch), np.int64), True)
                if name in part.keys
                else Coded.of(batch.column(name))
                for name in map(self.names.__getitem__, columns)
            ]
            yield self._convert(batch, part, numbers, first).values, coded

    def empty_columns(self, columns: Sequence[int], selection: Selection) -> list[int]:
        if selection.rows is not None:
            return super().empty_columns(columns, selection)
        left = [column for column in columns if self.names[column] not in self._parts[0].keys and self.n_rows]
        for stop in (1, self.n_rows or 0):  # the first row settles nearly all
            for batch, _, _ in self._raw(set(left), 0, stop) if left else ():
                left = [k for k in left if not batch.column(self.names[k]).is_null(nan_is_null=True).false_count]
        return left

    def _batches(self, selection: Selection, start: int, stop: int) -> Iterator[PointBlock]:
        for batch, part, first in self._raw({*selection.numbers, selection.labels}, start, stop):
            yield self._convert(batch, part, selection, first)

    def _raw(self, used: Collection[int | None], start: int, stop: int) -> Iterator[tuple[Any, _Part, int]]:
        """Batches with these columns, each with its part and its first row's number."""
        row = 0
        for part in self._parts:
            if max(start, row) < min(stop, row + part.n_rows):
                yield from self._batches_of(part, row, used, start, min(stop, row + part.n_rows))
            row += part.n_rows

    def _batches_of(
        self, part: _Part, end: int, used: Collection[int | None], start: int, stop: int
    ) -> Iterator[tuple[Any, _Part, int]]:
        """The parts before this one `end` at that row."""
        names = [name for column, name in enumerate(self.names) if column in used and name not in part.keys]
        size = max(256, _BATCH_VALUES // max(1, len(names)))
        with self._open(part.path) as file:
            metadata = file.metadata
            for group in range(metadata.num_row_groups):
                row, end = end, end + metadata.row_group(group).num_rows
                if end <= start or row == end:
                    continue
                for batch in file.iter_batches(size, row_groups=[group], columns=names, use_threads=False):
                    first, last = max(start, row), min(stop, row + len(batch))
                    if first < last:
                        yield batch.slice(first - row, last - first), part, first
                    row += len(batch)
                    if row >= stop:
                        return
        raise InputError(f"{part.path}: holds fewer rows than it declares. Write it again")

    def _convert(self, batch: Any, part: _Part, selection: Selection, first_row: int) -> PointBlock:
        values = np.empty((len(batch), len(selection.numbers)))
        for position, column in enumerate(selection.numbers):
            # Decimals arrive as Python objects, whose conversion is correctly rounded; Arrow's cast is not.
            values[:, position] = self._cells(batch, column, first_row).to_numpy(zero_copy_only=False)
        if selection.labels is None:
            return PointBlock(values)
        name = self.names[selection.labels]
        labels = [part.keys[name]] * len(batch) if name in part.keys else batch.column(name).to_pylist()
        return PointBlock(values, ["" if label is None else str(label) for label in labels])

    def _cells(self, batch: Any, column: int, first_row: int) -> Any:
        cells = batch.column(self.names[column])
        if cells.null_count:
            row = first_row + cells.is_null().to_pylist().index(True)
            raise InputError(
                f"{self.label}, row {row} (counting from 0): {self.describe(column)} is null. "
                "Fill it in, or drop the row"
            )
        return cells


def pandas_index(schema: Any) -> list[Any]:
    try:
        return list(json.loads(schema.metadata[b"pandas"])["index_columns"])
    except (TypeError, KeyError, ValueError):
        return [name for name in schema.names if name.startswith("__index_level_")]
