"""What scenarios of ratings and of loads make of a grid. `reading/targets.py` says what their columns stand for.

Neither changes a row's coefficients. A rating changes the b of its line's rows. A load adds a constant to every flow,
also to those that drive a contingency, and moves the b of the balances.
"""

import numpy as np
from numpy.lib.stride_tricks import as_strided
from scipy import sparse

from distmem._errors import InputError
from distmem._types import Array
from distmem.forms.grid.kernels.lanes import LANES, SCENARIOS
from distmem.forms.grid.kernels.ranking import HUGE
from distmem.forms.grid.kernels.records import AFTER, BASE, HIGH, LOW, TAIL, TAIL_HIGH, TAIL_LOW, Conditions, LineLimits
from distmem.forms.grid.network import Network
from distmem.forms.grid.reading.checked import LARGEST
from distmem.forms.grid.reading.model import NO_LIMIT, Model
from distmem.queries.changes import Changes, GridChanges

_MOST_SHIFTS = 1 << 19  # that are held at once: 4 MB, so that they stay in the cache
_NO_TABLE = np.empty((0, 0))


def _columns_and_factors(n_lines: int, targets: Array) -> tuple[Array, Array]:
    """Return for each of each line's two ratings the column that changes it, or -1, and the factor on its cells."""
    columns = np.flatnonzero(targets["line"] >= 0)
    lines = targets["line"][columns]
    factors = np.full((n_lines, 2), np.nan)
    factors[lines] = targets["factors"][columns]
    column_of = np.full(n_lines, -1)
    column_of[lines] = columns
    return np.where(np.isnan(factors), -1, column_of[:, None]), factors


def ratings_at(model: Model, changes: Changes | None, scenarios: Array | int, lines: Array, outages: Array) -> Array:
    """Return the ratings of these lines after these outages, in these scenarios, with inf for no limit."""
    which = lines, np.where(outages >= 0, AFTER, BASE)
    if changes is None or changes.ratings is None or not len(changes.ratings.targets):
        return np.asarray(model.ratings[which])
    columns, factors = _columns_and_factors(len(model.branch), changes.ratings.targets)
    cells = changes.ratings.values[scenarios, columns[which]]
    changed = np.where((cells > 0) & (cells < NO_LIMIT), cells, np.inf) * factors[which]
    return np.where(columns[which] >= 0, changed, model.ratings[which])


def limits_under(limits: LineLimits, changes: Changes | None) -> LineLimits:
    """Return the limits in which each rating that changes is a factor on its column of the scenarios."""
    if changes is None or changes.ratings is None:
        return limits
    columns, factors = _columns_and_factors(len(limits.facts), changes.ratings.targets)
    is_changed = columns >= 0
    facts = limits.facts.copy()
    facts[:, [BASE, AFTER]] = np.where(is_changed, factors, facts[:, [BASE, AFTER]])

    # The build kept nothing of a line that had no limit after an outage. All its pairs are a tail that has no bounds.
    unknown = np.flatnonzero(is_changed[:, AFTER] & np.isinf(limits.facts[:, AFTER]))
    facts[unknown[:, None], [LOW, HIGH, TAIL_LOW, TAIL_HIGH, TAIL]] = 0, HUGE, 0, HUGE, HUGE
    rated_by = np.where(is_changed, SCENARIOS + columns, limits.rated_by).astype(np.int32)
    return limits._replace(facts=facts, rated_by=rated_by)


def _check_loads(loads: GridChanges) -> None:
    stranded = np.flatnonzero(loads.targets["is_stranded"])
    for column in stranded[loads.values[:, stranded].any(axis=0)]:
        raise InputError(
            f"a scenario has load at bus{loads.targets['number'][column]}, but its island has no running generator. "
            "Give it 0"
        )
    if not np.abs(loads.values).max(initial=0) < LARGEST:
        raise InputError(f"a scenario has a load of {np.abs(loads.values).max():g}: give MW, below {LARGEST:g}")


def _summing(groups: Array, n_groups: int) -> sparse.csc_array:
    """Return the matrix that sums things by their groups, and leaves out those of the group -1."""
    counts = groups >= 0
    return sparse.csc_array(
        (np.ones(counts.sum()), groups[counts], np.append(0, counts.cumsum())), (n_groups, len(groups))
    )


def _loads_by_bus(model: Model, loads: GridChanges) -> tuple[Array, Array]:
    """Return each bus's load that is replaced, and a column of the new loads for each scenario."""
    _check_loads(loads)
    by_bus = _summing(loads.targets["bus"], len(model.island))
    return by_bus @ loads.targets["demand"], by_bus @ loads.values.T


def _by_island(model: Model, old: Array, new: Array) -> Array:
    """Return what each island injects at 0. The old loads go first, so that no rounding is left of them."""
    return np.asarray(
        np.bincount(model.island, model.fixed + old)[:, None] - _summing(model.island, model.n_islands) @ new
    )


def island_injections(model: Model, loads: GridChanges) -> Array:
    """Return what each island injects where all coordinates are 0, with a column for each scenario."""
    return _by_island(model, *_loads_by_bus(model, loads))


def under_loads(network: Network, changes: Changes | None) -> tuple[Array, Array]:
    """Return `Conditions.shifts` and `Conditions.balances`."""
    if changes is None or changes.loads is None:
        return _NO_TABLE, _NO_TABLE
    model = network.model
    old, new = _loads_by_bus(model, changes.loads)
    shifts = network.flows_under(old[:, None] - new)
    if not len(model.limits):
        return shifts, _NO_TABLE
    held = network.held_flows
    return shifts, np.vstack([-_by_island(model, old, new), network.flows_at_zero[held, None] + shifts[held]])


def _flattened(table: Array) -> tuple[Array, tuple[int, int]]:
    """Return the memory of a table as one read-only array, and the table's steps in it. That seldom takes a copy."""
    if table.dtype != np.float64 or not table.flags.aligned or min(table.strides) < 0:
        table = np.array(table, np.float64)
    down, across = (stride // table.itemsize for stride in table.strides)
    length = (table.shape[0] - 1) * down + (table.shape[1] - 1) * across + 1 if table.size else 0
    return as_strided(table, (length,), (table.itemsize,), writeable=False), (down, across)


_UNCHANGED = Conditions(_flattened(_NO_TABLE)[0], 0, (0, 0), _NO_TABLE, _NO_TABLE)


def conditions_of(network: Network, changes: Changes | None) -> Conditions:
    """Return what each query's scenario makes of the grid, as the kernels read it."""
    if changes is None:
        return _UNCHANGED
    table = _NO_TABLE if changes.ratings is None else changes.ratings.values
    ratings, steps = _flattened(table)
    return Conditions(ratings, table.shape[1], steps, *under_loads(network, changes))


def in_pieces(network: Network, changes: Changes, count: int) -> list[Array]:
    """Cut the places of `count` scenarios into pieces whose shifts can be held at once."""
    most = count if changes.loads is None else LANES * max(1, _MOST_SHIFTS // (LANES * network.n_flows))
    return np.split(np.arange(count), range(most, count, most))
