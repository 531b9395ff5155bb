"""Messages are written with the command line's flags. This turns those into the names of Python's options."""

import re

# fmt: off
_READ_OPTIONS = {
    "columns", "day_first", "decimal", "delimiter", "encoding", "header", "id_column", "ignore", "layout", "relax",
    "rhs", "sheet", "skip_rows", "slack", "sum_zero", "timezone", "where",
}
_OTHER_OPTIONS = {
    "add", "at", "axes", "balance", "bounds", "by", "center", "coordinates", "count", "drop", "emergency",
    "height_column", "heights", "json", "mark_invalid", "member", "memory_limit", "mode", "outages", "output",
    "overwrite", "recall", "report", "scale", "scheduler", "scheduler_file", "shadow", "shards", "spread", "threads",
    "tls_ca_file", "tls_cert", "tls_key", "workers",
}
# fmt: on
_SWITCHES = ["day_first", "header", "json", "mark_invalid", "overwrite", "relax", "shadow", "sum_zero"]
# The flags that are no option of the same name.
_OTHERWISE = {
    "--no-header": "header=False",
    "--month-first": "day_first=False",
    "--hull": "distmem.Hull(points)",
    "--b": "b in (A, b, S, h)",
    "--S": "S",
    "--h": "h",
    "-o": "output",
}
_VERBS = (" is ", " has ", " does ", " names ", " lists ")  # after an option that the sentence is about
_WHERE_THEY_GO = ". Such options are for `table` and `run`, and for `build` in read=distmem.ReadOptions(...)"

_QUOTED = r"""(?<!\w)'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""  # users' own text, which stays as it is
# What can follow a flag as its value, and is no word of the sentence.
_VALUE = rf"{_QUOTED}|\d+\b|[Ab],-?[Ab]\b|[,.](?= or |$)|COLUMN=VALUE|UTC|utf-16-le|(?<=add --ignore )\S*\w"
_FLAG = re.compile(rf"{_QUOTED}|(?<![^\s(])(?P<flag>--[A-Za-z][a-z-]*|-o)(?![\w/-]|\.\w)(?: (?P<value>{_VALUE}))?")


def in_python(message: str) -> str:
    """Reword a message for a caller in Python: `--skip-rows 2` becomes `skip_rows=2`."""
    named = set()

    def reworded(match: re.Match[str]) -> str:
        flag = match["flag"] or ""
        value = match["value"]
        option = _OTHERWISE.get(flag, flag.removeprefix("--").replace("-", "_"))
        if flag not in _OTHERWISE and option not in _READ_OPTIONS | _OTHER_OPTIONS:
            return match[0]
        named.add(option.partition("=")[0])
        if flag in _OTHERWISE:
            return option + match[0].removeprefix(flag)
        if option in _SWITCHES:
            return f"{option}=True" + match[0].removeprefix(flag)
        if value is None:
            return option if message.startswith(_VERBS, match.end()) else f"{option}="
        if option == "ignore":
            return f"ignore=[{value}]" if value.startswith(("'", '"')) else f"ignore={value.split(',')}"
        is_literal = value.isdigit() or value.startswith(("'", '"'))
        return f"{option}={value if is_literal else repr(value)}"

    text = _FLAG.sub(reworded, message)
    needs_place = not named.isdisjoint(_READ_OPTIONS) and "ReadOptions" not in text
    return text + _WHERE_THEY_GO if needs_place else text
