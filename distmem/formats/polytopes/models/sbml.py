"""SBML with flux bounds: the fbc package in versions 1 to 3, or the kinetic-law parameters that came before it."""

import codecs
import math
import re
from collections import defaultdict
from dataclasses import replace
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

import numpy as np

from distmem._errors import InputError
from distmem.formats.objective import Objective
from distmem.formats.polytopes.archives.other_fields import sounds_like_a_constraint
from distmem.formats.polytopes.models.metabolic import Reaction, from_network, to_number
from distmem.formats.sources import PolytopeSource
from distmem.formats.text.lines import open_text, read_chunks

_NOT_READ = ("listOfUserDefinedConstraints", "listOfConstraints", "listOfSubmodels", "listOfEvents")
_BULK = ("annotation", "notes")
# What a kinetic law's parameter is, by the letters of its id or name.
_ROLES = {"lowerbound": "lower", "lb": "lower", "upperbound": "upper", "ub": "upper", "objectivecoefficient": "cost"}
_SIDES = {"lessEqual": ["upper"], "less": ["upper"], "greaterEqual": ["lower"], "greater": ["lower"]}
_SIDES["equal"] = ["lower", "upper"]


def _local(name: str) -> str:
    return name.rpartition("}")[2]


def _parse(path: str, encoding: str | None) -> Element:
    """The model without its namespaces, which differ from version to version."""

    def refuse_entity(*_: object) -> None:
        raise InputError(f"{path}: declares an XML entity, which SBML has no use for. Export it again")

    def end(tag: str) -> None:
        element = tree.end(_local(tag))
        element[:] = [child for child in element if child.tag not in _BULK]  # any list may have them too

    tree = TreeBuilder()
    parser = expat.ParserCreate(namespace_separator="}")
    parser.StartElementHandler = lambda tag, own: tree.start(_local(tag), {_local(key): own[key] for key in own})
    parser.EndElementHandler = end
    parser.EntityDeclHandler = refuse_entity
    # The parser decodes as the file declares. Tools that save it as UTF-16 leave a declaration that is wrong.
    is_overruled = encoding or next(read_chunks(path)).startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        for piece in open_text(path, encoding) if is_overruled else read_chunks(path):
            parser.Parse(piece)
        parser.Parse(b"", True)
    except InputError:
        raise
    except (expat.ExpatError, ValueError, LookupError) as error:  # the last two are for its encoding
        where = f"{path}, line {parser.CurrentLineNumber}"
        raise InputError(f"{where}: not whole, valid XML ({error}). Copy it again, or give its --encoding") from error
    root = tree.close()
    model = root.find("model")
    if root.tag != "sbml" or model is None:
        raise InputError(f"{path}: XML is read as SBML, but this has no <sbml> with a <model>")
    return model


def _name(identifier: str, prefix: str) -> str:
    """As COBRA's other formats have it: R_EX_glc__40__e__41__ is EX_glc(e)."""
    return re.sub(r"__(\d{2,3})__", lambda code: chr(int(code[1])), identifier).removeprefix(prefix)


def _is_true(text: str | None) -> bool:
    return (text or "").strip() in ("true", "1")


