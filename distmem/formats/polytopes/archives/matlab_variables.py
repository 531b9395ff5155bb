"""Load named variables from a .mat file of any version, in one form.

Numbers become arrays shaped as in MATLAB, and text and cell arrays of text become lists of strings. A struct within
a struct becomes an empty dict, and its fields get dotted names. What is not asked for is only described.
"""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np

from distmem._errors import InputError, require
from distmem._types import Array
from distmem.files.paths import DEFLATE_RATIO, absolute, open_binary
from distmem.formats.sources import MAX_ROWS, parsing

Scopes = dict[str, dict[str, Any]]
_DEEPEST = 4  # of structs within structs


def _unread(shape: tuple[int, ...], is_numeric: bool) -> Any:
    """Stands for a variable that is not loaded, with its shape and its kind of values."""
    return SimpleNamespace(shape=shape, dtype=np.dtype(float if is_numeric else object))


def load_scopes(path: str, wanted: Collection[str]) -> Scopes:
    """The variables at the top level, under "", and the fields of each struct."""
    with open_binary(path) as file:
        hdf5 = file.read(128)[124:] in (b"\x00\x02IM", b"\x02\x00MI")
        most_bytes = file.seek(0, 2) * DEFLATE_RATIO
        file.seek(0)
        # The parsers fail in many ways on a damaged file.
        with parsing(f"{path}: not a readable MATLAB file", "Save it again with -v7 or -v7.3", Exception):
            return _without_structs((_load_hdf5 if hdf5 else _load_classic)(file, path, wanted, most_bytes), wanted)


def _check_fits(path: str, name: str, shape: tuple[int, ...], needed: float, most_bytes: int) -> None:
    if needed > most_bytes or max(shape, default=0) > MAX_ROWS:
        raise InputError(f"{path}: {name} declares shape {shape}, more than the file can hold")


def _listing(file: Any) -> Iterator[tuple[Any, str, tuple[int, ...], str]]:
    """Each variable's name, shape and class, after a file that holds it."""
    from scipy.io import loadmat, whosmat
    from scipy.io.matlab import varmats_from_mat

    try:
        yield from ((file, *variable) for variable in whosmat(file))
    except TypeError:  # SciPy cannot list an object, such as a string or a table
        for name, piece in varmats_from_mat(file):
            if name == "None":
                yield piece, loadmat(piece)[name]["s0"][0].decode("latin1"), (1, 1), "opaque"
            else:
                yield piece, *whosmat(piece)[0]


def _load_classic(file: Any, path: str, wanted: Collection[str], most_bytes: int) -> Scopes:
    from scipy.io import loadmat

    scopes: Scopes = {"": {}}
    for piece, name, shape, kind in _listing(file):
        scopes[""][name] = _unread(shape, kind not in ("char", "cell", "struct", "opaque"))
        if kind == "opaque" and name in wanted:
            scopes[""][name] = {}
        elif name in wanted or kind == "struct":
            size = max(shape) if kind in ("sparse", "logical") else np.prod(shape, dtype=float)
            _check_fits(path, name, shape, size, most_bytes)
            piece.seek(0)
            value = loadmat(piece, variable_names=[name])[name]
            if name in wanted:
                scopes[""][name] = _plain_value(value)
            for at, record in enumerate(value.ravel() if value.dtype.names else ()):
                scopes[name if value.size == 1 else f"{name}({at + 1})"] = _classic_fields(record, "", wanted)
    return scopes


def _without_structs(scopes: Scopes, wanted: Collection[str]) -> Scopes:
    """A struct that is merely called S or A is a scope, not a matrix."""
    top = {name: value for name, value in scopes[""].items() if not set(scopes.get(name, ())) & set(wanted)}
    return scopes | {"": top}


def _classic_fields(record: Any, prefix: str, wanted: Collection[str]) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    for field in record.dtype.names:
        name = prefix + field
        value = record[field]
        value = value if hasattr(value, "dtype") else np.empty(0)
        fields[name] = _plain_value(value) if name in wanted else value
        if value.dtype.names and value.size and name.count(".") < _DEEPEST and type(value).__name__ != "MatlabOpaque":
            fields |= _classic_fields(value.ravel()[0], f"{name}.", wanted)
    return fields


def _plain_value(value: Any) -> Any:
    if hasattr(value, "tocsc"):
        value = value.tocsc()
        value.check_format(full_check=True)
        return value
    if value.dtype.names:
        return {}
    if value.size and value.dtype.kind == "U":
        return [str(text).rstrip() for text in value.ravel()]
    if value.size and value.dtype.kind == "O":
        cells = value.ravel(order="F")
        if all(cell.dtype.kind == "U" or not cell.size for cell in cells):
            return ["".join(cell.ravel()) for cell in cells]
    return value


