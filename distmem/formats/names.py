"""Finding columns by their names or numbers, and naming things in messages."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence

from distmem._errors import InputError

_UNDECODED = re.compile("[\udc80-\udcff]")


class NameIndex:
    """Finds a name exactly, else ignoring case, outer spaces and Unicode's equivalent spellings."""

    def __init__(self, names: Sequence[str], label: str) -> None:
        self._label = label
        self._exact: dict[str, list[int]] = defaultdict(list)
        self._folded: dict[str, list[int]] = defaultdict(list)
        for column, name in enumerate(names):
            self._exact[name].append(column)
            self._folded[_fold(name)].append(column)

    def find(self, name: str) -> int | None:
        found = self._exact.get(name) or self._folded.get(_fold(name))
        if found and len(found) > 1:
            refuse_repeats([name] * len(found), self._label)
        return found[0] if found else None


def _fold(name: str) -> str:
    return unicodedata.normalize("NFC", name.strip()).casefold()


def match_names(have: Sequence[str], want: Sequence[str], label: str, remedy: str) -> list[int]:
    """Where each of the polytope's columns is among a table's."""
    found = list(map(NameIndex(have, label).find, want))
    # "x" and "X" may both be wanted: one column cannot stand for the two.
    takers = Counter(found)
    pairs = zip(want, found, strict=True)
    missing = [name for name, column in pairs if column is None or (takers[column] > 1 and have[column] != name)]
    if missing:
        check_decoded(" ".join(have), label)
        raise InputError(f"{label}: no column for the polytope's {listing(missing)}; found {listing(have)}. {remedy}")
    if len(takers) < len(found):
        raise InputError(f"{label}: the polytope repeats a column name, so names cannot be matched. {remedy}")
    return found  # type: ignore[return-value]


def refuse_repeats(names: Iterable[str], label: str, what: str = "columns") -> None:
    for name, count in Counter(names).most_common(1):
        if count > 1:
            raise InputError(f"{label}: {count} {what} are called {name!r}. Rename all but one")


def counts_up(cells: Sequence[str], first: int = 0) -> bool:
    return len(cells) > 0 and all(cell == str(number) for number, cell in enumerate(cells, first))


def numbered_order(labels: Sequence[str]) -> list[int] | None:
    """Where coordinates 0, 1, ... are, if the labels are those numbers, or x0, x1, ..., in any order."""
    places = {label: place for place, label in enumerate(labels)}
    for stem in ("", "x"):
        wanted = [f"{stem}{number}" for number in range(len(labels))]
        if labels and set(places) == set(wanted):
            return [places[label] for label in wanted]
    return None


def is_shuffled_count(cells: Sequence[str]) -> bool:
    """Whether these are 0, 1, ... in any order, as pandas labels the columns of an array."""
    return numbered_order(cells) is not None and cells[0].isdecimal()


def listing(names: Sequence[str]) -> str:
    shown = ", ".join(repr(name[:60]) for name in names[:8])
    return shown + (f" and {len(names) - 8:,} more" if len(names) > 8 else "")


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def check_decoded(text: str, where: str) -> str:
    """Return text from `open_lines`, or refuse it if its encoding would have to be guessed."""
    found = not text.isascii() and _UNDECODED.search(text)
    if found:
        shown = text[max(0, found.start() - 30) : found.end() + 30].encode(errors="surrogateescape")
        raise InputError(
            f"{where}: {shown!r} is not UTF-8. Name the file's code page with --encoding, "
            "such as cp1252 (Western Windows), cp1251 or shift_jis"
        )
    return text


_SAFE_KEY = re.compile(r"(?!__)\w[-\w.()\[\] ]{0,60}(?<![. ])")


def distinct_keys(names: Sequence[str], taken: Sequence[str], as_folders: bool) -> list[str]:
    """A key for each column: its own name, unless that is taken, or is to be a folder's and not safe everywhere."""
    fold = str.casefold if as_folders else str
    keys = []
    used = set(map(fold, taken))
    for column, name in enumerate(names):
        key = name if not as_folders or _SAFE_KEY.fullmatch(name) else f"column_{column}"
        while fold(key) in used:
            key += f"_{column}"
        used.add(fold(key))
        keys.append(key)
    return keys
