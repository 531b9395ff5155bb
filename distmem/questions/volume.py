"""`volume`: the size of a polytope within its own flat."""

import decimal
import math
from json import dumps
from typing import TYPE_CHECKING, Any

import numpy as np

from distmem._checks import check_number, check_whole
from distmem._progress import Stage
from distmem._summary import Summary
from distmem._types import Array, Columns
from distmem.formats.coordinates import Coordinates
from distmem.formats.tables.writer import check_whole_table, write_whole_table
from distmem.forms.subject import Subject, TabledQuestion, VertexQuestion
from distmem.forms.whole import Answer, Whole

if TYPE_CHECKING:
    from distmem.geometry.vertices.stacks import Simple

_LEAST_ERROR = 1e-6  # a walk would take years to reach a smaller one
_NO_DIMENSION = -1  # of an empty polytope


def volume_table(values: list[Array | None]) -> Columns:
    """Make a table with a line for each answer. A missing one is nan."""
    missing = [np.nan, np.nan, _NO_DIMENSION]
    logs, errors, dimensions = np.transpose([missing if value is None else value for value in values])
    with np.errstate(over="ignore"):
        return {"value": np.exp(logs), "log": logs, "error": errors, "dimension": dimensions.astype(np.int64)}


def volume_fields(value: Array | None) -> dict[str, Any]:
    """Give one answer as the fields of `distmem.Volume`."""
    fields = {name: column.item() for name, column in volume_table([value]).items()}
    if fields["dimension"] == _NO_DIMENSION:
        fields["dimension"] = None
    return fields


def _json_record(value: Array | None) -> dict[str, Any]:
    fields = volume_fields(value)
    numbers = {name: fields[name] if math.isfinite(fields[name]) else None for name in ("value", "log", "error")}
    return fields | numbers | {"empty": fields["log"] == -math.inf, "unbounded": fields["log"] == math.inf}


def _in_words(value: float, log: float, error: float, dimension: int | None) -> str:
    if not math.isfinite(log):
        return f"volume     {value:g}: the polytope is {'unbounded' if log > 0 else 'empty'}"
    digits = decimal.Context(prec=6).exp(decimal.Decimal(log))  # which may be beyond float64
    return f"volume     {digits:g}\nlog        {log:.6g} +- {error:.2g}\ndimension  {dimension}"


class VolumeQuestion(TabledQuestion, VertexQuestion):
    """Its answer is three numbers: the volume's logarithm, the standard error of that, and the dimension."""

    name = "volume"

    def __init__(self, error: object, seed: object) -> None:
        self._error = check_number("error", error, "a number from 1e-6 up, such as 0.05", _LEAST_ERROR, closed=True)
        self._seed = check_whole("seed", seed, 0)

    def answer(self, polytope: Whole[Any]) -> Answer:
        with Stage("volume"):
            log, error, dimension = polytope.volume(self._error, self._seed)
        return Answer(np.array([log, error, _NO_DIMENSION if dimension is None else dimension]))

    def read_off(self, simple: "Simple", coordinates: Coordinates) -> Array | None:
        log = simple.log_volume()
        return None if log is None else np.array([log, 0.0, simple.slacks.shape[1]])

    def table(self, value: Array | None) -> Columns:
        return volume_table([value])

    def write(self, polytope: Whole[Any], output: str | None) -> Summary:
        """Write a table of one line. With no output, print the volume in words."""
        check_whole_table(output)
        value = self.answer(polytope).value
        fields = volume_fields(value)
        if output is None:
            print(_in_words(**fields))
        else:
            write_whole_table(output, self.table(value))
        return Summary(fields)

    def counts(self, values: list[Array | None]) -> dict[str, int]:
        logs = volume_table(values)["log"]
        return {"empty": int(np.isneginf(logs).sum()), "unbounded": int(np.isposinf(logs).sum())}


def volume(coordinates: Coordinates, *, error: float = 0.05, seed: int = 0) -> VolumeQuestion:
    """Make the question of the command `volume`."""
    return VolumeQuestion(error, seed)


def print_json(subject: Subject, question: VolumeQuestion) -> Summary:
    """Do the command `volume --json`."""
    print(dumps(subject.records(question, _json_record), indent=2, default=str))
    return Summary({})
