"""The feasible set of a model in an MPS or CPLEX LP file, parsed by HiGHS."""

import os
import re
import tempfile
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from distmem._errors import InputError
from distmem.formats.names import check_decoded
from distmem.formats.objective import Objective
from distmem.formats.polytopes.arrays import check_size
from distmem.formats.polytopes.models.mps_text import MpsText
from distmem.formats.polytopes.models.ranges import Constraints, from_constraints
from distmem.formats.sources import PolytopeSource, ReadOptions
from distmem.formats.text.lines import open_lines

# HiGHS drops small coefficients and refuses large ones. These are the widest limits that it takes.
_SETTINGS = {
    "log_to_console": False,
    "small_matrix_value": 1e-12,
    "large_matrix_value": np.inf,
    "infinite_cost": np.inf,
}


def read_model(path: str, kind: str, options: ReadOptions) -> PolytopeSource:
    """`kind` is ".mps" or ".lp"."""
    from scipy import sparse

    lines = _without_comments(path, kind, options.encoding)
    mps = MpsText(path)
    model, is_linear = _parse(path, kind, mps.checked(lines) if kind == ".mps" else lines)
    if model.num_col_ == 0:
        raise InputError(f"{path}: no variables found, so this is not an {kind[1:].upper()} model")
    check_size(model.num_row_, model.num_col_, path, is_sparse=True)
    columns = list(model.col_names_)
    rows = list(model.row_names_)
    lower = np.array(model.col_lower_)
    upper = np.array(model.col_upper_)
    # `integrality_` is empty when all are continuous.
    for column, variable, low, high in zip(columns, model.integrality_, lower, upper, strict=False):
        if variable.name.startswith("kSemi"):
            raise InputError(
                f"{path}: {column} is semi-continuous, so the feasible set is not a polytope. Give it ordinary bounds"
            )
        if variable.name != "kContinuous" and not options.relax and not low == high == np.floor(high):
            raise InputError(
                f"{path}: {column} must be an integer, so the feasible set is not a polytope. "
                "For the linear relaxation, add --relax"
            )
    for at in np.flatnonzero((lower == 0) & (upper < 0)):
        crossed = f"{path}: {columns[at]} has bounds 0 and {upper[at]:g}. A lower bound is 0 unless the file sets it"
        if kind == ".mps" and columns[at] not in mps.bounded_below:
            raise InputError(f"{crossed}, but some solvers then drop it. State it, with MI or LO")
        warnings.warn(f"{crossed}, so the polytope is empty", stacklevel=2)
        break
    entries = model.a_matrix_  # by column, from both of the parsers
    matrix = sparse.csc_array((entries.value_, entries.index_, entries.start_), (model.num_row_, model.num_col_))

    def name(row: int) -> str:
        given = rows[row] if rows else ""
        return given if given and not re.fullmatch(r"HiGHS_R\d+", given) else f"row {row}"

    group = Constraints(matrix.tocsr(), np.array(model.row_lower_), np.array(model.row_upper_), name)
    minimizes = model.sense_.name == "kMinimize" and "MAX" not in mps.senses
    objective = Objective.of(model.col_cost_, path, model.offset_, minimizes)
    return from_constraints(
        path, [group], lower, upper, columns, objective if is_linear else Objective(is_linear=False)
    )


def _parse(path: str, kind: str, lines: Iterator[str]) -> tuple[Any, bool]:
    """HiGHS's model, and whether its objective is linear."""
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
        raise _complaint(
            path, copy, message, "HiGHS cannot read this", f"It must be a linear model in {dialect} format"
        )
    for message in filter(_changes_the_polytope, log):
        raise _complaint(path, copy, message, "HiGHS would change the model", "Rewrite or rescale that part")
    return solver.getLp(), not solver.getModel().hessian_.dim_


def _changes_the_polytope(message: str) -> bool:
    """HiGHS goes on without what it cannot use. Only its own words count: it quotes names, and whole lines below."""
    words = " ".join(word for word in message.partition("\n")[0].split() if not re.search('["`/]', word))
    return message.startswith("WARNING") and bool(re.search("ignored|same name", words)) and "Hessian" not in words


def _complaint(path: str, copy: str, message: str, problem: str, advice: str) -> InputError:
    line = re.search(r"--> .*:(\d+):\d+", message)
    help_ = re.search(r"= help: (.*)", message)
    reason = re.sub(r"^(ERROR|WARNING):\s*", "", message.partition("\n")[0]).replace(copy, path)
    where = f"{path}, line {line[1]}" if line else path
    return InputError(f"{where}: {problem}: {reason[:200]}{f' ({help_[1]})' if help_ else ''}. {advice}")


def _without_comments(path: str, kind: str, encoding: str | None) -> Iterator[str]:
    """Comments may be in any code page. They become blank lines, so that line numbers hold."""
    for number, line in enumerate(open_lines(path, encoding), 1):
        if not line.isascii():
            if kind == ".lp":
                line = line.partition("\\")[0]
            elif line.startswith("*"):
                line = ""
            # Pasted text has no-break spaces, which HiGHS would take as part of a name.
            line = re.sub(r"\s", " ", check_decoded(line, f"{path}, line {number}"))
            if odd := re.search("[\u2212\u2013\u2264\u2265]", line):
                raise InputError(f"{path}, line {number}: {odd[0]!r} is not ASCII. Write -, <= or >=")
        yield line