@dataclass(frozen=True)
class _StoredMatrix:
    """A dense matrix left in its version 7.3 file, which holds it transposed."""

    path: str
    name: str
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    def __getitem__(self, rows: slice) -> Array:
        import h5py

        damage = parsing(f"{self.path}: {self.name[1:]} is damaged", "Copy it again", OSError)
        with damage, open_binary(self.path) as file, h5py.File(file, "r") as root:
            return np.asarray(root[self.name][..., rows]).T


def _load_hdf5(file: Any, path: str, wanted: Collection[str], most_bytes: int) -> Scopes:
    h5py = require("h5py", "matlab", f"{path}: reading MATLAB 7.3 files")

    def members(group: Any) -> dict[str, Any]:
        # MATLAB writes no links, and one could lead out of the file.
        return {name: group[name] for name in group if isinstance(group.get(name, getlink=True), h5py.HardLink)}

    def structs(group: Any) -> dict[str, Any]:
        groups = {name: node for name, node in members(group).items() if isinstance(node, h5py.Group)}
        return {name: node for name, node in groups.items() if _matlab_class(node) == "struct"}

    def fields(group: Any, prefix: str, depth: int) -> dict[str, Any]:
        found = {
            prefix + name: _hdf5_value(node, path, most_bytes, prefix + name in wanted)
            for name, node in members(group).items()
        }
        for name, node in structs(group).items() if depth else ():
            found |= fields(node, f"{prefix}{name}.", depth - 1)
        return found

    with h5py.File(file, "r") as root:
        return {"": fields(root, "", 0)} | {name: fields(node, "", _DEEPEST) for name, node in structs(root).items()}


def _matlab_class(node: Any) -> str:
    kind = node.attrs.get("MATLAB_class", "")
    return kind.decode() if isinstance(kind, bytes) else str(kind)


def _hdf5_value(node: Any, path: str, most_bytes: int, is_wanted: bool = True) -> Any:
    if "MATLAB_sparse" in node.attrs:
        shape = (int(node.attrs["MATLAB_sparse"]), node["jc"].size - 1)
        return _hdf5_sparse(node, shape, path, most_bytes) if is_wanted else _unread(shape, True)
    # An object's numbers only say where it is kept.
    if _matlab_class(node) == "struct" or "MATLAB_object_decode" in node.attrs or not hasattr(node, "shape"):
        return {}
    if node.attrs.get("MATLAB_empty", 0):  # the data is then the shape
        lengths = node[:2].ravel().astype(int)
        return np.empty(lengths if 0 in lengths else (0, 0))
    if not is_wanted:
        return _unread(node.shape[::-1], _matlab_class(node) not in ("char", "cell"))
    _check_fits(path, node.name[1:], node.shape[::-1], node.nbytes, most_bytes)
    if _matlab_class(node) == "char":
        return [row.astype("<u2").tobytes().decode("utf-16-le").rstrip() for row in node[()].T]
    if _matlab_class(node) == "cell":
        cells = [node.file[reference] for reference in node[()].ravel()]
        if any(_matlab_class(cell) != "char" and not cell.attrs.get("MATLAB_empty", 0) for cell in cells):
            return {}
        return ["".join(_hdf5_value(cell, path, most_bytes)) for cell in cells]
    dtype = np.dtype(complex) if node.dtype.names == ("real", "imag") else node.dtype
    return _StoredMatrix(absolute(path), node.name, node.shape[::-1], dtype)


def _hdf5_sparse(node: Any, shape: tuple[int, int], path: str, most_bytes: int) -> Any:
    from scipy import sparse

    _check_fits(path, node.name[1:], shape, max(shape[0], *(part.nbytes for part in node.values())), most_bytes)
    starts = node["jc"][()].ravel().astype(np.int64)
    # MATLAB leaves data and ir out of a matrix of zeros.
    data, rows = (node[name][()].ravel()[: starts[-1]] if starts[-1] else np.empty(0) for name in ("data", "ir"))
    if data.dtype.names:
        raise InputError(f"{path}: {node.name[1:]} holds complex numbers, but must hold real numbers")
    matrix = sparse.csc_array((data, rows.astype(np.int64), starts), shape=shape)
    matrix.check_format(full_check=True)
    return matrix
