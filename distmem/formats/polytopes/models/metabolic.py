"""A metabolic network as a polytope: `S v = 0`, within the reactions' bounds."""

from collections import defaultdict
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from distmem._errors import InputError
from distmem.formats.names import refuse_repeats
from distmem.formats.objective import Objective
from distmem.formats.polytopes.arrays import check_size
from distmem.formats.polytopes.models.ranges import TwoSidedRows, from_two_sided
from distmem.formats.sources import PolytopeSource


class Reaction(NamedTuple):
    """A reaction of a network. Its flux is one of the polytope's coordinates."""

    name: str
    produces: list[tuple[str, float]]  # metabolites and their amounts, which are negative for what it consumes
    lower: float  # the bounds on its flux
    upper: float
    cost: float  # its coefficient in the objective


def to_number(value: Any, where: str, what: str) -> float:
    """Convert a number or text to a float. SBML writes every number as text, and cobrapy writes an infinity so."""
    with suppress(TypeError, ValueError, OverflowError):
        if not isinstance(value, bool):
            return float(value)
    shown = "missing" if value is None else repr(value)[:40]
    raise InputError(f"{where}: {what} is {shown}. Give a number")


def from_network(path: str, metabolites: list[str], reactions: list[Reaction], minimizes: bool) -> PolytopeSource:
    """Make a source with an equality for each metabolite's balance, and then the bounds on the fluxes."""
    check_size(len(metabolites), len(reactions), path, is_sparse=True)
    columns = [reaction.name for reaction in reactions]
    refuse_repeats(metabolites, path, "metabolites")
    refuse_repeats(columns, path, "reactions")

    S = _stoichiometric_matrix(path, metabolites, reactions)
    zeros = np.zeros(len(metabolites))
    balances = TwoSidedRows(matrix=S, lower=zeros, upper=zeros, name=metabolites.__getitem__)
    lower = np.array([reaction.lower for reaction in reactions])
    upper = np.array([reaction.upper for reaction in reactions])
    objective = Objective.of([reaction.cost for reaction in reactions], path, minimizes=minimizes)
    return from_two_sided(path, [balances], lower, upper, columns, objective)


def _stoichiometric_matrix(path: str, metabolites: list[str], reactions: list[Reaction]) -> Any:
    """Check each reaction, and make the sparse matrix S of how much of each metabolite each produces."""
    from scipy import sparse

    row_of = {name: row for row, name in enumerate(metabolites)}
    amounts = defaultdict[tuple[int, int], float](float)  # by row and column
    for column, reaction in enumerate(reactions):
        where = f"{path}, reaction {reaction.name!r}"
        if np.isnan([reaction.lower, reaction.upper]).any():
            raise InputError(f"{where}: a bound is nan. Give a number, or an infinity for none")
        for name, amount in reaction.produces:
            if name not in row_of:
                raise InputError(f"{where}: {name!r} is not among the model's metabolites. Add it")
            if not np.isfinite(amount):
                raise InputError(f"{where}: the coefficient of {name!r} is {amount}. Give a finite number")
            amounts[row_of[name], column] += amount

    rows_and_columns = np.array(list(amounts), int).reshape(-1, 2).T
    shape = (len(metabolites), len(reactions))
    return sparse.csr_array((list(amounts.values()), rows_and_columns), shape=shape, dtype=float)
