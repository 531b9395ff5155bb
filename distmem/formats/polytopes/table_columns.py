"""Which of a table's columns are coordinates, labels and keys, and which of its rows to read, as the options say."""

from collections.abc import Sequence
from dataclasses import dataclass

from distmem._errors import InputError
from distmem.formats.names import check_decoded, refuse_repeats
from distmem.formats.sources import MAX_DIMS, Numbering, ReadOptions
from distmem.formats.tables.base import Selection, Table
from distmem.formats.tables.row_filter import conditions, matching_rows
from distmem.formats.tables.stray_keys import refuse_ids


@dataclass(frozen=True, kw_only=True)
class TableColumns:
    """An open table, with the use of each of its columns. Columns are given by their numbers."""

    table: Table
    columns: list[int]  # the coordinates
    labels: Sequence[int]  # the columns that name the rows
    keys: Sequence[int]  # the columns that tell a family's members apart
    set_aside: Sequence[int]  # the columns that the options name for a use other than as coordinates, or for none
    chosen: Numbering | None  # the rows that match `where`, if that is given

    @property
    def selection(self) -> Selection:
        """What to read from the table: the coordinates and the labels, in the chosen rows."""
        rows = None if self.chosen is None else self.chosen.numbers
        return Selection(self.table, tuple(self.columns), self.labels, rows)

    @property
    def column_names(self) -> tuple[str, ...] | None:
        """The coordinates' names, if the table gives them any."""
        return self.table.names_of(self.columns)

    @property
    def has_ranged_read(self) -> bool:
        """Whether workers can each read a range of the rows for themselves."""
        return self.table.is_ranged and self.chosen is None

    def check_coordinates(self, options: ReadOptions) -> None:
        """Refuse coordinates that are too few or too many, hold no numbers, look like ids, or lack distinct names."""
        table = self.table
        if not 1 <= len(self.columns) <= MAX_DIMS:
            raise InputError(
                f"{table.where}: A has {len(self.columns):,} columns, but the limits are 1 and {MAX_DIMS:,}"
            )
        table.require_numbers(self.columns)
        if options.columns is None:
            table.require_order(self.columns)
            refuse_ids(table, self.columns)

        names = self.column_names or ()
        check_decoded(" ".join(names), table.label)
        if "" in names:
            raise InputError(
                f"{table.label}: a column has no name. Correct the header, or choose others with --columns"
            )
        refuse_repeats(names, table.label)


def assign_columns(table: Table, options: ReadOptions, by: Sequence[str] = ()) -> TableColumns:
    """Give each column its use. `by` names a family's key columns. By default, all that are left are coordinates."""
    if options.relax:
        raise InputError(f"{table.label}: the option relax does not apply to tables. Leave it out")
    row_conditions = conditions(table, options)
    keys = [table.find(key, "--by") for key in by]
    set_aside = [*row_conditions, *keys, *table.find_all(options.ignored_columns, "--ignore")]

    labels: Sequence[int] = () if table.index_is_positions else table.index[:1]
    if options.id_column is not None:
        labels = table.find_all(options.id_columns, "--id-column")
        set_aside += labels

    return TableColumns(
        table=table,
        columns=table.choose(options.columns, set_aside),
        labels=labels,
        keys=keys,
        set_aside=set_aside,
        chosen=matching_rows(table, row_conditions, options),
    )
