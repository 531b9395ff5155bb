"""SBML with flux bounds: the fbc package in versions 1 to 3, or the kinetic-law parameters that came before it."""

import math
import re
from collections import defaultdict
from collections.abc import Iterator
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from distmem._errors import InputError
from distmem.formats.polytopes.metabolic import Reaction, from_network
from distmem.formats.sources import PolytopeSource
from distmem.formats.text.lines import open_text

_NOT_READ = ("listOfUserDefinedConstraints", "listOfConstraints", "listOfSubmodels", "listOfEvents")
_BULK = ("annotation", "notes")
_OPERATIONS = {"lessEqual": (1,), "less": (1,), "greaterEqual": (0,), "greater": (0,), "equal": (0, 1)}


def _local(name: str) -> str:
    return name.rpartition("}")[2]


def _parse(path: str, encoding: str | None) -> Element:
    """The document without its namespaces, which differ from version to version."""
    parser: Any = ElementTree.XMLPullParser(["end"])
    element = None
    try:
        for text in open_text(path, encoding):
            if "<!ENTITY" in text:
                raise InputError(f"{path}: declares an XML entity, which SBML has no use for. Export it again")
            # Identifiers are ASCII, so a legacy code page can only spoil descriptions.
            parser.feed(text.encode(errors="replace").decode())
            for *_, element in parser.read_events():
                element.tag = _local(element.tag)
                element.attrib = {_local(key): value for key, value in element.attrib.items()}
                if element.tag in _BULK:
                    element.clear()
                for child in [child for child in element if child.tag in _BULK]:  # any list may have them too
                    element.remove(child)
        parser.close()
    except ElementTree.ParseError as error:
        raise InputError(f"{path}, line {error.position[0]}: not whole, valid XML ({error}). Copy it again") from error
    if not isinstance(element, Element) or element.tag != "sbml" or (model := element.find("model")) is None:
        raise InputError(f"{path}: XML is read as SBML, but this has no <sbml> with a <model>")
    return model


def _name(identifier: str, prefix: str) -> str:
    """As COBRA's other formats have it: R_EX_glc__40__e__41__ is EX_glc(e)."""
    return re.sub(r"__(\d{2,3})__", lambda code: chr(int(code[1])), identifier).removeprefix(prefix)


def _is_true(text: str | None) -> bool:
    return (text or "").strip() in ("true", "1")


def _gain(text: str | None) -> float:
    try:
        return float(text or "")
    except ValueError:
        return math.nan


def _objective(model: Element) -> tuple[dict[str | None, float], bool]:
    """The active one, to maximise, by reaction. One that is not linear has nan, and so is left out."""
    listed, gains = model.find("listOfObjectives"), defaultdict[str | None, float](float)
    minimizes = False
    for objective in () if listed is None else listed:
        if listed is not None and (len(listed) == 1 or objective.get("id") == listed.get("activeObjective")):
            minimizes = objective.get("type", "").startswith("min")
            for term in objective.iterfind("*/fluxObjective"):
                is_linear = term.get("variableType", "linear") == "linear"
                gains[term.get("reaction")] += _gain(term.get("coefficient")) if is_linear else math.nan
    return gains, minimizes


