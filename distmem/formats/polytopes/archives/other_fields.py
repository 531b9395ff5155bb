"""What lies beside A and b in a file: equalities, which are read, and fields that could be further constraints.

Those are refused, since passing over a constraint would give another polytope.
"""

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from distmem._errors import InputError
from distmem.formats.polytopes.arrays import from_arrays
from distmem.formats.polytopes.combine import with_rows
from distmem.formats.sources import PolytopeSource

INTEGER_FIELDS = ("intcon", "integrality")  # which variables are integers, in MATLAB's and SciPy's words
_MAX_LISTED = 8  # fields that a message names before its advice, which names them all
# The names that solvers and modelling tools give to bounds, equalities and senses.
_CONSTRAINT_NAME = re.compile(
    r"[a-h]_?(eq|e|in|ineq|lb|ub|l|u)|[bcrx]_?[lu][cx]?|[lu]|(?-i:[GHS])|(.*_)?(lb|ub|lo|hi|low|high|lower|upper)"
    r"|[lr]hs|[xvb]_?(min|max)|(lower|upper|bound|constr|linearit|equalit|inequalit|gencon|nonneg).*|.*(bounds?|bnds?)"
    r"|(is_?)?eq(in|ual)?|([cv]|row|con|var)_?types?|(nonl|int|quad)con|integ(ers?|rality)|cones|sos|dxdt|c?senses?",
    re.IGNORECASE,
)
# Objectives, points, labels and COBRA's annotations: numbers that have the shape of a constraint, and are none.
_HARMLESS_NAME = re.compile(
    r"(aux\.)?(c|f|x0?)|X|obj.*|costs?|.*(cent(er|re)|point|sample|name|label)s?|vertices|queries|directions|origins"
    r"|rows|ids?|index|N|p_shift|options\..*|Zeros"
    r"|(rxn|met|gene|comp|prot|ctr|evar).*|rev|.*Bool|charges?|confidenceScores?|subSystems?|rules|grRules|osense"
)


def sounds_like_a_constraint(name: str) -> bool:
    """Whether a field's name, or a part of a dotted name, is one that tools give to bounds, equalities or senses."""
    return any(_CONSTRAINT_NAME.fullmatch(part) for part in name.split("."))


def refuse_unread(
    label: str, unread: Mapping[str, Any], n_dims: int, row_counts: Iterable[int], known_fields: str
) -> None:
    """Refuse a field that could be a constraint: by its name, or since it has a number for each coordinate or row.

    `row_counts` are those of the polytope's matrices. `known_fields` lists, for the message, the fields that are read.
    """
    telling_lengths = {n_dims, n_dims + 1, *row_counts} - {0, 1}

    def has_telling_shape(value: Any) -> bool:
        is_numeric = hasattr(value, "dtype") and value.dtype.kind in "biufc"
        return is_numeric and not telling_lengths.isdisjoint(value.shape)

    doubtful = [
        name
        for name, value in unread.items()
        if sounds_like_a_constraint(name) or (has_telling_shape(value) and not _HARMLESS_NAME.fullmatch(name))
    ]
    if doubtful:
        raise InputError(
            f"{label} has {', '.join(doubtful[:_MAX_LISTED])}, which could be constraints, and would be left out. "
            f"State them in {known_fields}; or if they are none, add --ignore {','.join(doubtful)}"
        )


def check_members(members: Mapping[str, Any], label: str) -> None:
    """Require A and b among the named arrays of an .npz archive or a Zarr group."""
    missing = [name for name in ("A", "b") if name not in members]
    if missing:
        raise InputError(f"{label}: no array named {' or '.join(missing)}. Save A x <= b as arrays named A and b")


def with_other_members(
    source: PolytopeSource, members: Mapping[str, Any], load: Callable[[str], Any]
) -> PolytopeSource:
    """Add an archive's `equalities` and `S x = h` to its rows of A and b, and refuse any other doubtful member.

    Each of the `members` has a shape and a dtype, if it is an array. `load` reads one by its name.
    """
    n_rows = source.n_rows or 0
    has_s_and_h = "S" in members and "h" in members
    read_members = {"A", "b", "equalities"}
    if has_s_and_h:
        read_members |= {"S", "h"}
    unread = {name: member for name, member in members.items() if name not in read_members}
    refuse_unread(source.label, unread, source.n_dims, [n_rows], "A, b, equalities, S and h")

    if "equalities" in members:
        equalities = _equality_rows(load("equalities"), n_rows, source.label)
        source = replace(source, equalities=equalities.copy)
    if has_s_and_h:
        source = with_rows(source, from_arrays(load("S"), load("h"), f"{source.label}, S and h"))
    return source


def _equality_rows(stored: Any, n_rows: int, label: str) -> list[int]:
    """The equalities' ascending numbers, from an array that holds either row numbers or a flag for each row."""
    if len(stored.shape) > 1 or (stored.shape and stored.shape[0] > n_rows):
        raise InputError(f"{label}: equalities has shape {stored.shape}, but must list some of the {n_rows:,} rows")
    values = np.ravel(stored[...])
    if values.dtype.kind == "b" and len(values) == n_rows:
        values = np.flatnonzero(values)
    if values.size and values.dtype.kind not in "iu":
        raise InputError(f"{label}: equalities holds {values.dtype}, but must hold row numbers")

    rows = np.unique(values)
    has_repeats = len(rows) < len(values)
    if has_repeats and len(values) == n_rows and set(rows) <= {0, 1}:
        raise InputError(f"{label}: equalities could be flags or row numbers. Save flags as bool, or each number once")
    outside = rows[(rows < 0) | (rows >= n_rows)]
    if outside.size:
        raise InputError(f"{label}: equalities names row {outside[0]}, but rows are 0 to {n_rows - 1}")
    return [int(row) for row in rows]
