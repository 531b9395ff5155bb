"""Reads who makes up a mismatch, and the power that a contingency loses."""

from typing import Any

from distmem._errors import InputError
from distmem._types import Array
from distmem.forms.grid.reading.case import Case
from distmem.forms.grid.reading.keys import read_by_bus

_CHOICES = ("reference", "generators")
_EXPECTED = 'give "reference", "generators", or a table with a weight for each bus'


def read_balance(given: Any, case: Case) -> str | Array:
    """Return "reference", "generators", or a weight for each row of the case's buses. Weights have any positive sum."""
    if isinstance(given, str) and given in _CHOICES:
        return given
    label, weights, _ = read_by_bus(given, case, "balance", _EXPECTED, may_have_remarks=True)
    if weights.shape[1] != 1:
        raise InputError(f"{label}: {weights.shape[1]} columns of weights. Give one, and the buses in a column bus")
    if (weights < 0).any():
        bus = case.names_of("bus")[weights.argmin()]
        raise InputError(f"{label}: {bus} has the weight {weights.min():g}. Give none below 0")
    if not weights.any():
        raise InputError(f"{label}: every weight is 0, so no bus would make up a mismatch. Give some bus a weight")
    return weights[:, 0]
