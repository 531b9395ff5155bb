"""Check an MPS file for what HiGHS passes over: slips, which are refused, and some ways to state the objective."""

import re
from collections.abc import Iterator

from distmem._errors import InputError

_OBJECTIVE_SECTIONS = ("OBJSENSE", "OBJSENCE", "OBJSENS", "OBJNAME")  # the sense, as its writers spell it, and the row
_PULP_SENSE = re.compile(r"\*SENSE:(Max|Min)imize\s*")  # PuLP states it only in this comment
_HEADINGS_WITH_A_NAME = ("QSECTION ", "QCMATRIX ", "CSECTION ")

# Where the fields of a line are in fixed format.
_FIRST_NAME = slice(4, 12)
_GAP_AFTER_FIRST_NAME = slice(12, 14)
_SECOND_NAME = slice(14, 22)
_FIRST_VALUE = slice(24, 36)


class MpsChecker:
    """Follows an MPS file line by line on its way to HiGHS, and notes what HiGHS will not report."""

    def __init__(self, path: str) -> None:
        self.senses: set[str] = set()  # "MAX" or "MIN", if the file states it
        self.bounded_below: set[str] = set()  # the variables whose lower bound the file states
        self._path = path
        self._line_number = 0
        self._section = ""
        self._set_name = ""  # of the section's set of values
        self._objective_row = ""  # the one that OBJNAME names
        self._row_types: dict[str, str] = {}  # by name
        self._columns: set[str] = set()
        self._names_have_spaces = False  # fixed format allows that, and then words are not fields

    def checked(self, lines: Iterator[str]) -> Iterator[str]:
        """Yield the lines for HiGHS: without the sense, and with the objective as the first row."""
        for line in lines:
            self._line_number += 1
            pulp_sense = _PULP_SENSE.fullmatch(line)
            if pulp_sense:
                self._note_sense(pulp_sense[1])
            is_blank_or_comment = not line.strip() or line.startswith("*")
            yield line if is_blank_or_comment else self._checked_line(line)

        if self._objective_row and self._row_types.get(self._objective_row) != "N":
            raise InputError(f"{self._path}: OBJNAME is {self._objective_row!r}, which is no N row. Correct it")

    def _error(self, problem: str) -> InputError:
        return InputError(f"{self._path}, line {self._line_number}: {problem}")

    def _checked_line(self, line: str) -> str:
        """Check one line, and return what HiGHS is to read in its place."""
        words = line.split()
        first = words[0].upper()
        if first in _OBJECTIVE_SECTIONS and len(words) <= 2:
            self._section = first
            if len(words) == 2:
                self._note_objective(words[1])
            return ""
        if self._section in _OBJECTIVE_SECTIONS and first not in ("NAME", "ROWS"):
            self._note_objective(line.strip())
            return ""
        if self._section == "ENDATA" and first in ("NAME", "ROWS", "RHS", "RANGES", "BOUNDS", "QUADOBJ"):
            raise self._error(f"{first} after ENDATA. Keep one model to a file, with ENDATA at its end")

        if len(words) == 1 or line.startswith(_HEADINGS_WITH_A_NAME):
            self._section = first
            self._set_name = ""
            if first == "ROWS" and self._objective_row:
                return f"{line}\n N  {self._objective_row}"
            return line

        if self._section == "ROWS":
            name = self._note_row(words)
            return "" if name == self._objective_row else line
        if not self._names_have_spaces:
            self._check_fields(line, words)
        if self._section == "BOUNDS" and first in ("LO", "LI"):
            self.bounded_below.add(line[_SECOND_NAME].strip() if self._names_have_spaces else words[-2])
        return line

    def _note_objective(self, value: str) -> None:
        """Note the one value of a section that gives the objective's sense or its row."""
        if self._section != "OBJNAME":
            self._note_sense(value)
        elif self._row_types or self._objective_row:
            raise self._error("OBJNAME must come once, before ROWS. Move it")
        else:
            self._objective_row = value
        self._section = ""

    def _note_sense(self, word: str) -> None:
        self.senses.add(word[:3].upper())
        if self.senses not in ({"MAX"}, {"MIN"}):
            raise self._error(f"the objective's sense is {word[:40]!r}. State it once, as MAX or MIN")

    def _note_row(self, words: list[str]) -> str:
        """Note a line of ROWS, and return the row's name."""
        if len(words) > 2:
            self._names_have_spaces = True
        name = " ".join(words[1:])
        if name in self._row_types:
            raise self._error(f"a second row named {name!r}. Rename one")
        self._row_types[name] = words[0].upper()
        return name

    def _check_fields(self, line: str, words: list[str]) -> None:
        """Check a line of COLUMNS, RHS, RANGES or BOUNDS, in a file whose words have so far been its fields."""
        if self._section == "COLUMNS":
            self._note_column(line, words)
        elif self._section in ("RHS", "RANGES"):
            self._note_set(self._set_of_row_values(words))
        elif self._section == "BOUNDS":
            self._note_set(self._set_of_bound(words))

    def _note_column(self, line: str, words: list[str]) -> None:
        """Note a line of COLUMNS: a variable, and one or two pairs of a row and a value."""
        self._columns.add(words[0])
        if len(words) in (3, 5):
            return
        is_fixed_format = len(line[_FIRST_VALUE].split()) == 1 and not line[_GAP_AFTER_FIRST_NAME].strip()
        self._names_have_spaces = is_fixed_format and len(line[_FIRST_NAME].split()) > 1
        if not self._names_have_spaces:
            raise self._error(f"{len(words)} fields, but a line of COLUMNS has 3 or 5")

    def _set_of_row_values(self, words: list[str]) -> str:
        """Check a line of RHS or RANGES. Return the name of its set, or "" if it gives none."""
        if words[-2] not in self._row_types:
            raise self._error(f"a line of {self._section} must end with a name from ROWS and a value")
        return words[0] if len(words) % 2 else ""

    def _set_of_bound(self, words: list[str]) -> str:
        """Check a line of BOUNDS, `type [set] variable [value]`. Return the name of its set, or "" if it gives none."""
        second_is_variable = words[1] in self._columns
        third_is_variable = len(words) > 2 and words[2] in self._columns
        if third_is_variable and (len(words) > 3 or not second_is_variable):
            return words[1]
        if second_is_variable:
            return ""
        raise self._error("this bound names no variable of COLUMNS. Check its spelling")

    def _note_set(self, name: str) -> None:
        """Refuse a second set of values in one section."""
        if name and self._set_name not in ("", name):
            raise self._error(f"a second {self._section} set, {name!r} after {self._set_name!r}. Keep one")
        self._set_name = name or self._set_name
