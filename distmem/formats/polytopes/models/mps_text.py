"""What HiGHS passes over in an MPS file: slips, which are refused, and some ways to state the objective."""

import re
from collections.abc import Iterator

from distmem._errors import InputError

_OF_THE_OBJECTIVE = ("OBJSENSE", "OBJSENCE", "OBJSENS", "OBJNAME")  # the sense, as its writers spell it, and the row
_PULP_SENSE = re.compile(r"\*SENSE:(Max|Min)imize\s*")  # PuLP states it only in this comment


class MpsText:
    def __init__(self, path: str) -> None:
        self.senses: set[str] = set()  # "MAX" or "MIN", if the file states it
        self.bounded_below: set[str] = set()  # holds the variables whose lower bound the file states
        self._path = path
        self._number = 0  # of the line that is being checked
        self._section = ""
        self._set = ""  # the name of the section's set of values
        self._objective = ""  # the row that OBJNAME names
        self._rows: dict[str, str] = {}  # the type of each
        self._columns: set[str] = set()
        self._spaced = False  # fixed format allows spaces in names, and then words are not fields

    def checked(self, lines: Iterator[str]) -> Iterator[str]:
        """The lines for HiGHS: without the sense, and with the objective as the first row."""
        for line in lines:
            self._number += 1
            pulp = _PULP_SENSE.fullmatch(line)
            if pulp:
                self._sense(pulp[1])
            yield self._line(line, line.split()) if line.strip() and not line.startswith("*") else line
        if self._objective and self._rows.get(self._objective) != "N":
            raise InputError(f"{self._path}: OBJNAME is {self._objective!r}, which is no N row. Correct it")

    def _refuse(self, problem: str) -> InputError:
        return InputError(f"{self._path}, line {self._number}: {problem}")

    def _line(self, line: str, words: list[str]) -> str:
        first = words[0].upper()
        if first in _OF_THE_OBJECTIVE and len(words) <= 2:
            self._section = first
            return self._of_the_objective(words[1]) if words[1:] else ""
        if self._section in _OF_THE_OBJECTIVE and first not in ("NAME", "ROWS"):
            return self._of_the_objective(line.strip())
        if self._section == "ENDATA" and first in ("NAME", "ROWS", "RHS", "RANGES", "BOUNDS", "QUADOBJ"):
            raise self._refuse(f"{first} after ENDATA. Keep one model to a file, with ENDATA at its end")
        if len(words) == 1 or line.startswith(("QSECTION ", "QCMATRIX ", "CSECTION ")):
            self._section = first
            self._set = ""
            return f"{line}\n N  {self._objective}" if first == "ROWS" and self._objective else line
        if self._section == "ROWS":
            return "" if self._row(words) == self._objective else line
        if self._section == "COLUMNS" and not self._spaced:
            self._entries(line, words)
        if self._section in ("RHS", "RANGES", "BOUNDS") and not self._spaced:
            self._values(words)
        if self._section == "BOUNDS" and first in ("LO", "LI"):
            self.bounded_below.add(line[14:22].strip() if self._spaced else words[-2])
        return line

    def _of_the_objective(self, value: str) -> str:
        """Note the sense or the objective's name, and give a blank line in its place."""
        if self._section != "OBJNAME":
            self._sense(value)
        elif self._rows or self._objective:
            raise self._refuse("OBJNAME must come once, before ROWS. Move it")
        else:
            self._objective = value
        self._section = ""
        return ""

    def _sense(self, word: str) -> None:
        self.senses.add(word[:3].upper())
        if self.senses not in ({"MAX"}, {"MIN"}):
            raise self._refuse(f"the objective's sense is {word[:40]!r}. State it once, as MAX or MIN")

    def _row(self, words: list[str]) -> str:
        """Note a row, and give its name."""
        self._spaced |= len(words) > 2
        name = " ".join(words[1:])
        if name in self._rows:
            raise self._refuse(f"a second row named {name!r}. Rename one")
        self._rows[name] = words[0].upper()
        return name

    def _entries(self, line: str, words: list[str]) -> None:
        self._columns.add(words[0])
        if len(words) not in (3, 5):
            self._spaced = len(line[4:12].split()) > 1 and len(line[24:36].split()) == 1 and not line[12:14].strip()
            if not self._spaced:
                raise self._refuse(f"{len(words)} fields, but a line of COLUMNS has 3 or 5")

    def _values(self, words: list[str]) -> None:
        """Check a line of RHS, RANGES or BOUNDS, and the optional name of the set that it belongs to."""
        if self._section != "BOUNDS":
            if words[-2] not in self._rows:
                raise self._refuse(f"a line of {self._section} must end with a name from ROWS and a value")
            name = words[0] if len(words) % 2 else ""
        elif len(words) > 2 and words[2] in self._columns and (len(words) > 3 or words[1] not in self._columns):
            name = words[1]
        elif words[1] in self._columns:
            name = ""
        else:
            raise self._refuse("this bound names no variable of COLUMNS. Check its spelling")
        if name and self._set not in ("", name):
            raise self._refuse(f"a second {self._section} set, {name!r} after {self._set!r}. Keep one")
        self._set = name or self._set
