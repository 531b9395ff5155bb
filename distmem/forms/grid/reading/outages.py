"""Reads which branches and generators may fail together, from a list, a mapping, a table or a file."""

import os
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem.formats.names import listing, refuse_repeats
from distmem.formats.sources import ReadOptions, kind_of, path_of
from distmem.formats.tables.base import Selection, Table
from distmem.formats.tables.by_suffix import TEXT_SUFFIXES, open_table
from distmem.formats.tables.readers import workbook
from distmem.formats.tables.readers.frames import as_frame, is_instance
from distmem.formats.text.header import SAMPLE_ROWS
from distmem.formats.text.lines import open_lines
from distmem.forms.grid.reading import change_tables
from distmem.forms.grid.reading.case import Case
from distmem.forms.grid.reading.elements import Element, Elements

CHOICES = ("all", "meshed", "n-2", "none")
_TABLES = {"line", "trafo", "trafo3w"}  # that pandapower lists outages of
_COLUMNS = ("contingency", "element")  # of a table that has a row for each element of each contingency
_EXPECTED = (
    'give "all", "meshed", "n-2", "none", a list of branches\' rows from 0, a table with the columns contingency and '
    "element, or a MATPOWER contingency table"
)

_Listed = list[tuple[str, list[Element]]]  # each contingency's name, and what it loses


class Contingency(NamedTuple):
    """Branches and generators that fail together, as rows of the case's tables, ascending. Some may be off already."""

    name: str  # empty if the user gave none
    branches: tuple[int, ...]  # with every row of each element
    generators: tuple[int, ...] = ()


def _grouped(losses: Iterable[tuple[str, Element]]) -> _Listed:
    """Gather the elements that share a contingency's name, in order of first appearance."""
    lost = defaultdict(list)
    for name, element in losses:
        lost[name].append(element)
    return list(lost.items())


def _has_columns(names: Iterable[Any]) -> bool:
    return set(_COLUMNS) <= {str(name).strip().casefold() for name in names}


def _open(path: str) -> Table:
    """Open a file of outages. Its cells may all be text, so its header is found by its names, and left as a row."""
    kind = kind_of(path)
    lines: Iterable[str] = ()
    if kind in workbook.SUFFIXES:
        lines = workbook.sheet_lines(path, None, ".")
    elif kind in TEXT_SUFFIXES:
        lines = open_lines(path)
    top = list(islice(lines, SAMPLE_ROWS))
    for n_above, line in enumerate(top):
        words = re.findall(r"\w+", line)
        if _has_columns(words) and _has_columns(re.split(r"[,;|\t\"]" if len(words) > 2 else r"\W", line)):
            return open_table(path, ReadOptions(header=False, skip_rows=n_above))
    is_bare = bool(top) and top[0].strip()[:1].isdecimal()  # 0, 1, 2 are branches here, and no pandas header
    return open_table(path, ReadOptions(header=False if is_bare else None))


def _from_columns(table: Table, header: list[str], first: int, elements: Elements) -> Iterator[tuple[str, Element]]:
    """Yield the contingency and the element in each row of a table, from the row `first` on."""
    folded = [name.strip().casefold() for name in header]
    refuse_repeats((name for name in folded if name in _COLUMNS), table.label)
    columns = table.columns([folded.index(name) for name in _COLUMNS], start=first)
    spellings: dict[str, str] = {}
    for row, cells in enumerate(zip(*(column.texts() for column in columns), strict=True), first):
        name, cell = (" ".join(text.split()) for text in cells)
        if not name or not cell:
            raise InputError(f"{table.row_name(row)}: the {'element' if name else 'contingency'} is empty. Fill it in")
        earlier = spellings.setdefault(name.casefold(), name)
        if earlier != name:
            raise InputError(
                f"{table.row_name(row)}: {name!r} could be meant as {earlier!r}. Spell them alike, or rename one"
            )
        yield name, elements.find_cell(cell, f"{table.label}, contingency {name!r}")


def _from_numbers(values: Array, label: str, elements: Elements) -> _Listed:
    """Read a file's or a table's numbers, which are MATPOWER's contingency table or one list of branches."""
    if change_tables.is_change_table(values):
        return _grouped(change_tables.losses(values, elements, label))
    if values.size and values.size != max(values.shape, default=1):
        raise InputError(f"{label} holds numbers in shape {values.shape}: {_EXPECTED}")
    return [("", [elements.find(value, label)]) for value in values.ravel().tolist()]


