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
from distmem.formats.polytopes.constraints import Constraints, from_constraints
from distmem.formats.sources import PolytopeSource
from distmem.formats.text.lines import open_lines

# HiGHS drops small coefficients and refuses large ones. These are the widest limits that it takes.
_SETTINGS = {
    "log_to_console": False,
    "small_matrix_value": 1e-12,
    "large_matrix_value": np.inf,
    "infinite_cost": np.inf,
}
_NOT_LINEAR = ("SOS", "SETS", "QCMATRIX", "CSECTION", "INDICATORS", "GENCONS", "PWLCON")


def read_model(path: str, kind: str, encoding: str | None = None) -> PolytopeSource:
    """`kind` is ".mps" or ".lp"."""
    from scipy import sparse

    model, is_linear = _parse(path, kind, encoding)
    if model.num_col_ == 0:
        raise InputError(f"{path}: no variables found, so this is not an {kind[1:].upper()} model")
    check_size(model.num_row_, model.num_col_, path, is_sparse=True)
    columns, rows = list(model.col_names_), list(model.row_names_)
    _check_continuous(path, columns, [entry.name for entry in model.integrality_])
    lower, upper = np.array(model.col_lower_), np.array(model.col_upper_)
    if (crossed := np.flatnonzero(lower > upper)).size:
        at = crossed[0]
        warnings.warn(
            f"{path}: {columns[at]} has bounds {lower[at]:g} and {upper[at]:g}, so the polytope is empty. "
            "A lower bound is 0 unless the file sets it",
            stacklevel=2,
        )
    entries = model.a_matrix_  # by column, from both of the parsers
    matrix = sparse.csc_array(
        (np.array(entries.value_), np.array(entries.index_, dtype=np.int64), np.array(entries.start_)),
        shape=(model.num_row_, model.num_col_),
    )

    def name(row: int) -> str:
        given = rows[row] if rows else ""
        return given if given and not re.fullmatch(r"HiGHS_R\d+", given) else f"row {row}"

    group = Constraints(matrix.tocsr(), np.array(model.row_lower_), np.array(model.row_upper_), name)
    objective = Objective.of(model.col_cost_, path, model.offset_, model.sense_.name == "kMinimize")
    return from_constraints(path, [group], lower, upper, columns, objective if is_linear else None)


def _parse(path: str, kind: str, encoding: str | None) -> tuple[Any, bool]:
    """And whether its objective is linear."""
    import highspy

    solver = highspy.Highs()
    for setting, value in _SETTINGS.items():
        solver.setOptionValue(setting, value)
    log: list[str] = []
    solver.cbLogging.subscribe(lambda event: log.append(event.message))
    # HiGHS reads only local files, in plain text, and goes by their suffix.
    with tempfile.TemporaryDirectory(prefix="distmem-") as folder:
        copy = os.path.join(folder, "model" + kind)
        lines = _without_comments(path, kind, encoding)
        with open(copy, "w", encoding="utf-8", newline="\n") as file:
            file.writelines(line + "\n" for line in (_checked_mps(path, lines) if kind == ".mps" else lines))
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
        raise _complaint(path, copy, message, "HiGHS would change the model", "Rewrite or rescale the rows concerned")
    return solver.getLp(), not solver.getModel().hessian_.dim_


def _changes_the_polytope(message: str) -> bool:
    """HiGHS goes on without what it cannot use. Only its own words count: it quotes names, and whole lines below."""
    words = " ".join(word for word in message.partition("\n")[0].split() if not re.search('["`/]', word))
    harmless = re.search(r"in objective row|\bHessian\b|\b(in|of) the objective", words)
    return message.startswith("WARNING") and "ignored" in words and not harmless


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


def _checked_mps(path: str, lines: Iterator[str]) -> Iterator[str]:
    """Refuse the slips that HiGHS passes over in silence."""
    section, set_name = "", None
    rows: set[str] = set()
    columns: set[str] = set()
    column = None
    spaced = False  # fixed format allows spaces in names, and then words are not fields
    for number, line in enumerate(lines, 1):
        yield line
        words = line.split()
        if not words or line.startswith("*"):
            continue
        where = f"{path}, line {number}"
        if not line[0].isspace() and (len(words) == 1 or (words[0] in _NOT_LINEAR and len(words) == 2)):
            section, set_name = words[0].upper(), None
            if section in _NOT_LINEAR:
                raise InputError(f"{where}: with a {section} section, the feasible set is not a polytope")
        elif section == "ROWS":
            spaced |= len(words) > 2
            if (row := " ".join(words[1:])) in rows:
                raise InputError(f"{where}: a second row named {row!r}. Rename one")
            rows.add(row)
        elif section == "COLUMNS" and not spaced:
            spaced = len(line[4:12].split()) > 1 and len(line[24:36].split()) == 1 and not line[12:14].strip()
            spaced = spaced and len(words) not in (3, 5)
            if len(words) not in (3, 5) and not spaced:
                raise InputError(f"{where}: {len(words)} fields, but a line of COLUMNS has 3 or 5")
            if spaced or "'MARKER'" in words:
                continue
            if words[0] != column and words[0] in columns:
                raise InputError(f"{where}: {words[0]!r} again, after other columns. Keep its lines together")
            columns.add(column := words[0])
        elif section in ("RHS", "RANGES", "BOUNDS") and not spaced:
            if section != "BOUNDS" and (len(words) < 2 or words[-2] not in rows):
                raise InputError(f"{where}: a line of {section} must end with a name from ROWS and a value")
            name = _set_name(section, words, columns, where)
            if name and set_name not in (None, name):
                raise InputError(f"{where}: a second {section} set, {name!r} after {set_name!r}. Keep one")
            set_name = name or set_name


def _set_name(section: str, words: list[str], columns: set[str], where: str) -> str | None:
    """The optional name of the set that a line belongs to."""
    if section != "BOUNDS":
        return words[0] if len(words) % 2 else None
    if len(words) > 2 and words[2] in columns and (len(words) > 3 or words[1] not in columns):
        return words[1]
    if len(words) < 2 or words[1] not in columns:
        raise InputError(f"{where}: this bound names no variable of COLUMNS. Check its spelling")
    return None


def _check_continuous(path: str, columns: list[str], kinds: list[str]) -> None:
    pairs = list(zip(columns, kinds, strict=False))  # `kinds` is empty when all are continuous
    if gapped := [name for name, kind in pairs if kind.startswith("kSemi")]:
        raise InputError(
            f"{path}: {gapped[0]} is semi-continuous, so the feasible set is not a polytope. Give it ordinary bounds"
        )
    if whole := [name for name, kind in pairs if kind != "kContinuous"]:
        warnings.warn(
            f"{path}: {len(whole):,} of the variables must be integers, such as {whole[0]}. The polytope is "
            "the linear relaxation: a point inside it need not be integer",
            stacklevel=2,
        )
