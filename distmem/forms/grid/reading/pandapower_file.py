"""Reads a pandapower net from its .json file.

Such a file names classes, which pandapower would import and call. So it is first cut down to its tables and numbers.
"""

import json
import re
from typing import Any

from distmem._errors import InputError, require
from distmem.formats.sources import parsing
from distmem.formats.text.lines import open_text
from distmem.forms.grid.reading.case import Case
from distmem.forms.grid.reading.nets import quietly
from distmem.forms.grid.reading.pandapower_net import read_pandapower

_NET = "pandapowerNet"
_HOLDERS = {  # the classes that hold other data, each with its module
    ("pandapower.auxiliary", _NET),
    ("pandas", "DataFrame"),
    ("pandas.core.frame", "DataFrame"),
}
_NUMPY_NUMBER = re.compile(r"(u?int|float|bool)\d*_?")


def holds_net(path: str) -> bool:
    """Tell whether a file of JSON says near its top that it is a pandapower net."""
    return f'"{_NET}"' in next(open_text(path), "")


def _only_data(entry: dict[str, Any]) -> Any:
    """Return an object of the file if it is a net, a table, a number or a plain mapping, and else None."""
    if "_module" not in entry:
        return entry
    if entry["_module"] == "numpy" and _NUMPY_NUMBER.fullmatch(entry["_class"]):
        return entry
    if (entry["_module"], entry["_class"]) not in _HOLDERS:
        return None
    if isinstance(entry["_object"], str):
        entry["_object"] = json.dumps(json.loads(entry["_object"], object_hook=_only_data))
    elif entry["_class"] == _NET:  # its controllers play no part in a power flow
        entry["_object"] = {name: part for name, part in entry["_object"].items() if part is not None}
        entry["_object"].pop("controller", None)
    else:
        return None
    return entry


def read_pandapower_file(path: str, encoding: str | None) -> Case:
    """Return the net in a file as a case."""
    text = "".join(open_text(path, encoding))
    remedy = "Save it with pandapower.to_json"
    with parsing(f"{path}: not valid JSON", remedy, ValueError, LookupError, TypeError, AttributeError, RecursionError):
        data = json.loads(text, object_hook=_only_data)
    if not isinstance(data, dict) or data.get("_class") != _NET:
        raise InputError(f"{path} holds no pandapower net. {remedy}")

    with quietly():
        pandapower = require("pandapower", "pandapower", f"{path}: reading a pandapower net")
        with parsing(f"{path}: pandapower cannot read it", remedy, Exception):
            net = pandapower.from_json_string(json.dumps(data), convert=True)
    return read_pandapower(net, path)
