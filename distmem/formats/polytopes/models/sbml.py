"""Read a metabolic model from SBML.

Its flux bounds are in the fbc package, in versions 1 to 3, or in the kinetic-law parameters that came before that.
"""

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

# Paths to the elements that may restrict the fluxes, and that are not read.
_UNREAD = (
    "listOfUserDefinedConstraints/*",
    "listOfConstraints/*",
    "listOfSubmodels/*",
    "listOfEvents/*",
    "listOfRules/algebraicRule",
)
_COMMENTARY = ("annotation", "notes")  # these are bulky, and are dropped as the file is parsed
# What a kinetic law's parameter is, by the letters of its id or name.
_ROLES = {"lowerbound": "lower", "lb": "lower", "upperbound": "upper", "ub": "upper", "objectivecoefficient": "cost"}
# The sides that a flux bound sets in fbc's version 1, by its operation.
_SIDES = {
    "lessEqual": ["upper"],
    "less": ["upper"],
    "greaterEqual": ["lower"],
    "greater": ["lower"],
    "equal": ["lower", "upper"],
}

_Stated = defaultdict[str, list[float]]  # the values that a file gives a reaction, by role: "lower", "upper" or "cost"


def read_sbml(path: str, encoding: str | None) -> PolytopeSource:
    """Make a source of the fluxes that a model allows. A model that may restrict them in other ways is refused."""
    element = _parse(path, encoding)
    for unread in _UNREAD:
        if element.find(unread) is not None:
            raise InputError(
                f"{path}: has a <{unread.partition('/')[0]}>, which distmem does not read, and which may restrict the "
                "fluxes. Export the model as LP or MPS"
            )

    model = _SbmlModel(path, element)
    reactions = model.reactions()
    minimizes = model.objective.get("type", "").lower().startswith("min")
    source = from_network(path, model.metabolites(), reactions, minimizes)
    is_linear = model.objective.find("*/fluxObjective[@variableType='quadratic']") is None
    return source if is_linear else replace(source, objective=Objective(is_linear=False))


def _parse(path: str, encoding: str | None) -> Element:
    """Parse a file, and return its <model> without namespaces, which differ from version to version."""
    tree = TreeBuilder()

    def start_element(tag: str, attributes: dict[str, str]) -> None:
        tree.start(_without_namespace(tag), {_without_namespace(key): value for key, value in attributes.items()})

    def end_element(tag: str) -> None:
        element = tree.end(_without_namespace(tag))
        element[:] = [child for child in element if child.tag not in _COMMENTARY]  # any list may have them too

    def refuse_entity(*_: object) -> None:
        raise InputError(f"{path}: declares an XML entity, which SBML has no use for. Export it again")

    parser = expat.ParserCreate(namespace_separator="}")
    parser.StartElementHandler = start_element
    parser.EndElementHandler = end_element
    parser.EntityDeclHandler = refuse_entity

    # Given bytes, the parser decodes as the file declares. Tools that save UTF-16 leave a declaration that is wrong.
    decode_first = bool(encoding) or next(read_chunks(path)).startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        pieces = open_text(path, encoding) if decode_first else read_chunks(path)
        for piece in pieces:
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


def _without_namespace(name: str) -> str:
    return name.rpartition("}")[2]


def _cobra_name(identifier: str, prefix: str) -> str:
    """Turn an SBML id into the name that COBRA's other formats use: R_EX_glc__40__e__41__ is EX_glc(e)."""
    return re.sub(r"__(\d{2,3})__", lambda code: chr(int(code[1])), identifier).removeprefix(prefix)


def _is_true(text: str | None) -> bool:
    return (text or "").strip() in ("true", "1")


def _role_of(label: str) -> str | None:
    """What a kinetic law's parameter with this id or name is: "lower", "upper", "cost" or none of those."""
    return _ROLES.get(re.sub("[^a-z]", "", label.lower()))


