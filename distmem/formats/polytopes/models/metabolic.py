"""A metabolic network as a polytope: `S v = 0`, within the reactions' bounds."""

from collections import defaultdict
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from distmem._errors import InputError
from distmem.formats.names import refuse_repeats
from distmem.formats.objective import Objective
from distmem.formats.polytopes.arrays import check_size
from distmem.formats.polytopes.models.ranges import Constraints, from_constraints
from distmem.formats.sources import PolytopeSource


class Reaction(NamedTuple):
    name: str
    produces: list[tuple[str, float]]  # of each metabolite; negative for what it consumes
    lower: float
    upper: float
    cost: float  # its coefficient in the objective


def to_number(value: Any, where: str, what: str) -> float:
    """From a number or from text, which is how SBML writes all of them, and cobrapy an infinity."""
    with suppress(TypeError, ValueError, OverflowError):
        if not isinstance(value, bool):
            return float(value)
    raise InputError(f"{where}: {what} is {'missing' if value is None else repr(value)[:40]}. Give a number")


def from_network(
    path: str, metabolites: list[str], reactions: list[Reaction], minimizes: bool = False
) -> PolytopeSource:
    from scipy import sparse

    check_size(len(metabolites), len(reactions), path, is_sparse=True)
    columns = [reaction.name for reaction in reactions]
    refuse_repeats(metabolites, path, "metabolites")
    refuse_repeats(columns, path, "reactions")
    rows = {name: row for row, name in enumerate(metabolites)}
    S = defaultdict[tuple[int, int], float](float)
    for column, reaction in enumerate(reactions):
        where = f"{path}, reaction {reaction.name!r}"
        if np.isnan([reaction.lower, reaction.upper]).any():
            raise InputError(f"{where}: a bound is nan. Give a number, or an infinity for none")
        for name, amount in reaction.produces:
            if name not in rows:
                raise InputError(f"{where}: {name!r} is not among the model's metabolites. Add it")
            if not np.isfinite(amount):
                raise InputError(f"{where}: the coefficient of {name!r} is {amount}. Give a finite number")
            S[rows[name], column] += amount
    zeros = np.zeros(len(metabolites))
    lower, upper = np.array([(reaction.lower, reaction.upper) for reaction in reactions]).T
    matrix = sparse.csr_array(
        (list(S.values()), np.array(list(S), int).reshape(-1, 2).T), (len(rows), len(columns)), float
    )
    group = Constraints(matrix, zeros, zeros, metabolites.__getitem__)
    objective = Objective.of([reaction.cost for reaction in reactions], path, minimizes=minimizes)
    return from_constraints(path, [group], lower, upper, columns, objective)
