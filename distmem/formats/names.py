"""Names of columns: finding them, checking them, and quoting them in messages."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence

from distmem._errors import InputError

# These keep a message short, whatever a file holds.
QUOTED_LENGTH = 60  # characters of a user's text that a message quotes
LISTED_NAMES = 8  # names that a message lists

_UNDECODED = re.compile("[\udc80-\udcff]")  # what the error handler "surrogateescape" makes of a byte
_SAFE_FOLDER_NAME = re.compile(r"(?!__)\w[-\w.()\[\] ]{0,60}(?<![. ])")


class NameIndex:
    """Finds a name exactly, or else ignoring case, outer spaces and Unicode's equivalent spellings.

    `label` says in messages whose names they are.
    """

    def __init__(self, names: Sequence[str], label: str) -> None:
        self._label = label
        self._exact: dict[str, list[int]] = defaultdict(list)
        self._folded: dict[str, list[int]] = defaultdict(list)
        for place, name in enumerate(names):
            self._exact[name].append(place)
            self._folded[_fold(name)].append(place)

    def find(self, name: str) -> int | None:
        """Return the place of a name, or None if it is not there. Refuse a name that fits several places."""
        places = self._exact.get(name) or self._folded.get(_fold(name))
        if not places:
            return None
        if len(places) > 1:
            refuse_repeats([name] * len(places), self._label)
        return places[0]


def _fold(name: str) -> str:
    """Return the spelling under which names are compared loosely."""
    return unicodedata.normalize("NFC", name.strip()).casefold()


def match_names(have: Sequence[str], want: Sequence[str], label: str, remedy: str) -> list[int]:
    """Return the place of each of the polytope's names, `want`, among a table's names, `have`."""
    index = NameIndex(have, label)
    columns = [index.find(name) for name in want]

    # "x" and "X" may both be wanted, and one column cannot stand for the two.
    n_claims = Counter(columns)
    missing = [
        name
        for name, column in zip(want, columns, strict=True)
        if column is None or (n_claims[column] > 1 and have[column] != name)
    ]
    if missing:
        check_decoded(" ".join(have), label)
        raise InputError(f"{label}: no column for the polytope's {listing(missing)}; found {listing(have)}. {remedy}")
    if len(n_claims) < len(columns):
        raise InputError(f"{label}: the polytope repeats a column name, so names cannot be matched. {remedy}")
    return [column for column in columns if column is not None]


def refuse_repeats(names: Iterable[str], label: str, what: str = "columns") -> None:
    """Refuse names of which any comes twice. `what` says, in the plural, what they are the names of."""
    for name, count in Counter(names).most_common(1):
        if count > 1:
            raise InputError(f"{label}: {count} {what} are called {name!r}. Rename all but one")


def counts_up(cells: Sequence[str], first: int = 0) -> bool:
    """Tell whether the cells are consecutive whole numbers that begin with `first`."""
    return len(cells) > 0 and all(cell == str(number) for number, cell in enumerate(cells, first))


def numbered_order(labels: Sequence[str]) -> list[int] | None:
    """Return the places of 0, 1, ... or of x0, x1, ..., if the labels are just those in any order; else None."""
    places = {label: place for place, label in enumerate(labels)}
    for stem in ("", "x"):
        wanted = [f"{stem}{number}" for number in range(len(labels))]
        if labels and set(places) == set(wanted):
            return [places[label] for label in wanted]
    return None


def is_shuffled_count(cells: Sequence[str]) -> bool:
    """Tell whether the cells are 0, 1, ... in any order, as pandas labels the columns of an array."""
    return numbered_order(cells) is not None and cells[0].isdecimal()


def quoted(text: str) -> str:
    """Return the start of a user's text in quotes, for a message."""
    return repr(text[:QUOTED_LENGTH])


def listing(names: Sequence[str]) -> str:
    """Return the first few names in quotes, and how many more there are, for a message."""
    listed = ", ".join(map(quoted, names[:LISTED_NAMES]))
    n_more = len(names) - LISTED_NAMES
    return f"{listed} and {n_more:,} more" if n_more > 0 else listed


def plural(count: int, noun: str) -> str:
    """Return a count with its noun, as in "1 row" and "2,000 rows"."""
    ending = "" if count == 1 else "s"
    return f"{count:,} {noun}{ending}"


def check_decoded(text: str, where: str) -> str:
    """Return text from `open_lines` as it is, or refuse it if its encoding would have to be guessed."""
    undecoded = None if text.isascii() else _UNDECODED.search(text)
    if undecoded:
        margin = QUOTED_LENGTH // 2
        excerpt = text[max(0, undecoded.start() - margin) : undecoded.end() + margin].encode(errors="surrogateescape")
        raise InputError(
            f"{where}: {excerpt!r} is not UTF-8. Name the file's code page with --encoding, "
            "such as cp1252 (Western Windows), cp1251 or shift_jis"
        )
    return text


def distinct_keys(names: Sequence[str], taken: Sequence[str], as_folders: bool) -> list[str]:
    """Return a key for each column of an output: its name, with its number appended if that name is taken.

    With `as_folders`, the keys differ in more than case, and a name that is not safe for a folder on every file
    system gives way to one such as column_3.
    """
    fold = str.casefold if as_folders else str
    used = set(map(fold, taken))
    keys = []
    for column, name in enumerate(names):
        key = name
        if as_folders and not _SAFE_FOLDER_NAME.fullmatch(name):
            key = f"column_{column}"
        while fold(key) in used:
            key += f"_{column}"
        used.add(fold(key))
        keys.append(key)
    return keys
