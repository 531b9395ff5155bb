"""What an `Index` and a `Family` have in common as stores: their sizes and names, their commands, and new ones."""

import html
import os
from typing import Any, Self

import numpy as np

from distmem._errors import InputError
from distmem._progress import without_secrets
from distmem._summary import Summary
from distmem.api.arguments import row_numbers
from distmem.formats.names import plural
from distmem.formats.polytopes.constraints import Constraints
from distmem.forms.info import first_few
from distmem.forms.opened import Opened
from distmem.forms.subject import Subject

StorePath = str | os.PathLike[str]


class Stored:
    """The base of `Index` and `Family`."""

    def __init__(self, subject: Subject) -> None:
        self._subject = subject
        self._opened: Opened[Any] = subject.opened
        self._form = subject.opened.form

    def __repr__(self) -> str:
        store = self._form.store
        sizes = ", ".join(plural(count, noun.removesuffix("s")) for noun, count in self.sizes.items())
        return f"<distmem.{type(self).__name__} {'in memory' if store.in_memory else repr(store.name)}: {sizes}>"

    def _repr_html_(self) -> str:
        """Show the form, the sizes and the names in a notebook. Nothing is computed or loaded for that."""
        store = self._form.store
        facts = {"store": "in memory" if store.in_memory else without_secrets(store.name), "form": self._form.name}
        facts |= {noun: f"{count:,}" for noun, count in self.sizes.items()}
        facts["coordinates"] = first_few(self.column_names or ["not named"])
        if self.slack:
            facts["slack"] = self.slack
        if self._subject.key_names:
            facts["keys"] = ", ".join(self._subject.key_names)
        lines = "".join(f"<tr><th>{name}</th><td>{html.escape(text)}</td></tr>" for name, text in facts.items())
        caption = f"<caption>distmem.{type(self).__name__}</caption>"
        return f'<table class="mathjax_ignore tex2jax_ignore">{caption}{lines}</table>'  # a name's $ is no formula

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._opened,)

    def _like_this(self, opened: Any) -> Self:
        return type(self)(opened)

    def _as_rows_to_add(self) -> Constraints:
        return self.constraints()

    @property
    def n_facets(self) -> int:
        """The number of rows that are held, redundant ones included. A hull's rows are its points."""
        return int(self._form.n_rows)

    @property
    def n_dims(self) -> int:
        """The number of coordinates, d."""
        return int(self._form.n_dims)

    @property
    def n_shards(self) -> int:
        """The number of parts that the rows are kept in. A worker loads one or more of them."""
        return len(self._form.part_bytes())

    @property
    def sizes(self) -> dict[str, int]:
        """Those three numbers by their words, as in `{"facets": 6, "dimensions": 3, "shards": 1}`.

        A hull counts "points", and a family also its "members".
        """
        return {self._form.counted_as: self.n_facets, "dimensions": self.n_dims, "shards": self.n_shards}

    @property
    def column_names(self) -> list[str] | None:
        """The coordinates' names, by which tables are matched. None if the source gave none."""
        names = self._form.header.column_names
        return None if names is None else list(names)

    @property
    def slack(self) -> str | None:
        """The name of the coordinate that `ReadOptions.slack` dropped, which is minus the sum of the others.

        For a grid's buses it is the reference bus; with several islands, the first.
        """
        return next((slack.name for slack in self._form.header.coordinates.slacks), None)

    def facet_names(self, facets: Any) -> Any:
        """Give the names of the rows with these numbers, in the same shape.

        A row that the source did not name gets its number as text, and -1 gets "". A family's rows are numbered
        through its whole source.
        """
        self._form.store.check_current()
        given = np.asarray(facets)
        if given.dtype.kind in "iu" or not given.size:
            numbers = given.astype(np.int64).ravel()
            if (self._form.can_name(numbers) | (numbers == -1)).all():
                return np.array(self._form.labels(numbers), object).reshape(given.shape)[()]
        raise InputError("facets must be row numbers that the index holds, or -1")

    def edit(
        self,
        add: Any = None,
        drop: Any = None,
        store: StorePath | None = None,
        *,
        bounds: Any = None,
        overwrite: bool = False,
    ) -> Self:
        """Make a new index with other rows, and leave this one as it is. In a family, every member is edited.

        The old rows keep their numbers, and new ones follow: those of `bounds`, and then those of `add`.

        Args:
            add: `(A, b)`, or rows as text over the coordinates' names, such as `["2 x - y <= 4", "x + y = 0"]`.
                Or `Constraints`, or another index, which gives the intersection. A hull that gets rows becomes an
                index of its facets and those.
            drop: Rows' numbers or names.
            store: Where the new index goes. By default, it stays in memory.
            bounds: Bounds that replace some coordinates' own, such as `{"x": (0, 1)}`, or a table with the columns
                `coordinate`, `lower` and `upper`. None or NaN keeps a side, and an infinity removes it.
            overwrite: Replace a store at that path.
        """
        from distmem.questions.reduce import edited

        self._form.store.check_current()
        return self._like_this(
            edited(self._opened, store, overwrite, add=as_rows_to_add(add), drop=drop, bounds=bounds)
        )

    def reduce(self, store: StorePath | None = None, *, overwrite: bool = False) -> Self:
        """Make an index of the same set with no row to spare, in memory or in a new `store`.

        Its answers use your row numbers and names, and `rows` lists those that remain. Of rows that say the
        same, the first stays. Of an empty polytope, what remains is an irreducible conflict. Of a hull,
        its extreme points remain. A family's members are each reduced, and with a `store` that job resumes.
        """
        from distmem.questions.reduce import reduced

        self._form.store.check_current()
        return self._like_this(reduced(self._opened, store, overwrite))

    def run(self, command: str, *inputs: Any, **options: Any) -> Summary:
        """Do what `distmem COMMAND STORE INPUTS...` does: write a file, resuming where an earlier run was cut short.

        A family's results begin with its key columns.

        Args:
            command: A query, such as "contains" or "shoot"; or another command, such as "box", "reduce" or "plot".
            inputs: The query's points or directions, as files' paths, arrays or tables. For "sample", the number of
                points.
            options: The command's options, with `_` for `-`, such as `output="out.zarr"` or `id_column="hour"`.
                Those of a table can also be given together, as `read=ReadOptions(...)`. With no `output`, results
                are printed as CSV.

        Example:
            >>> summary = index.run("contains", "points.npy", output="out.zarr")  # doctest: +SKIP
        """
        from distmem.api import commands

        self._form.store.check_current()
        return commands.run(self._subject, command, inputs, options)

    def table(self, command: str, *inputs: Any, **options: Any) -> Any:
        """Give what `distmem COMMAND STORE INPUTS... --names` writes, as a data frame.

        It is of the queries' own library, and otherwise pandas. A pandas index is kept, and repeated where a query has
        several lines. Keys and ids come first. A facet of -1 has no name.

        Args:
            command: A query, such as "contains" or "tightest"; or "box", "reduce", "sample", "section", "shadow",
                "vertices" or "volume".
            inputs: The query's points or directions, as arrays, tables or files' paths. For "sample", their number.
            options: The command's options, as for `run`, such as `k=3`, `id_column="hour"` or `mark_invalid=True`.

        Example:
            >>> worst = index.table("tightest", schedules, k=3)  # doctest: +SKIP
        """
        from distmem.api import commands

        self._form.store.check_current()
        return commands.table(self._subject, command, inputs, options)

    def constraints(self, facets: Any = None) -> Constraints:
        """Write out the rows with these numbers, in the order asked, or all of them. A hull gives its facets.

        Rows that would be too many for this machine's memory are an `InputError`.

        Example:
            >>> distances, facets = index.tightest(x, 10)  # doctest: +SKIP
            >>> violated = index.constraints(facets[distances < 0])  # doctest: +SKIP
        """
        self._form.store.check_current()
        return self._opened.constraints(None if facets is None else row_numbers("facets", facets, any_shape=True))

    def info(self) -> dict[str, Any]:
        """Give the facts that `distmem info --json` prints."""
        from distmem.questions.inspection import facts_of

        self._form.store.check_current()
        return facts_of(self._opened)

    def verify(self) -> None:
        """Check every file of the store against its checksum. Raise `StoreError`, naming each damaged shard."""
        self.run("verify")


def as_rows_to_add(add: Any) -> Any:
    """Take an index that is given as `add` for its rows. Anything else stays as it is."""
    return add._as_rows_to_add() if isinstance(add, Stored) else add
