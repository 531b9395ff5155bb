"""`maximize` under scenarios of bounds: against exact arithmetic, against cobrapy, and with few LPs."""

from itertools import combinations
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import distmem
from distmem import OptimumStatus, Scenarios
from distmem.geometry.scenarios.solver import ChangeSolver
from tests import brute, rational
from tests.geometry.changed_bounds import ROUTES, as_table, taking, trial

pytestmark = pytest.mark.filterwarnings("error")


def knock_outs(groups):
    rows = [(k, name) for k, names in enumerate(groups) for name in names]
    return Scenarios(bounds=pd.DataFrame(rows, columns=["scenario", "coordinate"]).assign(lower=0, upper=0))


@pytest.mark.parametrize("route", ROUTES)
@settings(max_examples=5)
@given(kind=st.sampled_from(rational.KINDS), seed=st.integers(0, 10**6), digits=st.sampled_from([0, 6]))
def test_each_answer_is_that_of_the_changed_rows(route, kind, seed, digits):
    with taking(route):
        assert not trial(kind, seed, digits=digits)["UNPROVED"]


def test_bounds_that_cross_or_that_no_number_meets_are_empty_and_stop_no_other():
    changes = [{0: (2, 1)}, {0: (np.inf, np.inf)}, {1: (np.nan, -3)}, {0: (np.nan, np.inf)}, {0: (-5, 0.25)}]
    best = distmem.build(brute.cube(2)).maximize([1, 1], scenarios=Scenarios(bounds=as_table(changes)))
    assert best.status.tolist() == [2, 2, 2, 1, 0] and best.value.tolist() == [*[-np.inf] * 3, np.inf, 1.25]
    assert np.isnan(best.point[:4]).all() and best.point[4].tolist() == [0.25, 1]


def test_a_scenario_can_mend_an_empty_polytope_unless_a_row_holds_nowhere():
    A = np.array([[1.0, 0], [-1, 0], [1, 1], [0, 0]])
    scenarios = Scenarios(bounds=as_table([{0: (-1, np.nan)}, {1: (0, 0)}]))
    assert distmem.build((A, [1, -2, 3, 0])).maximize([0, 1], scenarios=scenarios).value.tolist() == [4, -np.inf]
    assert distmem.build((A, [1, -2, 3, -1])).maximize([0, 1], scenarios=scenarios).status.tolist() == [2, 2]


def test_bounds_among_many_rows_in_several_shards(build):
    A, b = brute.random_polytope(5000, 6)
    A = np.vstack([A[:2500], np.eye(6), A[2500:], -np.eye(6)])
    b = np.concatenate([b[:2500], np.full(6, 0.05), b[2500:], np.full(6, 0.05)])
    index = build((A, b), shards=3)
    changes = [{0: (np.nan, np.inf)}, {0: (0.1, 5), 3: (-5, 5)}, {1: (0, 0)}, {2: (9, 10)}]
    c = np.arange(6.0, 0, -1)
    best = index.maximize(c, scenarios=Scenarios(bounds=as_table(changes)))
    assert best.status.tolist() == [0, 0, 0, 2] and best.value[0] > index.maximize(c).value
    for k, bounds in enumerate(changes[:3]):
        edited = index.edit(bounds=bounds).maximize(c)
        assert best.value[k] == pytest.approx(edited.value, rel=1e-9) and (best.facets[k] == edited.facets).all()


def test_what_noise_decides_after_a_change_is_unproved():
    A = np.array([[1e-17, 1], [0, -1], [1, 0], [-1, 0]])
    index = distmem.build((A, [1, 1, 1, 1]))
    scenarios = Scenarios(bounds=as_table([{0: (0, 0.5)}, {0: (np.nan, np.inf)}]))
    with pytest.warns(UserWarning, match="could not prove 1 of the maxima"):
        best = index.maximize([1, 0], scenarios=scenarios)
    assert best.value[0] == 0.5 and best.status[1] == OptimumStatus.UNPROVED


def test_knock_outs_are_cobrapys_and_few_need_an_lp(shared_data):
    cobra = pytest.importorskip("cobra")
    path = shared_data / "metabolic" / "textbook.xml.gz"
    model = cobra.io.read_sbml_model(path)
    index = distmem.build(path)
    names = index.column_names
    groups = [*combinations(names, 1), *combinations(names[:30], 2)]

    def growth(group):
        with model:
            for name in group:
                model.reactions.get_by_id(name).knock_out()
            return model.slim_optimize(error_value=-np.inf)

    with mock.patch.object(ChangeSolver, "solve", autospec=True, side_effect=ChangeSolver.solve) as solve:
        best = index.maximize(scenarios=knock_outs(groups), points=False)
    np.testing.assert_allclose(best.value, list(map(growth, groups)), atol=1e-7)
    assert best.point is None and solve.call_count < len(groups) / 4
    assert best.value[names.index("ATPM")] == pytest.approx(0.9166, abs=1e-4)


def test_a_dead_end_stays_balanced_whatever_its_bounds(tmp_path):
    reactions = [("in", {"a": 1}, 0), ("out", {"a": -1}, 1), ("dead", {"a": 1, "b": -1}, 0)]
    model = {
        "metabolites": [{"id": "a"}, {"id": "b"}],
        "reactions": [
            {"id": name, "metabolites": makes, "lower_bound": 0, "upper_bound": 10 + 90 * c, "objective_coefficient": c}
            for name, makes, c in reactions
        ],
    }
    pd.Series(model).to_json(tmp_path / "model.json")
    table = {"scenario": ["open", "forced"], "coordinate": "dead", "lower": [-50, 1], "upper": 50}
    best = distmem.build(tmp_path / "model.json").maximize(scenarios=Scenarios(bounds=table))
    assert best.value.tolist() == [10, -np.inf]
