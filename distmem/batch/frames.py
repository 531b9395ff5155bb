"""A table of results as a data frame: of the queries' own library, with their own index and ids."""

import sys
from typing import Any

import numpy as np

from distmem._types import Array, Columns
from distmem.batch.query_files import QueryTable
from distmem.batch.run import Batch
from distmem.batch.scenarios.labels import SCENARIO
from distmem.formats.tables.readers.frames import ALL_ROWS, is_instance


def _with_nulls(cells: Any) -> Any:
    """Make the empty texts in a list null, as a CSV file's empty cells are when it is read.

    A tuple holds other values.
    """
    if isinstance(cells, list):
        return [cell or None for cell in cells]
    return list(cells) if isinstance(cells, tuple) else cells


def _for_pandas(cells: Any) -> Any:
    """Give texts as an array, since pandas is slow to find out the type of a list."""
    return np.fromiter(_with_nulls(cells), object, len(cells)) if isinstance(cells, list) else _with_nulls(cells)


def pandas_frame(table: Columns, index: Any = None) -> Any:
    """Make a pandas frame."""
    import pandas as pd

    return pd.DataFrame({name: _for_pandas(cells) for name, cells in table.items()}, index=index, copy=False)


def _own_scenarios(batch: Batch, table: Columns) -> Columns:
    """Take the scenarios' labels from the user's own table, so that they keep their type."""
    label_of = batch.inputs.own_labels()
    return {SCENARIO: tuple(label_of[cell] for cell in table[SCENARIO])} if label_of else {}


def _source_rows(batch: Batch, queries: QueryTable, table: Columns) -> Array:
    """Give, for each line of results, the row of the user's table that it answers."""
    if batch.layout.has_lists:
        return np.asarray(table["point"])
    rows = np.arange(len(next(iter(table.values())))) // batch.inputs.repeats
    return rows if queries.source.chosen is None else queries.source.chosen[rows]


def _own_ids(batch: Batch, table: Columns) -> Columns:
    """Take the ids from the user's own frame, so that they keep their type. A file's stay text."""
    queries = batch.inputs.with_ids
    if not isinstance(queries, QueryTable) or queries.frame is None:
        return {}
    frame = queries.frame
    rows = _source_rows(batch, queries, table)
    ids = {}
    for name, column in zip(batch.layout.id_columns, queries.source.id_columns, strict=True):
        if column < frame.shape[-1]:  # or else it is a level of the index, which is kept as such
            cells: Any = frame.native(column, ALL_ROWS) if frame.native else np.ravel(frame.column(column))
            ids[name] = cells.array.take(rows) if hasattr(cells, "iloc") else _taken(cells, rows)
    return ids


def _taken(cells: Any, rows: Array) -> Any:
    return cells.take(rows) if hasattr(cells, "take") else cells[rows]


def _library_of(given: Any) -> Any:
    """Give the module of a table that is not pandas's, such as Polars or Arrow; or None."""
    if is_instance(given, "pandas", "DataFrame") or is_instance(given, "dask.dataframe", "DataFrame"):
        return None
    if is_instance(given, "pyarrow", "RecordBatch"):  # which Narwhals reads, but cannot make
        return sys.modules["pyarrow"]
    import narwhals.stable.v1 as nw

    table = nw.from_native(given, pass_through=True)
    if isinstance(table, nw.LazyFrame):
        table = table.head(0).collect()
    return nw.get_native_namespace(table) if isinstance(table, nw.DataFrame) else None


def batch_frame(batch: Batch, table: Columns) -> Any:
    """Make a frame of a batch's whole table. Origins and directions that are both frames give the first one's kind."""
    table = table | _own_ids(batch, table) | _own_scenarios(batch, table)
    in_memory = [file for file in batch.inputs.varying if isinstance(file, QueryTable) and file.frame is not None]
    given = [*(file.given for file in in_memory), *batch.inputs.scenario_tables]
    library = _library_of(given[0]) if given else None
    if library is not None:
        import narwhals.stable.v1 as nw

        frame = nw.from_dict({name: _with_nulls(cells) for name, cells in table.items()}, backend=library)
        all_null = [name for name, cells in table.items() if isinstance(cells, list) and not any(cells)]
        return frame.with_columns(nw.col(name).cast(nw.String) for name in all_null).to_native()
    if not in_memory:
        return pandas_frame(table)
    queries = in_memory[0]
    index: Any = None if queries.frame is None else queries.frame.index
    if not is_instance(index, "pandas", "Index"):
        return pandas_frame(table)
    scenario_column = [SCENARIO] if batch.query.scenarios else []
    # A key or an id that the index has already is left out, since pandas would call it ambiguous.
    repeated = {*batch.layout.key_columns, *batch.layout.id_columns, *scenario_column}.intersection(index.names)
    table = {name: cells for name, cells in table.items() if name not in repeated}
    return pandas_frame(table, index.take(_source_rows(batch, queries, table)))
