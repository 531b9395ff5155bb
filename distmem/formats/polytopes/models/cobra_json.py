"""Read a metabolic model from COBRA's JSON, as cobrapy and BiGG write it."""

import json
from typing import Any

from distmem._errors import InputError
from distmem.formats.names import check_decoded
from distmem.formats.polytopes.archives.other_fields import sounds_like_a_constraint
from distmem.formats.polytopes.models.metabolic import Reaction, from_network, to_number
from distmem.formats.sources import PolytopeSource
from distmem.formats.text.lines import open_text


def read_cobra_json(path: str, encoding: str | None) -> PolytopeSource:
    """Make a source of the fluxes that a model allows. A model that seems to have further constraints is refused."""
    model = _parse(path, encoding)
    if not (isinstance(model, dict) and all(isinstance(model.get(key), list) for key in ("metabolites", "reactions"))):
        raise InputError(f"{path}: JSON is read as a COBRA model, but this has no lists `metabolites` and `reactions`")
    for key, value in model.items():
        if value and (sounds_like_a_constraint(key) or "constraint" in key.lower()):
            raise InputError(f"{path}: has {key!r}, which distmem does not read. Export the model as LP or MPS")

    metabolites = _metabolite_names(path, model["metabolites"])
    reactions = [_reaction(path, place, entry) for place, entry in enumerate(model["reactions"])]
    minimizes = str(model.get("objective_direction")).lower().startswith("min")
    return from_network(path, metabolites, reactions, minimizes)


def _parse(path: str, encoding: str | None) -> Any:
    """Parse a file of JSON, and refuse an object that gives a key two different values."""

    def without_conflicts(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        fields = dict(pairs)
        if len(fields) < len(pairs):
            for key, value in pairs:
                if fields[key] != value:
                    raise InputError(f"{path}: one object gives {key!r} two values. Keep one")
        return fields

    try:
        return json.loads("".join(open_text(path, encoding)), object_pairs_hook=without_conflicts)
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}: not valid JSON ({error.msg}). Save it again") from error
    except RecursionError as error:
        raise InputError(f"{path}: nested too deeply to be a COBRA model") from error


def _id_of(path: str, kind: str, place: int, entry: Any) -> str:
    """The id of a metabolite or a reaction, as `kind` says, which is at this place in its list."""
    if not (isinstance(entry, dict) and isinstance(entry.get("id"), str)):
        raise InputError(f"{path}: {kind} {place} (counting from 0) has no `id`. Give it one")
    return check_decoded(entry["id"], path)


def _metabolite_names(path: str, entries: list[Any]) -> list[str]:
    """The metabolites' ids. One whose balance is anything but = 0 is refused."""
    names = [_id_of(path, "metabolite", place, entry) for place, entry in enumerate(entries)]
    for name, entry in zip(names, entries, strict=True):
        if entry.get("_bound", 0) != 0 or entry.get("_constraint_sense", "E") != "E":  # from old versions of cobrapy
            raise InputError(f"{path}, metabolite {name!r}: its balance is not = 0. Export the model as .mat or LP")
    return names


def _reaction(path: str, place: int, entry: Any) -> Reaction:
    """Read the entry at this place in the list of reactions."""
    name = _id_of(path, "reaction", place, entry)
    where = f"{path}, reaction {name!r}"
    if not isinstance(entry.get("metabolites"), dict):
        raise InputError(f"{where}: `metabolites` must map each to its coefficient")
    if entry.get("variable_kind", "continuous") != "continuous":  # from old versions of cobrapy
        raise InputError(f"{where}: its flux is not continuous. For the relaxation, make it so")

    produces = [
        (metabolite, to_number(amount, where, f"the coefficient of {metabolite!r}"))
        for metabolite, amount in entry["metabolites"].items()
    ]
    return Reaction(
        name=name,
        produces=produces,
        lower=to_number(entry.get("lower_bound"), where, "lower_bound"),
        upper=to_number(entry.get("upper_bound"), where, "upper_bound"),
        cost=to_number(entry.get("objective_coefficient") or 0, where, "objective_coefficient"),
    )
