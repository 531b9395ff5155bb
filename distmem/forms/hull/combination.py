"""Which mix of a hull's points is nearest to this point?"""

from distmem._types import Array, Columns
from distmem.queries.project import Project
from distmem.queries.query import FACET, Column


class Combination(Project):
    name = "combination"
    frequent = "part of a mix"
    subject = "row"
    names_column = "name"
    passes = 5
    is_padded = True
    only_for = "hull", "a hull of points, built from distmem.Hull or with --hull. For rows, use project"

    def results(self, n_dims: int) -> dict[str, Column]:
        return {
            "distance": Column("float64"),
            "point": Column("float64", (n_dims,), in_table=""),
            "row": FACET._replace(shape=(n_dims + 1,)),
            "weight": Column("float64", (n_dims + 1,), 0),
        }

    def outcomes(self, columns: Columns) -> dict[str, Array]:
        return {"inside": columns["distance"] == 0, "outside": columns["distance"] > 0}

    def notable(self, columns: Columns) -> tuple[Array, dict[str, int]]:
        return columns["row"].ravel(), {}


COMMAND = Combination