def _from_table(table: Table, elements: Elements) -> _Listed:
    if table.names and _has_columns(table.names):
        return _grouped(_from_columns(table, list(table.names), 0, elements))
    top = None if table.names else Selection(table).first_rows(1, range(table.width))
    header = [cells.texts()[0] for cells in top.cells] if top else []
    if _has_columns(header):
        return _grouped(_from_columns(table, header, 1, elements))

    columns = table.choose(None, [])
    values = np.empty(0) if set(columns) & set(table.text) else Selection(table, columns).read().values
    names = table.names_of(columns) or ()
    if values.ndim == 1 or (len(names) > 1 and not change_tables.is_change_table(values)):
        raise InputError(f"{table.label} has {f'the columns {listing(names)}' if names else 'text'}: {_EXPECTED}")
    return _from_numbers(values, table.label, elements)


def _lost_in(given: Any, where: str, elements: Elements) -> list[Element]:
    """Return the elements of a contingency, which is given as one element or as several."""
    is_one = isinstance(given, str | Mapping) or not np.iterable(given) or elements.is_kind_and_name(given)
    lost = [elements.find(one, where) for one in ([given] if is_one else given)]
    if not lost:
        raise InputError(f"{where} has no element. Give it a branch or a generator, or leave it out")
    return lost


def _from_mapping(given: Mapping[Any, Any], elements: Elements) -> _Listed:
    if all(isinstance(cases, Mapping) and "index" in cases for cases in given.values()):  # as pandapower lists them
        names = (elements.in_table(kind, index) for kind, cases in given.items() for index in np.ravel(cases["index"]))
        return [("", [elements.find(name, "outages")]) for name in names]
    for kind in _TABLES.intersection(given):
        raise InputError(
            f"outages has the key {kind!r}, which could name one contingency or a table. For an outage of each, write "
            f'{{"{kind}": {{"index": [...]}}}}; else give the contingency another name'
        )
    refuse_repeats(map(str, given), "outages", "contingencies")
    return [(str(name), _lost_in(lost, f"outages, contingency {name!r}", elements)) for name, lost in given.items()]


def _from_list(given: Any, elements: Elements) -> _Listed:
    entries = list(given) if np.iterable(given) and not elements.is_kind_and_name(given) else [given]
    if all(isinstance(entry, list | tuple | np.ndarray) and np.iterable(entry) for entry in entries):
        is_table = len({len(entry) for entry in entries}) == 1 and all(np.isscalar(cell) for cell in entries[0])
        if is_table and change_tables.is_change_table(np.array(entries)):
            return _from_numbers(np.array(entries), "outages", elements)
    listed = [("", _lost_in(entry, "outages", elements)) for entry in entries]
    return sorted(listed) if isinstance(given, set | frozenset) else listed


def _refuse_labels_as_rows(given: Any, case: Case) -> None:
    """Refuse an index such as `net.line.index`, unless its numbers are those lines' rows too."""
    if not (is_instance(given, "pandas", "Index") and given.dtype.kind in "iu" and case.is_net):
        return
    aliases = dict(enumerate(case.aliases["branch"]))
    if any(aliases.get(number, "").removeprefix("#") != f"line{number}" for number in given.tolist()):
        raise InputError(
            "outages is a pandas index whose numbers are not those of the lines in these rows. Give rows from 0 as "
            'a list, or say which table it is of, as in {"line": {"index": net.line.index}}'
        )


def _listed(given: Any, case: Case, elements: Elements) -> _Listed:
    path = path_of(given)
    if path is not None:
        if re.fullmatch(r"[\w -]*", path) and not os.path.exists(path):
            raise InputError(f"outages is {path!r}, which is no file: {_EXPECTED}")
        if kind_of(path) in (".m", ".mat"):
            return _from_numbers(change_tables.read_matlab_table(path), path, elements)
        listed = _from_table(_open(path), elements)
        if not listed:
            raise InputError(f'{path} lists no contingency. If none is meant, give "none"')
        return listed

    if is_instance(given, "pandas", "Series"):
        if given.index.dtype.kind in "iu":
            return _from_list(given, elements)
        names = map(str, given.index)
        lost = (_lost_in(value, f"outages, contingency {name!r}", elements) for name, value in given.items())
        return _grouped((name, element) for name, some in zip(names, lost, strict=True) for element in some)
    if isinstance(given, Mapping) and not _has_columns(given):
        return _from_mapping(given, elements)
    frame = as_frame(given)
    if frame is not None:
        return _from_table(open_table(frame, ReadOptions()), elements)
    _refuse_labels_as_rows(given, case)
    return _from_list(() if given is None else given, elements)


def read_outages(given: Any, case: Case) -> str | list[Contingency]:
    """Return one of `CHOICES`, or the contingencies that `Grid.outages` lists, in its order."""
    if isinstance(given, str) and given.lower() in CHOICES:
        return given.lower()
    elements = Elements(case)
    contingencies = []
    for name, lost in _listed(given, case, elements):
        branches = {row for table, first in lost if table == "branch" for row in elements.rows_of[first]}
        generators = {row for table, row in lost if table == "gen"}
        contingencies.append(Contingency(name, tuple(sorted(branches)), tuple(sorted(generators))))
    return contingencies
