"""Read Parquet tables by ranges of rows."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from distmem._errors import InputError, require
from distmem.files.paths import absolute, open_binary
from distmem.formats.sources import PointBlock, check_table_size
from distmem.formats.tables.base import Selection, Table, clip, join, reblock

_BATCH_VALUES = 1 << 19


class ParquetTable(Table):
    names: tuple[str, ...]

    def __init__(self, path: str) -> None:
        types = require("pyarrow", "parquet", f"Reading {path}").types
        self.label, self._path = path, absolute(path)
        with self._open(path) as file:
            schema, self.n_rows = file.schema_arrow, file.metadata.num_rows
        self.names, self.width = tuple(schema.names), len(schema.names)
        check_table_size(path, self.n_rows, self.width)
        if len(set(self.names)) < self.width:
            raise InputError(f"{path}: two columns have the same name. Rename one")
        numeric = (types.is_floating, types.is_integer, types.is_decimal, types.is_boolean, types.is_null)
        self.text = tuple(
            column for column, field in enumerate(schema) if not any(test(field.type) for test in numeric)
        )
        index = _pandas_index(schema)
        self.index = tuple(column for column, name in enumerate(self.names) if name in index)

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
        with open_binary(path) as file:
            try:
                yield parquet.ParquetFile(file, buffer_size=1 << 16, pre_buffer=False)
            except (arrow.ArrowException, OSError) as error:
                raise InputError(f"{self.label}: not a readable Parquet file: {error}") from error

    def _batches(self, selection: Selection, start: int, stop: int) -> Iterator[PointBlock]:
        used = {*selection.numbers, selection.labels}
        names = [name for column, name in enumerate(self.names) if column in used]
        size = max(256, _BATCH_VALUES // max(1, len(names)))
        with self._open(self._path) as file:
            metadata, end = file.metadata, 0
            for group in range(metadata.num_row_groups):
                row, end = end, end + metadata.row_group(group).num_rows
                if end <= start or row == end:
                    continue
                for batch in file.iter_batches(size, row_groups=[group], columns=names, use_threads=False):
                    first, last = max(start, row), min(stop, row + len(batch))
                    if first < last:
                        yield self._convert(batch.slice(first - row, last - first), selection, first)
                    row += len(batch)
                    if row >= stop:
                        return
        if start < stop:
            raise InputError(f"{self.label}: holds fewer rows than it declares. Write it again")

    def _convert(self, batch: Any, selection: Selection, first_row: int) -> PointBlock:
        values = np.empty((len(batch), len(selection.numbers)))
        for position, column in enumerate(selection.numbers):
            # Decimals arrive as Python objects, whose conversion is correctly rounded; Arrow's cast is not.
            values[:, position] = self._cells(batch, column, first_row).to_numpy(zero_copy_only=False)
        if selection.labels is None:
            return PointBlock(values)
        labels = batch.column(self.names[selection.labels]).to_pylist()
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


def _pandas_index(schema: Any) -> list[Any]:
    try:
        return list(json.loads(schema.metadata[b"pandas"])["index_columns"])
    except (TypeError, KeyError, ValueError):
        return [name for name in schema.names if name.startswith("__index_level_")]