class _Model:
    def __init__(self, path: str, model: Element) -> None:
        self.path, self.model = path, model
        self.parameters = {each.get("id"): each.get("value") for each in model.iterfind("listOfParameters/*")}
        self.species = {self.need(each, "id"): each for each in model.iterfind("listOfSpecies/*")}
        self.computed = {each.get("symbol") for each in model.iterfind("listOfInitialAssignments/*")}
        self.computed |= {each.get("variable") for each in model.iterfind("listOfRules/*")}
        self.listed: dict[str, list[Element]] = {}  # the bounds of fbc's version 1
        for bound in model.iterfind("listOfFluxBounds/*"):
            self.listed.setdefault(self.need(bound, "reaction"), []).append(bound)
        self.any_bounds = False
        self.gains, self.minimizes = _objective(model)

    def need(self, element: Element, key: str) -> str:
        if (value := element.get(key)) is None:
            raise InputError(
                f"{self.path}: a <{element.tag}> has no {key}. Export the model again, as SBML level 2 or 3"
            )
        return value

    def number(self, text: str | None, where: str, what: str) -> float:
        try:
            return float(text or "")
        except ValueError:
            raise InputError(f"{where}: {what} is {'missing' if text is None else repr(text)}. Give a number") from None

    def _refuse_formula(self, symbol: str | None, where: str) -> None:
        if symbol is not None and symbol in self.computed:
            raise InputError(
                f"{where}: {symbol!r} is set by a formula, which distmem does not work out. Give its value"
            )

    def _stated_bounds(self, reaction: Element, where: str) -> Iterator[tuple[int, float]]:
        """0 for a lower bound and 1 for an upper one, with its value."""
        for side, key in enumerate(("lowerFluxBound", "upperFluxBound")):
            if (parameter := reaction.get(key)) is not None:
                self._refuse_formula(parameter, where)
                yield side, self.number(self.parameters.get(parameter), where, f"the parameter {parameter!r}")
        for bound in self.listed.pop(self.need(reaction, "id"), []):
            self._refuse_formula(bound.get("id"), where)
            if bound.get("operation") not in _OPERATIONS:
                raise InputError(f"{where}: a flux bound has the unknown operation {bound.get('operation')!r}")
            for side in _OPERATIONS[self.need(bound, "operation")]:
                yield side, self.number(bound.get("value"), where, "a flux bound's value")

    def _bounds(self, reaction: Element, where: str) -> tuple[float, float]:
        stated = list(self._stated_bounds(reaction, where))
        if not stated:
            old = {each.get("id"): each.get("value") for each in reaction.iterfind("kineticLaw/*/*")}
            keys = enumerate(("LOWER_BOUND", "UPPER_BOUND"))
            stated = [(side, self.number(old[key], where, key)) for side, key in keys if key in old]
        self.any_bounds |= bool(stated)
        if any(math.isnan(value) for _, value in stated):
            return math.nan, math.nan
        lower, upper = ([value for side, value in stated if side == wanted] for wanted in (0, 1))
        backwards = -math.inf if _is_true(reaction.get("reversible", "true")) else 0.0
        return max(lower, default=backwards), min(upper, default=math.inf)

    def is_balanced(self, identifier: str) -> bool:
        """A species on the boundary comes from outside, or goes there."""
        return identifier not in self.species or not _is_true(self.species[identifier].get("boundaryCondition"))

    def reaction(self, element: Element) -> Reaction:
        name = _name(self.need(element, "id"), "R_")
        where, produces = f"{self.path}, reaction {name!r}", []
        for sign, side in ((-1, "listOfReactants"), (1, "listOfProducts")):
            for reference in element.iterfind(f"{side}/speciesReference"):
                species = self.need(reference, "species")
                self._refuse_formula(reference.get("id"), where)
                if reference.find("stoichiometryMath") is not None:
                    raise InputError(f"{where}: the coefficient of {species!r} is a formula. Give its value")
                amount = self.number(reference.get("stoichiometry", "1"), where, f"the coefficient of {species!r}")
                if self.is_balanced(species):
                    produces.append((_name(species, "M_"), sign * amount))
        old = element.find("kineticLaw/*/*[@id='OBJECTIVE_COEFFICIENT']")
        gain = self.gains.get(self.need(element, "id"), 0.0) if self.gains or old is None else _gain(old.get("value"))
        return Reaction(name, *self._bounds(element, where), produces, gain)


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
    if model.listed:
        raise InputError(f"{path}: a flux bound names {next(iter(model.listed))!r}, which is no reaction. Correct it")
    if not model.any_bounds:
        raise InputError(f"{path}: no reaction has a flux bound, so this is no constraint-based model. Use SBML's fbc")
    metabolites = [_name(identifier, "M_") for identifier in model.species if model.is_balanced(identifier)]
    return from_network(path, metabolites, reactions, model.minimizes)
