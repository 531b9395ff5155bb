"""The totals and averages that spreadsheets put in a table."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem.formats.tables.base import Selection

LAST_ROWS = 4  # that are looked at
_ROUNDING = 2e-3  # a spreadsheet exports figures as it shows them

_WORD = re.compile(
    r"\b((sub|grand)?tota(l|ls|le|al|ux|lt)|sum(s|me|ma|a)?|somm[ae]|gesamt\w*|ergebnis|all|итого|всего"
    r"|mean|average|avg|mittelwert|moyenne)\b|合[计計]|总计|Σ",
    re.IGNORECASE,
)


def _label_columns(selection: Selection) -> list[int]:
    table = selection.table
    return sorted(set(table.text if table.is_typed else range(table.width)) - set(selection.numbers))


def last_labels(selection: Selection) -> list[str]:
    """The text in each of the table's last rows, whether or not it is asked for."""
    columns = _label_columns(selection)
    if not columns:
        return []
    rows = None if selection.rows is None else selection.rows[-LAST_ROWS:]
    cells = selection.table.columns(columns, rows, -LAST_ROWS if rows is None else 0)
    label = columns.index(selection.labels) if selection.labels in columns else 0
    texts = zip(*(each.texts() for each in cells), strict=True)
    return [next(filter(_is_summary, row), row[label]) for row in texts]


def _is_summary(label: str) -> bool:
    return bool(_WORD.search(label.replace("_", " ")))


def refuse_summary(where: str, labels: Sequence[str], blocks: Callable[[], Iterable[Array]]) -> None:
    """Refuse a row, among the last ones with these labels, that holds the sums or means of those above it."""
    marked = np.array([_is_summary(label) for label in labels], bool)
    marked[-1:] |= all(labels[:-1]) and labels[-1:] == [""]  # it alone has no label
    if not marked.any():
        return
    tail = None
    totals = np.zeros((3, 1))  # of the rows before the tail: their sums, their absolute sums and their count
    with np.errstate(all="ignore"):
        for block in blocks():
            rows = block if tail is None else np.concatenate([tail, block])
            tail = rows[-len(labels) :]
            totals = totals + _totals(rows[: -len(labels)])
        assert tail is not None
        for place in np.flatnonzero(marked).tolist():
            # Other rows with such a label may be summaries too, or data.
            for others in (tail[~marked], tail[:place]):
                sums, sizes, count = totals + _totals(others)
                for what, share in (("sums", 1), ("means", 1 / count)):
                    if count[0] > 1 and (np.abs(tail[place] - share * sums) <= _ROUNDING * share * sizes).all():
                        raise InputError(
                            f"{where}: the row labelled {labels[place][:40]!r} holds the columns' {what}, so it looks "
                            "like a spreadsheet's summary. Remove it, or give it another label if it is none"
                        )


def refuse_totals(selection: Selection) -> None:
    """The same for a table, and for its first row too. An empty cell counts as 0."""

    def blocks(start: int = 0) -> Iterator[Array]:
        for number, rows in enumerate(selection.scan()):
            yield np.nan_to_num(rows.values[0 if number else start :])

    where = selection.table.label
    labels = last_labels(selection)
    refuse_summary(where, labels, blocks)
    top = selection.first_rows(1, _label_columns(selection)) if labels else None
    for label in filter(_is_summary, (cells.texts()[0] for cells in top.cells) if top else ()):
        refuse_summary(where, [label], lambda: chain(blocks(1), [next(blocks())[:1]]))


def _totals(rows: Array) -> Array:
    return np.array([rows.sum(axis=0), np.abs(rows).sum(axis=0), np.full(rows.shape[1], len(rows))])
