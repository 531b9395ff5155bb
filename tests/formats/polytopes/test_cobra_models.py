"""A `cobra.Model` in memory, against its own file and cobrapy's answers."""

from importlib.metadata import distribution

import numpy as np
import pytest

import distmem
from distmem import InputError, ReadOptions
from distmem.formats.polytopes.by_suffix import open_polytope
from tests.formats.polytopes.loading import load

cobra = pytest.importorskip("cobra")
TEXTBOOK = distribution("cobra").locate_file("cobra/data/textbook.xml.gz")


@pytest.fixture(scope="module")
def textbook():
    return cobra.io.read_sbml_model(str(TEXTBOOK))


@pytest.fixture
def model(textbook):
    return textbook.copy()


def constrain(model, name, expression, lb=None, ub=None):
    model.add_cons_vars(model.problem.Constraint(expression, lb=lb, ub=ub, name=name))


def flux(model, name):
    return model.reactions.get_by_id(name).flux_expression


def check_optimum(model, index):
    sign = 1 if model.objective_direction == "max" else -1
    assert sign * index.maximize().value == pytest.approx(model.slim_optimize(error_value=None), abs=1e-7)


@pytest.mark.parametrize("solver", ["glpk", "scipy"])
def test_a_model_gives_the_rows_of_its_file(model, solver):
    model.solver = solver
    balance = model.metabolites[0].constraint
    model.remove_cons_vars([balance])
    model.solver.update()
    model.add_cons_vars([balance])  # which is now the solver's last
    rows, source = load(model)
    file_rows, file_source = load(TEXTBOOK)
    assert (rows, source.equalities()) == (file_rows, file_source.equalities())
    assert source.coordinates == file_source.coordinates


def test_a_model_is_read_as_it_stands_and_is_left_so(model):
    with model:
        model.reactions.ATPM.knock_out()
        before = model.solver.to_json()
        index = distmem.build(model)
        assert model.solver.to_json() == before
    assert index.maximize().value == pytest.approx(0.9166, abs=1e-4)
    assert distmem.build(model).maximize().value == pytest.approx(0.8739, abs=1e-4)
    assert distmem.build(model, bounds={"ATPM": (0, 0)}).maximize().value == pytest.approx(0.9166, abs=1e-4)


def two_sided(model):
    constrain(model, "ratio", flux(model, "PGI") - 2 * flux(model, "FUM") + 1, 3, 4)


def equality(model):
    constrain(model, "same", flux(model, "FBA") - flux(model, "NH4t"), 0, 0)


def loosened_balance(model):
    model.metabolites.pyr_c.constraint.lb = -5


def removed_balance(model):
    model.remove_cons_vars([model.metabolites.pyr_c.constraint])


def extra_variable(model):
    gap = model.problem.Variable("gap", lb=7)
    model.add_cons_vars(gap)
    constrain(model, "difference", flux(model, "EX_nh4_e") - flux(model, "EX_glc__D_e") - gap, 0, 0)


def least_uptake(model):
    cobra.util.fix_objective_as_constraint(model, fraction=0.5)
    model.objective = model.problem.Objective(100 - 2 * flux(model, "EX_glc__D_e"), direction="min")


def one_way_terms(model):
    reactions = model.reactions
    reactions.EX_o2_e.bounds = (-1000, -1)
    both_ways = [each.forward_variable + each.reverse_variable for each in (reactions.EX_o2_e, reactions.PFK)]
    constrain(model, "enzymes", both_ways[0] + 2 * both_ways[1], ub=20)
    model.objective = flux(model, "Biomass_Ecoli_core") - 0.01 * reactions.EX_o2_e.reverse_variable


def fixed_reverse_flux(model):
    model.reactions.PGI.reverse_variable.set_bounds(3, 3)
    constrain(model, "forward", model.reactions.PGI.forward_variable, ub=1)
    model.objective = flux(model, "Biomass_Ecoli_core") + model.reactions.PGI.reverse_variable


@pytest.mark.parametrize(
    "change",
    [
        *(two_sided, equality, loosened_balance, removed_balance),
        *(extra_variable, least_uptake, one_way_terms, fixed_reverse_flux),
    ],
)
def test_custom_parts_give_cobrapy_s_optimum(model, change):
    change(model)
    assert abs(model.slim_optimize() - 0.87392) > 1e-3
    index = distmem.build(model)
    check_optimum(model, index)
    assert index.column_names[95:] == (["gap"] if change is extra_variable else [])


@pytest.mark.parametrize("has_objective", [True, False])
def test_a_constraint_on_one_flux_is_not_its_bound(model, has_objective):
    constrain(model, "PGI", flux(model, "PGI"), -2, 3)
    constrain(model, "cap", flux(model, "PGI"), ub=1)
    if not has_objective:
        model.objective = {}
    index = distmem.build(model).edit(bounds={"PGI": (-50, 50)})
    assert np.ravel(index.bounding_box(["PGI"])) == pytest.approx([-2, 1])


def test_what_is_not_linear_in_the_net_fluxes_is_refused_by_name(model):
    total = model.reactions.PGI.forward_variable + model.reactions.PGI.reverse_variable
    with model:
        constrain(model, "enzyme", total, ub=5)
        with pytest.raises(InputError, match=r"the constraint 'enzyme' weighs .* 'PGI' separately"):
            distmem.build(model)
        model.constraints.enzyme.ub = None
        check_optimum(model, distmem.build(model))
    cobra.flux_analysis.parsimonious.add_pfba(model)
    with pytest.raises(InputError, match="the objective '_pfba_objective' weighs"):
        distmem.build(model)


def test_an_integer_is_relaxed_only_on_request(model):
    switch = model.problem.Variable("switch", type="binary")
    constrain(model, "on", flux(model, "PFK") - 2 * switch, ub=0)
    with pytest.raises(InputError, match=r"switch must be an integer.*relax=True"):
        distmem.build(model)
    index = distmem.build(model, read=ReadOptions(relax=True))
    switch.type = "continuous"
    check_optimum(model, index)


def test_a_quadratic_objective_is_not_taken_for_its_linear_part(model):
    # GLPK takes none, so the objective is put past it.
    model.objective._expression = flux(model, "PGI") ** 2 + flux(model, "PFK")
    model.objective._expression_expired = False
    assert not open_polytope(model, ReadOptions()).objective.is_linear


def test_bounds_that_would_turn_round_a_flux_weighed_one_way_are_refused(model, tmp_path):
    constrain(model, "enzyme", model.reactions.PFK.forward_variable + model.reactions.PFK.reverse_variable, ub=5)
    distmem.build(model, tmp_path / "m.zarr")
    index = distmem.open(tmp_path / "m.zarr").edit(bounds={"PFK": (0, 3), "PYK": (-1, None)})
    turned = distmem.Scenarios(bounds={"scenario": "s", "coordinate": ["PFK"], "lower": -1, "upper": None})
    for call in (lambda: index.edit(bounds={"PFK": (-1, None)}), lambda: index.maximize(scenarios=turned)):
        with pytest.raises(InputError, match="'PFK' could then run the other way"):
            call()