class _Model:
    def __init__(self, path: str, model: Element) -> None:
        self.path = path
        self.model = model
        self.parameters = {each.get("id"): each.get("value") for each in model.iterfind("listOfParameters/*")}
        self.species = {self.need(each, "id"): each for each in model.iterfind("listOfSpecies/*")}
        self.computed = {each.get("symbol") for each in model.iterfind("listOfInitialAssignments/*")}
        self.computed |= {each.get("variable") for each in model.iterfind("listOfRules/*")}
        self.listed = defaultdict[str | None, list[Element]](list)  # the bounds of fbc's version 1
        for bound in model.iterfind("listOfFluxBounds/*"):
            self.listed[self.need(bound, "reaction")].append(bound)
        self.any_bounds = False
        self.objective = self._active_objective()
        self.costs = defaultdict[str | None, float](float)
        for term in self.objective.iterfind("*/fluxObjective"):
            self.costs[term.get("reaction")] += to_number(term.get("coefficient"), path, "an objective's coefficient")

    def need(self, element: Element, key: str) -> str:
        if (value := element.get(key)) is None:
            raise InputError(f"{self.path}: a <{element.tag}> has no {key}. Export the model as SBML level 2 or 3")
        return value

    def _refuse_formula(self, symbol: str | None, where: str) -> None:
        if symbol is not None and symbol in self.computed:
            raise InputError(f"{where}: {symbol!r} is set by a formula. Give its value")

    def _from_fbc(self, reaction: Element, where: str) -> defaultdict[str, list[float]]:
        """A reaction's lower bounds, upper bounds and cost, where the fbc package states them."""
        stated = defaultdict[str, list[float]](list)
        for side in ("lower", "upper"):
            parameter = reaction.get(f"{side}FluxBound")
            if parameter is not None:
                self._refuse_formula(parameter, where)
                stated[side].append(to_number(self.parameters.get(parameter), where, f"the parameter {parameter!r}"))
        for bound in self.listed.get(reaction.get("id"), []):
            self._refuse_formula(bound.get("id"), where)
            if bound.get("operation") not in _SIDES:
                raise InputError(f"{where}: a flux bound has the unknown operation {bound.get('operation')!r}")
            for side in _SIDES[self.need(bound, "operation")]:
                stated[side].append(to_number(bound.get("value"), where, "a flux bound's value"))
        if self.costs:
            stated["cost"].append(self.costs.get(reaction.get("id"), 0.0))
        return stated

    def _bounds_and_cost(self, reaction: Element, where: str) -> tuple[float, float, float]:
        """As fbc states each, or else the kinetic law."""
        stated = self._from_fbc(reaction, where)
        by_fbc = set(stated)
        for parameter in reaction.iterfind("kineticLaw/*/*"):
            labels = [parameter.get(key, "") for key in ("id", "name")]
            roles = [_ROLES.get(re.sub("[^a-z]", "", label.lower())) for label in labels]
            role = roles[0] or roles[1]
            if role and role not in by_fbc:
                stated[role].append(to_number(parameter.get("value"), where, labels[0]))
            elif not role and not {"lower", "upper"} <= by_fbc and any(map(sounds_like_a_constraint, labels)):
                raise InputError(f"{where}: {labels[0]!r} could be a bound. Name it LOWER_BOUND or UPPER_BOUND")
        self.any_bounds |= bool(stated["lower"] or stated["upper"])
        backwards = -math.inf if _is_true(reaction.get("reversible", "true")) else 0.0
        return np.max(stated["lower"] or backwards), np.min(stated["upper"] or math.inf), sum(stated["cost"])

    def _active_objective(self) -> Element:
        """fbc's, or an empty one."""
        listed = self.model.find("listOfObjectives")
        if listed is None or len(listed) == 0:
            return Element("objective", type="maximize")
        active = [each for each in listed if len(listed) == 1 or each.get("id") == listed.get("activeObjective")]
        if len(active) != 1 or not active[0].get("type", "").lower().startswith(("max", "min")):
            raise InputError(f"{self.path}: needs one active objective, of the type maximize or minimize. Correct it")
        return active[0]

    def is_balanced(self, identifier: str) -> bool:
        """A species on the boundary comes from outside, or goes there."""
        return identifier not in self.species or not _is_true(self.species[identifier].get("boundaryCondition"))

    def reaction(self, element: Element) -> Reaction:
        name = _name(self.need(element, "id"), "R_")
        where = f"{self.path}, reaction {name!r}"
        produces = []
        for sign, side in ((-1, "listOfReactants"), (1, "listOfProducts")):
            for reference in element.iterfind(f"{side}/speciesReference"):
                species = self.need(reference, "species")
                self._refuse_formula(reference.get("id"), where)
                if reference.find("stoichiometryMath") is not None:
                    raise InputError(f"{where}: the coefficient of {species!r} is a formula. Give its value")
                amount = to_number(reference.get("stoichiometry", "1"), where, f"the coefficient of {species!r}")
                if self.is_balanced(species):
                    produces.append((_name(species, "M_"), sign * amount))
        return Reaction(name, produces, *self._bounds_and_cost(element, where))


def read_sbml(path: str, encoding: str | None = None) -> PolytopeSource:
    root = _parse(path, encoding)
    for found in (*(f"{name}/*" for name in _NOT_READ), "listOfRules/algebraicRule"):
        if root.find(found) is not None:
            raise InputError(
                f"{path}: has a <{found.partition('/')[0]}>, which distmem does not read, and which may restrict the "
                "fluxes. Export the model as LP or MPS"
            )
    model = _Model(path, root)
    reactions = [model.reaction(element) for element in root.iterfind("listOfReactions/reaction")]
    for unknown in {*model.listed, *model.costs} - {each.get("id") for each in root.iterfind("listOfReactions/*")}:
        raise InputError(f"{path}: a flux bound or the objective names {unknown!r}, which is no reaction. Correct it")
    if not model.any_bounds:
        raise InputError(f"{path}: no reaction has a flux bound, so this is no constraint-based model. Use SBML's fbc")
    metabolites = [_name(identifier, "M_") for identifier in model.species if model.is_balanced(identifier)]
    source = from_network(path, metabolites, reactions, model.objective.get("type", "").lower().startswith("min"))
    is_linear = model.objective.find("*/fluxObjective[@variableType='quadratic']") is None
    return source if is_linear else replace(source, objective=Objective(is_linear=False))
