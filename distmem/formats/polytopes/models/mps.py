"""Read the feasible set of a model in an MPS or CPLEX LP file. HiGHS does the parsing."""

import os
import re
import tempfile
from collections.abc import Iterator
from typing import Any

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem._warnings import warn
from distmem.formats.names import check_decoded
from distmem.formats.objective import Objective
from distmem.formats.polytopes.arrays import check_size
from distmem.formats.polytopes.models.mps_text import MpsChecker
from distmem.formats.polytopes.models.ranges import TwoSidedRows, check_continuous, from_two_sided
from distmem.formats.sources import PolytopeSource, ReadOptions
from distmem.formats.text.lines import open_lines

# HiGHS drops small coefficients and refuses large ones. These are the widest limits that it takes.
_SETTINGS = {
    "log_to_console": False,
    "small_matrix_value": 1e-12,
    "large_matrix_value": np.inf,
    "infinite_cost": np.inf,
}
_INVENTED_NAME = re.compile(r"HiGHS_R\d+")  # what HiGHS calls a row that the file does not name
_TYPESET_SIGN = re.compile("[\u2212\u2013\u2264\u2265]")  # the minus sign, the en dash, and <= and >= as one character


def read_model(path: str, kind: str, options: ReadOptions) -> PolytopeSource:
    """Make a source of a linear model's rows and bounds, with its objective. `kind` is ".mps" or ".lp"."""
    lines = _cleaned_lines(path, kind, options.encoding)
    checker = MpsChecker(path)
    if kind == ".mps":
        lines = checker.checked(lines)
    model, is_linear = _parse(path, kind, lines)
    if model.num_col_ == 0:
        raise InputError(f"{path}: no variables found, so this is not an {kind[1:].upper()} model")
    check_size(model.num_row_, model.num_col_, path, is_sparse=True)

    columns = list(model.col_names_)
    lower = np.array(model.col_lower_)
    upper = np.array(model.col_upper_)
    _check_types(path, columns, model.integrality_, lower, upper, options)

    crossed = np.flatnonzero((lower == 0) & (upper < 0))
    if len(crossed):
        name = columns[crossed[0]]
        problem = f"{path}: {name} has bounds 0 and {upper[crossed[0]]:g}. A lower bound is 0 unless the file sets it"
        if kind == ".mps" and name not in checker.bounded_below:
            raise InputError(f"{problem}, but some solvers then drop it. State it, with MI or LO")
        warn(f"{problem}, so the polytope is empty")

    rows = _rows_of(model)
    minimizes = model.sense_.name == "kMinimize" and "MAX" not in checker.senses
    objective = Objective.of(model.col_cost_, path, model.offset_, minimizes)
    if not is_linear:
        objective = Objective(is_linear=False)
    return from_two_sided(path, [rows], lower, upper, columns, objective)


def _check_types(
    path: str, columns: list[str], variable_types: list[Any], lower: Array, upper: Array, options: ReadOptions
) -> None:
    """Refuse a variable that cannot take every value between its bounds, unless it is an integer to be relaxed."""
    # HiGHS lists no types when all are continuous.
    for column, variable_type, low, high in zip(columns, variable_types, lower, upper, strict=False):
        if variable_type.name.startswith("kSemi"):
            raise InputError(
                f"{path}: {column} is semi-continuous, so the feasible set is not a polytope. Give it ordinary bounds"
            )
        if variable_type.name != "kContinuous":
            check_continuous(path, column, low, high, options.relax)


def _rows_of(model: Any) -> TwoSidedRows:
    """The rows of HiGHS's model. One that the file does not name is called by its number."""
    from scipy import sparse

    entries = model.a_matrix_  # by column, from both of the parsers
    matrix = sparse.csc_array((entries.value_, entries.index_, entries.start_), shape=(model.num_row_, model.num_col_))
    names = list(model.row_names_)

    def name(row: int) -> str:
        given = names[row] if names else ""
        return given if given and not _INVENTED_NAME.fullmatch(given) else f"row {row}"

    return TwoSidedRows(
        matrix=matrix.tocsr(), lower=np.array(model.row_lower_), upper=np.array(model.row_upper_), name=name
    )


def _parse(path: str, kind: str, lines: Iterator[str]) -> tuple[Any, bool]:
    """Have HiGHS parse these lines of a file. Return its model, and whether the objective is linear."""
    import highspy

    solver = highspy.Highs()
    for setting, value in _SETTINGS.items():
        solver.setOptionValue(setting, value)
    log: list[str] = []
    solver.cbLogging.subscribe(lambda event: log.append(event.message))

    # HiGHS reads only local files, in plain text, and goes by their suffix.
    with tempfile.TemporaryDirectory(prefix="distmem-") as folder:
        copy = os.path.join(folder, "model" + kind)
        with open(copy, "w", encoding="utf-8", newline="\n") as file:
            file.writelines(line + "\n" for line in lines)
        try:
            failed = solver.readModel(copy) == highspy.HighsStatus.kError
        except UnicodeError:  # a message that quotes part of a character
            failed = True

    if failed:
        message = next((message for message in log if message.startswith("ERROR")), "no reason given")
        dialect = "MPS" if kind == ".mps" else "CPLEX LP"
        advice = f"It must be a linear model in {dialect} format"
        raise _error_from_log(path, copy, message, "HiGHS cannot read this", advice)
    for message in log:
        if _changes_the_polytope(message):
            raise _error_from_log(path, copy, message, "HiGHS would change the model", "Rewrite or rescale that part")
    return solver.getLp(), not solver.getModel().hessian_.dim_


def _changes_the_polytope(message: str) -> bool:
    """Whether a message warns that HiGHS went on without a part of the feasible set that it could not use."""
    # Only its own words count: it quotes names and paths, and whole lines below the first.
    first_line = message.partition("\n")[0]
    unquoted = " ".join(word for word in first_line.split() if not re.search('["`/]', word))
    drops_something = "ignored" in unquoted or "same name" in unquoted
    return message.startswith("WARNING") and drops_something and "Hessian" not in unquoted


def _error_from_log(path: str, copy: str, message: str, problem: str, advice: str) -> InputError:
    """Turn a message of HiGHS's about the temporary `copy` into an error about the user's file."""
    line_number = re.search(r"--> .*:(\d+):\d+", message)
    where = f"{path}, line {line_number[1]}" if line_number else path

    first_line = message.partition("\n")[0]
    reason = re.sub(r"^(ERROR|WARNING):\s*", "", first_line).replace(copy, path)[:200]
    hint = re.search(r"= help: (.*)", message)
    if hint:
        reason += f" ({hint[1]})"
    return InputError(f"{where}: {problem}: {reason}. {advice}")


def _cleaned_lines(path: str, kind: str, encoding: str | None) -> Iterator[str]:
    """Yield a file's lines, without what HiGHS would misread. None is left out, so that line numbers hold."""
    for number, line in enumerate(open_lines(path, encoding), 1):
        yield line if line.isascii() else _cleaned(line, kind, f"{path}, line {number}")


def _cleaned(line: str, kind: str, where: str) -> str:
    """Make a line that is not all ASCII fit for HiGHS. Any comment is removed, since it may be in any code page."""
    if kind == ".lp":
        line = line.partition("\\")[0]
    elif line.startswith("*"):
        line = ""
    # Pasted text has no-break spaces, which HiGHS would take as part of a name.
    line = re.sub(r"\s", " ", check_decoded(line, where))
    sign = _TYPESET_SIGN.search(line)
    if sign:
        raise InputError(f"{where}: {sign[0]!r} is not ASCII. Write -, <= or >=")
    return line
