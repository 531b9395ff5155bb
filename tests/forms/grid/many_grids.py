"""A long run of every query on random grids, against fresh flows. Run: python -m tests.forms.grid.many_grids 0 500

Each seed also draws how much the build keeps, so that small grids take the paths of large ones.
"""

import sys
import traceback
from functools import partial

import numpy as np

from distmem.forms.grid import build, couplings, memory
from tests.forms.grid import test_grid_queries as queries
from tests.forms.grid import test_grid_scenarios as scenarios

CHECKS = (
    queries.test_loadings_are_those_of_fresh_flows.hypothesis.inner_test,
    queries.test_membership_and_margins_are_those_of_the_rows_written_out.hypothesis.inner_test,
    partial(queries.test_rays_end_where_those_of_a_dense_index_do.hypothesis.inner_test, one_origin=False),
    queries.test_rows_are_written_out_as_fresh_flows_give_them.hypothesis.inner_test,
    lambda grid: queries.check_couplers(grid.seed, "n-2" if grid.n_buses < 12 else "all", grid.n_buses // 2 + 3),
    queries.test_maxima_and_projections_are_those_of_the_rows_written_out.hypothesis.inner_test,
    scenarios.test_loadings_and_membership_are_those_of_fresh_flows.hypothesis.inner_test,
    scenarios.check_maxima,
    lambda grid: grid.kind == "buses" or scenarios.check_prices(grid),
)


def n_faults(seed):
    rng = np.random.default_rng(seed)
    choices = {name: values[rng.integers(len(values))] for name, values in queries.CHOICES.items()}
    grid = queries.Drawn(seed=seed, n_buses=int(rng.integers(6, 26)), **choices)
    build.LEAST_WEIGHT = build.LEAST_WEIGHT_OF_DOUBLES = rng.choice([0.01, 0.3])
    couplings.LEAST_PARTNERS = int(rng.choice([1, 8]))
    couplings.COUPLED = rng.choice([0.8, 0.01])
    memory.ROW_CACHE_BYTES = memory.TAIL_BYTES = int(rng.choice([1, 1 << 26]))

    count = 0
    for number, check in enumerate(CHECKS):
        try:
            check(grid)
        except Exception:
            print(f"check {number} of {grid}\n{traceback.format_exc(-1)[:800]}", flush=True)
            count += 1
    return count


if __name__ == "__main__":
    total = sum(map(n_faults, range(int(sys.argv[1]), int(sys.argv[2]))))
    print(f"{total} faults")
    sys.exit(bool(total))
