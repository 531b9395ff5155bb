"""What lies beside A and b in a file. Passing over a constraint would give another polytope."""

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
_CONSTRAINT = re.compile(
    r"[a-h]_?(eq|e|in|ineq|lb|ub|l|u)|[bcrx]_?[lu][cx]?|[lu]|(?-i:[GHS])|(.*_)?(lb|ub|lo|hi|low|high|lower|upper)"
    r"|[lr]hs|[xvb]_?(min|max)|(lower|upper|bound|constr|linearit|equalit|inequalit|gencon|nonneg).*|.*(bounds?|bnds?)"
    r"|(is_?)?eq(in|ual)?|([cv]|row|con|var)_?types?|(nonl|int|quad)con|integ(ers?|rality)|cones|sos|dxdt|c?senses?",
    re.IGNORECASE,
)
# Objectives, points, labels and COBRA's annotations: numbers that have the shape of a constraint, and are none.
_HARMLESS = re.compile(
    r"(aux\.)?(c|f|x0?)|X|obj.*|costs?|.*(cent(er|re)|point|sample|name|label)s?|vertices|queries|directions|origins"
    r"|rows|ids?|index|N|p_shift|options\..*|Zeros"
    r"|(rxn|met|gene|comp|prot|ctr|evar).*|rev|.*Bool|charges?|confidenceScores?|subSystems?|rules|grRules|osense"
)


def sounds_like_a_constraint(name: str) -> bool:
    """By the names that solvers and modelling tools give to bounds, equalities and senses."""
    return any(map(_CONSTRAINT.fullmatch, name.split(".")))


def refuse_unread(label: str, others: Mapping[str, Any], n_dims: int, heights: Iterable[int], known: str) -> None:
    """Refuse a field that could be a constraint: by its name, or since it has a number for each coordinate or row."""
    sizes = {n_dims, n_dims + 1, *heights} - {0, 1}

    def has_such_a_size(value: Any) -> bool:
        return hasattr(value, "dtype") and value.dtype.kind in "biufc" and not sizes.isdisjoint(value.shape)

    doubtful = [
        name
        for name, value in others.items()
        if sounds_like_a_constraint(name) or (has_such_a_size(value) and not _HARMLESS.fullmatch(name))
    ]
    if doubtful:
        raise InputError(
            f"{label} has {', '.join(doubtful[:8])}, which could be constraints, and would be left out. State them in "
            f"{known}; or if they are none, add --ignore {','.join(doubtful)}"
        )


def check_members(members: Mapping[str, Any], label: str) -> None:
    """Of the named arrays of an .npz archive or a Zarr group."""
    missing = [name for name in "Ab" if name not in members]
    if missing:
        raise InputError(f"{label}: no array named {' or '.join(missing)}. Save A x <= b as arrays named A and b")


def with_other_members(
    source: PolytopeSource, members: Mapping[str, Any], load: Callable[[str], Any]
) -> PolytopeSource:
    """Add `equalities` and `S x = h` to the rows of A and b. Each member has a shape and a dtype, if it is an array."""
    read = {"A", "b", "equalities"} | ({"S", "h"} if {"S", "h"} <= set(members) else set())
    others = {name: member for name, member in members.items() if name not in read}
    refuse_unread(source.label, others, source.n_dims, [source.n_rows or 0], "A, b, equalities, S and h")
    if "equalities" in members:
        rows = _equality_rows(load("equalities"), source.n_rows or 0, source.label)
        source = replace(source, equalities=rows.copy)
    if "S" in read:
        return with_rows(source, from_arrays(load("S"), load("h"), f"{source.label}, S and h"))
    return source


def _equality_rows(stored: Any, n_rows: int, label: str) -> list[int]:
    """From row numbers, or from one flag for each row."""
    if len(stored.shape) > 1 or (stored.shape and stored.shape[0] > n_rows):
        raise InputError(f"{label}: equalities has shape {stored.shape}, but must list some of the {n_rows:,} rows")
    values = np.ravel(stored[...])
    if values.dtype.kind == "b" and len(values) == n_rows:
        values = np.flatnonzero(values)
    if values.size and values.dtype.kind not in "iu":
        raise InputError(f"{label}: equalities holds {values.dtype}, but must hold row numbers")
    rows = np.unique(values)
    if len(rows) < len(values) == n_rows and set(rows) <= {0, 1}:
        raise InputError(f"{label}: equalities could be flags or row numbers. Save flags as bool, or each number once")
    outside = rows[(rows < 0) | (rows >= n_rows)]
    if outside.size:
        raise InputError(f"{label}: equalities names row {outside[0]}, but rows are 0 to {n_rows - 1}")
    return [int(row) for row in rows]
