"""COBRA's JSON, as cobrapy and BiGG write it."""

import json
from typing import Any

from distmem._errors import InputError
from distmem.formats.names import check_decoded
from distmem.formats.polytopes.archives.other_fields import sounds_like_a_constraint
from distmem.formats.polytopes.models.metabolic import Reaction, from_network, to_number
from distmem.formats.sources import PolytopeSource
from distmem.formats.text.lines import open_text


def read_cobra_json(path: str, encoding: str | None = None) -> PolytopeSource:
    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        fields = dict(pairs)
        for key, value in pairs if len(fields) < len(pairs) else ():
            if fields[key] != value:
                raise InputError(f"{path}: one object gives {key!r} two values. Keep one")
        return fields

    try:
        model = json.loads("".join(open_text(path, encoding)), object_pairs_hook=without_repeats)
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}: not valid JSON ({error.msg}). Save it again") from error
    except RecursionError as error:
        raise InputError(f"{path}: nested too deeply to be a COBRA model") from error
    if not (isinstance(model, dict) and all(isinstance(model.get(key), list) for key in ("metabolites", "reactions"))):
        raise InputError(f"{path}: JSON is read as a COBRA model, but this has no lists `metabolites` and `reactions`")
    for key, value in model.items():
        if value and (sounds_like_a_constraint(key) or "constraint" in key.lower()):
            raise InputError(f"{path}: has {key!r}, which distmem does not read. Export the model as LP or MPS")
    metabolites = [_name(path, "metabolite", at, entry) for at, entry in enumerate(model["metabolites"])]
    for name, entry in zip(metabolites, model["metabolites"], strict=True):
        if entry.get("_bound", 0) != 0 or entry.get("_constraint_sense", "E") != "E":  # from old versions of cobrapy
            raise InputError(f"{path}, metabolite {name!r}: its balance is not = 0. Export the model as .mat or LP")
    reactions = [_reaction(path, *each) for each in enumerate(model["reactions"])]
    return from_network(path, metabolites, reactions, str(model.get("objective_direction")).lower().startswith("min"))


def _name(path: str, kind: str, place: int, entry: Any) -> str:
    if not (isinstance(entry, dict) and isinstance(entry.get("id"), str)):
        raise InputError(f"{path}: {kind} {place} (counting from 0) has no `id`. Give it one")
    return check_decoded(entry["id"], path)


def _reaction(path: str, place: int, entry: Any) -> Reaction:
    name = _name(path, "reaction", place, entry)
    where = f"{path}, reaction {name!r}"
    if not isinstance(entry.get("metabolites"), dict):
        raise InputError(f"{where}: `metabolites` must map each to its coefficient")
    if entry.get("variable_kind", "continuous") != "continuous":  # from old versions of cobrapy
        raise InputError(f"{where}: its flux is not continuous. For the relaxation, make it so")
    amounts = entry["metabolites"].items()
    produces = [(key, to_number(value, where, f"the coefficient of {key!r}")) for key, value in amounts]
    lower, upper = (to_number(entry.get(key), where, key) for key in ("lower_bound", "upper_bound"))
    cost = to_number(entry.get("objective_coefficient") or 0, where, "objective_coefficient")
    return Reaction(name, produces, lower, upper, cost)
