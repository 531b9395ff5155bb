"""What scenarios of ratings and of loads make of a grid. `reading/targets.py` says what their columns stand for.

Neither changes a row's coefficients. A rating changes the b of its line's rows. A load adds a constant to every flow,
also to those that drive a contingency, and moves the b of the balances.
"""

import numpy as np
from numpy.lib.stride_tricks import as_strided

from distmem._errors import InputError
from distmem._types import Array
from distmem.forms.grid.kernels.lanes import LANES, SCENARIOS
from distmem.forms.grid.kernels.loads import NewLoads, shift_flows
from distmem.forms.grid.kernels.ranking import HUGE
from distmem.forms.grid.kernels.records import (
    AFTER,
    BASE,
    HIGH,
    LOW,
    TAIL,
    TAIL_HIGH,
    TAIL_LOW,
    Conditions,
    FlatTable,
    LineLimits,
)
from distmem.forms.grid.network import Network
from distmem.forms.grid.reading.checked import LARGEST
from distmem.forms.grid.reading.model import NO_LIMIT, Model
from distmem.jit.arrays import aligned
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


def _flattened(table: Array) -> FlatTable:
    """Return a table as the kernels read it. That seldom takes a copy."""
    if table.dtype != np.float64 or not table.flags.aligned or min(table.strides) < 0:
        table = np.array(table, np.float64)
    down, across = (stride // table.itemsize for stride in table.strides)
    length = (table.shape[0] - 1) * down + (table.shape[1] - 1) * across + 1 if table.size else 0
    return FlatTable(as_strided(table, (length,), (table.itemsize,), writeable=False), table.shape[1], down, across)


def _check_loads(loads: GridChanges) -> None:
    stranded = np.flatnonzero(loads.targets["is_stranded"])
    for column in stranded[loads.values[:, stranded].any(axis=0)]:
        raise InputError(
            f"a scenario has load at bus{loads.targets['number'][column]}, but its island has no running generator. "
            "Give it 0"
        )
    largest = max(loads.values.max(initial=0), -loads.values.min(initial=0))
    if not largest < LARGEST:
        raise InputError(f"a scenario has a load of {largest:g}: give MW, below {LARGEST:g}")


def island_injections(model: Model, loads: GridChanges) -> Array:
    """Return what each island injects where all coordinates are 0, with a row for each scenario."""
    buses = loads.targets["bus"]
    is_live = buses >= 0
    replaced = np.bincount(buses[is_live], loads.targets["demand"][is_live], len(model.island))
    staying = np.bincount(model.island, model.fixed + replaced)  # by bus first, so that no rounding is left of those
    is_in_island = is_live[:, None] & (model.island[buses, None] == np.arange(len(staying)))
    return np.asarray(staying - loads.values @ is_in_island.astype(float))


def under_loads(network: Network, loads: GridChanges, wanted: Array) -> tuple[Array, Array]:
    """Return what the loads add to the flows `wanted`, and the b of the balances, with a column for each scenario."""
    _check_loads(loads)
    model = network.model
    held = network.held_flows if len(model.limits) else wanted[:0]
    shifts = np.empty((len(wanted) + len(held), len(loads.values)))
    new = NewLoads(_flattened(loads.values), loads.targets["bus"].copy(), loads.targets["demand"].copy())
    scratch = aligned((len(model.island), LANES), np.float64), network.new_work(), network.new_flows()
    shift_flows(network.bus_programs, new, np.append(wanted, held), *scratch, shifts)
    if not len(model.limits):
        return shifts, _NO_TABLE
    of_references = network.flows_at_zero[held, None] + shifts[len(wanted) :]
    balances = np.vstack([0.0 - island_injections(model, loads).T, of_references])
    return shifts[: len(wanted)], np.ascontiguousarray(balances)


_UNCHANGED = Conditions(_flattened(_NO_TABLE), _NO_TABLE, _NO_TABLE)


def conditions_of(network: Network, changes: Changes | None) -> Conditions:
    """Return what each query's scenario makes of the grid, as the kernels read it."""
    conditions = _UNCHANGED
    if changes is not None and changes.ratings is not None:
        conditions = conditions._replace(ratings=_flattened(changes.ratings.values))
    if changes is not None and changes.loads is not None:
        shifts, balances = under_loads(network, changes.loads, np.arange(network.n_flows))
        conditions = conditions._replace(shifts=shifts, balances=balances)
    return conditions


def most_at_once(network: Network) -> int:
    """Return how many queries with new loads are screened together."""
    return LANES * max(1, _MOST_SHIFTS // (LANES * network.n_flows))
