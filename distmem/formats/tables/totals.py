"""Spots the rows of totals or averages that spreadsheets put in a table, so that they are not taken for data."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem.formats.tables.base import Selection

LAST_ROWS = 4  # that are looked at, since several summaries may follow one another
_ROUNDING = 2e-3  # relative. A spreadsheet exports figures as it shows them
_QUOTED_LABEL = 40  # characters of a label that a message quotes

_SUMMARY_WORD = re.compile(
    r"\b((sub|grand)?tota(l|ls|le|al|ux|lt)|sum(s|me|ma|a)?|somm[ae]|gesamt\w*|ergebnis|all|итого|всего"
    r"|mean|average|avg|mittelwert|moyenne)\b|合[计計]|总计|Σ",
    re.IGNORECASE,
)


class _ColumnSums(NamedTuple):
    """The sums of each column over some rows."""

    sums: Array = np.zeros(1)  # which broadcasts to any number of columns
    absolute_sums: Array = np.zeros(1)
    n_rows: int = 0

    def plus(self, rows: Array) -> "_ColumnSums":
        """Return the sums with these rows added."""
        return _ColumnSums(
            sums=self.sums + rows.sum(axis=0),
            absolute_sums=self.absolute_sums + np.abs(rows).sum(axis=0),
            n_rows=self.n_rows + len(rows),
        )

    def summary_in(self, row: Array) -> str | None:
        """Return "sums" or "means" if a row holds those, within a spreadsheet's rounding, and else None."""
        if self.n_rows < 2:
            return None
        for summary, share in (("sums", 1), ("means", 1 / self.n_rows)):
            if (np.abs(row - share * self.sums) <= _ROUNDING * share * self.absolute_sums).all():
                return summary
        return None


def _sounds_like_a_summary(label: str) -> bool:
    return bool(_SUMMARY_WORD.search(label.replace("_", " ")))


def _label_columns(selection: Selection) -> list[int]:
    """Return the columns that may hold text, and are not selected as numbers."""
    table = selection.table
    columns = table.text if table.is_typed else range(table.width)
    return sorted(set(columns) - set(selection.numbers))


def last_labels(selection: Selection) -> list[str]:
    """Return a label for each of the last selected rows, or nothing if the table has no column of text.

    It is the cell that sounds like a summary, in whichever column; or else the row's name, or its first text.
    """
    columns = _label_columns(selection)
    if not columns:
        return []
    if selection.rows is None:
        cells = selection.table.columns(columns, start=-LAST_ROWS)
    else:
        cells = selection.table.columns(columns, rows=selection.rows[-LAST_ROWS:])

    label_place = next((columns.index(label) for label in selection.labels if label in columns), 0)
    rows = zip(*(column.texts() for column in cells), strict=True)
    return [next(filter(_sounds_like_a_summary, row), row[label_place]) for row in rows]


def _split_off_tail(blocks: Iterable[Array], n_tail: int) -> tuple[_ColumnSums, Array]:
    """Return the sums of all rows but the last `n_tail`, and those last rows."""
    body = _ColumnSums()
    tail = None
    for block in blocks:
        rows = block if tail is None else np.concatenate([tail, block])
        body = body.plus(rows[:-n_tail])
        tail = rows[-n_tail:]
    assert tail is not None
    return body, tail


def refuse_summary(where: str, labels: Sequence[str], blocks: Callable[[], Iterable[Array]]) -> None:
    """Refuse a row that is labelled as a summary, and holds the sums or means of the other rows.

    `labels` are those of the last rows. `blocks` streams all the rows, and is called only if a label is suspect.
    """
    is_suspect = np.array([_sounds_like_a_summary(label) for label in labels], bool)
    if labels and labels[-1] == "" and all(labels[:-1]):  # the last row alone has no label
        is_suspect[-1] = True
    if not is_suspect.any():
        return

    with np.errstate(all="ignore"):
        body, tail = _split_off_tail(blocks(), len(labels))
        for place in np.flatnonzero(is_suspect).tolist():
            # Other rows with such a label may be summaries too, or data.
            for data_rows in (tail[~is_suspect], tail[:place]):
                summary = body.plus(data_rows).summary_in(tail[place])
                if summary:
                    raise InputError(
                        f"{where}: the row labelled {labels[place][:_QUOTED_LABEL]!r} holds the columns' {summary}, so "
                        "it looks like a spreadsheet's summary. Remove it, or give it another label if it is none"
                    )


def refuse_totals(selection: Selection) -> None:
    """Refuse a summary in the first of the selected rows, or in one of the last. An empty cell counts as 0."""

    def blocks() -> Iterator[Array]:
        return (np.nan_to_num(rows.values) for rows in selection.scan())

    def blocks_with_first_row_last() -> Iterator[Array]:
        stream = blocks()
        first_block = next(stream)
        yield first_block[1:]
        yield from stream
        yield first_block[:1]

    where = selection.table.label
    labels = last_labels(selection)
    refuse_summary(where, labels, blocks)

    top = selection.first_rows(1, _label_columns(selection)) if labels else None
    if top is None:
        return
    for cells in top.cells:
        label = cells.texts()[0]
        if _sounds_like_a_summary(label):
            refuse_summary(where, [label], blocks_with_first_row_last)
