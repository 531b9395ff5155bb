"""The arrays in which a store keeps a grid's case and model, and how they are read back."""

import numpy as np

from distmem.forms.grid.effects import Effects, joined
from distmem.forms.grid.failures import Failures
from distmem.forms.grid.network import Network
from distmem.forms.grid.reading.case import COLUMNS, STRUCTURE, Case
from distmem.forms.grid.reading.model import GridSource, Model
from distmem.forms.header import Header
from distmem.store.contents import Contents
from distmem.store.opened import Store

# The groups of `Effects`: of the single lines that have any, and of the other contingencies.
SPLITS = "splits"
COMPOUNDS = "compounds"


def write_source(source: GridSource, contents: Contents) -> None:
    """Write a grid's case, its names and its model."""
    for name, table in source.case.tables.items():
        contents.write(f"case/{name}", np.ascontiguousarray(table))
    for name, names in source.case.names.items():
        contents.write_text(f"case/{name}_names", list(names))
    for name, aliases in source.case.aliases.items():
        contents.write_text(f"case/{name}_aliases", list(aliases))
    for name, values in source.case.structure.items():
        contents.write(f"case/{name}", values)
    contents.write("case/named_outages", np.array(list(source.outage_names), np.int64))
    contents.write_text("case/outage_names", list(source.outage_names.values()))
    contents.write_tuple("model", source.model)


def read_model(contents: Contents) -> Model:
    """Return a grid's model. The fields that a store of format 3 or 4 lacks keep their defaults."""
    return Model(
        **{name: contents.read(f"model/{name}") for name in Model._fields if f"model/{name}" in contents.arrays}
    )


def _read_labels(contents: Contents, kind: str) -> dict[str, tuple[str, ...]]:
    """Return the "names" or the "aliases" of the rows of a net's tables."""
    paths = {table: f"case/{table}_{kind}" for table in COLUMNS}
    return {table: tuple(contents.read_text(path)) for table, path in paths.items() if path in contents.arrays}


def read_source(store: Store, header: Header, model: Model) -> GridSource:
    """Return the source from which a store was built."""
    contents = store.contents
    tables = {name: contents.read(f"case/{name}") for name in COLUMNS if f"case/{name}" in contents.arrays}
    structure = {name: contents.read(f"case/{name}") for name in STRUCTURE if f"case/{name}" in contents.arrays}
    names = _read_labels(contents, "names")
    aliases = _read_labels(contents, "aliases")
    outage_names = {}
    if contents.length("case/named_outages"):
        numbers = contents.read("case/named_outages").tolist()
        outage_names = dict(zip(numbers, contents.read_text("case/outage_names"), strict=True))
    return GridSource(
        case=Case(store.name, store.manifest["base_mva"], tables, names=names, aliases=aliases, structure=structure),
        model=model,
        coordinates=header.coordinates,
        settings=store.manifest["settings"],
        few_names={int(number): name for number, name in header.few_names.items()},
        outage_names=outage_names,
    )


def read_failures(contents: Contents, n_dims: int, n_branches: int) -> Failures:
    """Return a grid's contingencies, as far as their effects have been written."""
    groups = [group for group in (SPLITS, COMPOUNDS) if f"{group}/numbers" in contents.arrays]
    effects = [contents.read_tuple(group, Effects) for group in groups]
    return Failures(Network(read_model(contents), n_dims), n_branches, contents.read("own/detours"), joined(effects))