class _SbmlModel:
    """A parsed <model>, with the lists that its reactions refer to arranged by id."""

    def __init__(self, path: str, model: Element) -> None:
        self._path = path
        self._model = model
        self._parameters = {entry.get("id"): entry.get("value") for entry in model.iterfind("listOfParameters/*")}
        self._species = {self._required(entry, "id"): entry for entry in model.iterfind("listOfSpecies/*")}
        self._set_by_formula = {entry.get("symbol") for entry in model.iterfind("listOfInitialAssignments/*")}
        self._set_by_formula |= {rule.get("variable") for rule in model.iterfind("listOfRules/*")}

        self._flux_bounds = defaultdict[str | None, list[Element]](list)  # those of fbc's version 1, by reaction
        for bound in model.iterfind("listOfFluxBounds/*"):
            self._flux_bounds[self._required(bound, "reaction")].append(bound)
        self._has_any_bound = False  # among the reactions that have been read

        self.objective = self._active_objective()
        self._costs = defaultdict[str | None, float](float)  # by reaction
        for term in self.objective.iterfind("*/fluxObjective"):
            self._costs[term.get("reaction")] += to_number(term.get("coefficient"), path, "an objective's coefficient")

    def metabolites(self) -> list[str]:
        """The names of the species that must balance."""
        return [_cobra_name(identifier, "M_") for identifier in self._species if self._is_balanced(identifier)]

    def reactions(self) -> list[Reaction]:
        """Read all the reactions. A model with no bound at all, or with one for an unknown reaction, is refused."""
        reactions = [self._reaction(element) for element in self._model.iterfind("listOfReactions/reaction")]

        identifiers = {element.get("id") for element in self._model.iterfind("listOfReactions/*")}
        unknown = {*self._flux_bounds, *self._costs} - identifiers
        if unknown:
            raise InputError(
                f"{self._path}: a flux bound or the objective names {unknown.pop()!r}, which is no reaction. Correct it"
            )
        if not self._has_any_bound:
            raise InputError(
                f"{self._path}: no reaction has a flux bound, so this is no constraint-based model. Use SBML's fbc"
            )
        return reactions

    def _required(self, element: Element, key: str) -> str:
        """The value of an attribute that the element must have."""
        value = element.get(key)
        if value is None:
            raise InputError(f"{self._path}: a <{element.tag}> has no {key}. Export the model as SBML level 2 or 3")
        return value

    def _refuse_formula(self, symbol: str | None, where: str) -> None:
        if symbol is not None and symbol in self._set_by_formula:
            raise InputError(f"{where}: {symbol!r} is set by a formula. Give its value")

    def _active_objective(self) -> Element:
        """The objective that fbc marks as active, or an empty one if the model has none."""
        listed = self._model.find("listOfObjectives")
        if listed is None or len(listed) == 0:
            return Element("objective", type="maximize")
        active = [entry for entry in listed if len(listed) == 1 or entry.get("id") == listed.get("activeObjective")]
        if len(active) != 1 or not active[0].get("type", "").lower().startswith(("max", "min")):
            raise InputError(f"{self._path}: needs one active objective, of the type maximize or minimize. Correct it")
        return active[0]

    def _is_balanced(self, identifier: str) -> bool:
        """Whether a species must balance. One on the boundary need not: it comes from outside, or goes there."""
        return identifier not in self._species or not _is_true(self._species[identifier].get("boundaryCondition"))

    def _reaction(self, element: Element) -> Reaction:
        """Read one <reaction>. Of several bounds on one side, the tightest holds."""
        name = _cobra_name(self._required(element, "id"), "R_")
        where = f"{self._path}, reaction {name!r}"
        produces = self._amounts(element, where)

        stated = self._stated_by_fbc(element, where)
        _add_kinetic_law(stated, element, where)
        if stated["lower"] or stated["upper"]:
            self._has_any_bound = True
        default_lower = -math.inf if _is_true(element.get("reversible", "true")) else 0.0
        return Reaction(
            name=name,
            produces=produces,
            lower=np.max(stated["lower"] or [default_lower]),
            upper=np.min(stated["upper"] or [math.inf]),
            cost=sum(stated["cost"]),
        )

    def _amounts(self, reaction: Element, where: str) -> list[tuple[str, float]]:
        """How much a reaction produces of each balanced species. What it consumes is negative."""
        amounts = []
        for sign, side in ((-1, "listOfReactants"), (1, "listOfProducts")):
            for reference in reaction.iterfind(f"{side}/speciesReference"):
                species = self._required(reference, "species")
                self._refuse_formula(reference.get("id"), where)
                if reference.find("stoichiometryMath") is not None:
                    raise InputError(f"{where}: the coefficient of {species!r} is a formula. Give its value")
                amount = to_number(reference.get("stoichiometry", "1"), where, f"the coefficient of {species!r}")
                if self._is_balanced(species):
                    amounts.append((_cobra_name(species, "M_"), sign * amount))
        return amounts

    def _stated_by_fbc(self, reaction: Element, where: str) -> _Stated:
        """A reaction's lower bounds, upper bounds and cost, where the fbc package states them."""
        stated: _Stated = defaultdict(list)
        for side in ("lower", "upper"):
            parameter = reaction.get(f"{side}FluxBound")
            if parameter is not None:
                self._refuse_formula(parameter, where)
                stated[side].append(to_number(self._parameters.get(parameter), where, f"the parameter {parameter!r}"))

        for bound in self._flux_bounds.get(reaction.get("id"), []):
            self._refuse_formula(bound.get("id"), where)
            operation = bound.get("operation")
            if operation is None or operation not in _SIDES:
                raise InputError(f"{where}: a flux bound has the unknown operation {operation!r}")
            for side in _SIDES[operation]:
                stated[side].append(to_number(bound.get("value"), where, "a flux bound's value"))

        if self._costs:
            stated["cost"].append(self._costs.get(reaction.get("id"), 0.0))
        return stated


def _add_kinetic_law(stated: _Stated, reaction: Element, where: str) -> None:
    """Add to what fbc states of a reaction the parameters of its kinetic law, in the roles that fbc leaves open."""
    roles_of_fbc = set(stated)
    lacks_a_bound = not {"lower", "upper"} <= roles_of_fbc
    for parameter in reaction.iterfind("kineticLaw/*/*"):
        identifier = parameter.get("id", "")
        name = parameter.get("name", "")
        role = _role_of(identifier) or _role_of(name)
        if role and role not in roles_of_fbc:
            stated[role].append(to_number(parameter.get("value"), where, identifier))
        elif not role and lacks_a_bound and (sounds_like_a_constraint(identifier) or sounds_like_a_constraint(name)):
            raise InputError(f"{where}: {identifier!r} could be a bound. Name it LOWER_BOUND or UPPER_BOUND")
