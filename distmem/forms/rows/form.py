"""The base of the forms that have rows. It gives them the solvers for `maximize` and `project`."""

from distmem.coordinator.searchable import Solver
from distmem.forms.rows.protocol import SolvableRows
from distmem.queries.query import Query, Solved


class RowForm(SolvableRows):
    """A subclass loads its parts, does the searches on them, and writes out rows."""

    def solver(self, query: Query) -> Solver | None:
        if not isinstance(query, Solved):
            return None
        from distmem.forms.rows import solvers  # SciPy and HiGHS are slow to import

        return solvers.solve
