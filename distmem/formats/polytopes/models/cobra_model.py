"""Read a `cobra.Model` in memory, from its solver, which also has whatever the user added or changed.

The solver has two variables for each reaction, whose flux is the forward one less the reverse one. The coordinates are
those fluxes, and then any other variables.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem.formats.objective import Objective
from distmem.formats.polytopes.arrays import check_size
from distmem.formats.polytopes.models.optlang_problem import limits_of, matrix_of, objective_terms
from distmem.formats.polytopes.models.ranges import TwoSidedRows, check_continuous, from_two_sided
from distmem.formats.sources import PolytopeSource

_LABEL = "the cobra.Model"


class _Variables:
    """A solver's variables: the reactions' forward ones, their reverse ones, and then the others."""

    def __init__(self, model: Any) -> None:
        self._reactions = [reaction.id for reaction in model.reactions]
        by_name = {variable.name: variable for variable in model.solver.variables}
        of_reactions = self._reactions + [reaction.reverse_id for reaction in model.reactions]
        for name in of_reactions:
            if name not in by_name:
                raise InputError(f"{_LABEL}: its solver lacks the variable {name!r}. Remove that reaction too")
        self.all = [by_name.pop(name) for name in of_reactions]
        self.all += by_name.values()
        self.column_names = self._reactions + list(by_name)
        self.limits = limits_of(self.all)
        self.one_way: dict[str, int] = {}  # as in `Coordinates`. `over_fluxes` fills it in

        n_reactions = len(self._reactions)
        self._forward = slice(0, n_reactions)
        self._reverse = slice(n_reactions, 2 * n_reactions)
        self._others = slice(2 * n_reactions, None)

    def bounds(self) -> Array:
        """Give the coordinates' lower and upper bounds, shaped (2, d)."""
        of_fluxes = self.limits[:, self._forward] - self.limits[::-1, self._reverse]
        return np.hstack([of_fluxes, self.limits[:, self._others]])

    def over_fluxes(self, matrix: Any, is_used: Array, what: Callable[[int], str]) -> tuple[Any, Array]:
        """Rewrite rows over the variables as rows over the coordinates, and give the constant that each then has.

        Terms `p f + q r` on the two variables of a flux `v = f - r` are `p v + (p + q) r`, and `-q v + (p + q) f`. So
        either `p + q` is 0 or one of the two variables is fixed, or else a row that `is_used` is refused.
        """
        from scipy import sparse

        lower, upper = self.limits
        is_fixed = lower == upper
        is_backward = is_fixed[self._forward] & ~is_fixed[self._reverse]
        is_one_way = is_fixed[self._forward] | is_fixed[self._reverse]
        forward = matrix[:, self._forward]
        reverse = matrix[:, self._reverse]
        sums = forward + reverse

        rows, reactions = sums.nonzero()
        is_wrong = is_used[rows] & ~is_one_way[reactions]
        if is_wrong.any():
            first = is_wrong.argmax()
            raise InputError(
                f"{_LABEL}: {what(rows[first])} weighs the forward and the reverse flux of "
                f"{self._reactions[reactions[first]]!r} separately, and so is not linear in the net fluxes. Use "
                "flux_expression, or split each such reaction into two that run one way"
            )
        self.one_way |= {self._reactions[k]: -1 if is_backward[k] else 1 for k in reactions[is_used[rows]]}
        fixed_values = np.where(is_backward, lower[self._forward], np.where(is_one_way, lower[self._reverse], 0.0))
        of_fluxes = forward.multiply(~is_backward) - reverse.multiply(is_backward)
        return sparse.hstack([of_fluxes, matrix[:, self._others]], format="csr"), sums @ fixed_values


def read_cobra_model(model: Any, relax: bool | None) -> PolytopeSource:
    """Make a source of a model as it stands. Later changes to the model do not reach it."""
    variables = _Variables(model)
    check_size(None, len(variables.column_names), _LABEL, is_sparse=True)
    for variable, (lower, upper) in zip(variables.all, variables.limits.T, strict=True):
        if variable.type != "continuous":
            check_continuous(_LABEL, variable.name, lower, upper, relax)
    rows = _rows(model, variables)
    lower, upper = variables.bounds()
    source = from_two_sided(_LABEL, [rows], lower, upper, variables.column_names, _objective(model.solver, variables))
    return replace(source, one_way=tuple(variables.one_way.items()))


def _rows(model: Any, variables: _Variables) -> TwoSidedRows:
    """The metabolites' balances in the model's order, as in its file, and then the other constraints."""
    by_name = {constraint.name: constraint for constraint in model.solver.constraints}
    constraints = [by_name.pop(metabolite.id) for metabolite in model.metabolites if metabolite.id in by_name]
    constraints += by_name.values()
    names = [constraint.name for constraint in constraints]

    limits = limits_of(constraints)
    matrix, constants = variables.over_fluxes(
        matrix_of(model.solver, constraints, variables.all, _LABEL),
        is_used=(limits[0] != -np.inf) | (limits[1] != np.inf),
        what=lambda row: f"the constraint {names[row]!r}",
    )
    lower, upper = limits - constants
    return TwoSidedRows(matrix=matrix, lower=lower, upper=upper, name=names.__getitem__)


def _objective(solver: Any, variables: _Variables) -> Objective | None:
    """Read the objective. One that is quadratic is only marked as not linear."""
    from scipy import sparse

    terms = objective_terms(solver)
    if terms is None:
        return Objective(is_linear=False)
    coefficients, constant = terms
    costs, shift = variables.over_fluxes(
        sparse.csc_array([[coefficients.get(variable.name, 0.0) for variable in variables.all]]),
        is_used=np.ones(1, bool),
        what=lambda _: f"the objective {solver.objective.name!r}",
    )
    return Objective.of(costs.toarray()[0], _LABEL, constant + shift[0], solver.objective.direction == "min")
