"""Load named variables from a .mat file of any version, in one form.

Numbers become arrays shaped as in MATLAB, and text and cell arrays of text become lists of strings. A struct within
a struct becomes an empty dict, and its fields get dotted names. What is not asked for is only described.

Version 7.3 is HDF5, which h5py reads. The earlier versions are called classic here, and SciPy reads them.
"""

import os
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from distmem._errors import InputError, require
from distmem._types import Array
from distmem.files.paths import DEFLATE_RATIO, absolute, open_binary
from distmem.formats.sources import MAX_ROWS, parsing

Scopes = dict[str, dict[str, Any]]  # from a struct's name, or "" for the top level, to its variables by name

_MAX_DEPTH = 4  # of the structs within a struct whose fields are listed
_HEADER_BYTES = 128
_VERSION_OFFSET = 124  # the header ends with the version and the byte order
_HDF5_VERSIONS = (b"\x00\x02IM", b"\x02\x00MI")  # version 7.3, in each byte order


def load_scopes(path: str, wanted: Collection[str]) -> Scopes:
    """Load the variables at the top level, under "", and the fields of each struct, under its name."""
    with open_binary(path) as file:
        is_hdf5 = file.read(_HEADER_BYTES)[_VERSION_OFFSET:] in _HDF5_VERSIONS
        request = _LoadRequest(path, wanted, max_bytes=file.seek(0, os.SEEK_END) * DEFLATE_RATIO)
        file.seek(0)
        # The parsers fail in many ways on a damaged file.
        with parsing(f"{path}: not a readable MATLAB file", "Save it again with -v7 or -v7.3", Exception):
            scopes = _load_hdf5(file, request) if is_hdf5 else _load_classic(file, request)
            return _without_structs(scopes, wanted)


class _LoadRequest(NamedTuple):
    """The variables that are wanted from a file, and the limit on their size."""

    path: str
    wanted: Collection[str]
    max_bytes: int  # the most that a file of its length could unpack to

    def check_fits(self, name: str, shape: tuple[int, ...], needed_bytes: float) -> None:
        """Refuse a variable that claims to be larger than the file allows, before memory is taken for it."""
        if needed_bytes > self.max_bytes or max(shape, default=0) > MAX_ROWS:
            raise InputError(f"{self.path}: {name} declares shape {shape}, more than the file can hold")


def _placeholder(shape: tuple[int, ...], is_numeric: bool) -> Any:
    """Make a stand-in for a variable that is not loaded, with its shape and its kind of values."""
    return SimpleNamespace(shape=shape, dtype=np.dtype(float if is_numeric else object))


def _without_structs(scopes: Scopes, wanted: Collection[str]) -> Scopes:
    """Remove from the top level each struct with wanted fields. One that is called S or A is a scope, not a matrix."""
    top_level = {name: value for name, value in scopes[""].items() if set(scopes.get(name, ())).isdisjoint(wanted)}
    return scopes | {"": top_level}


class _ClassicVariable(NamedTuple):
    """A variable of a classic file, not yet loaded."""

    file: Any  # an open .mat file that holds it
    name: str
    shape: tuple[int, ...]
    matlab_class: str  # such as "double", "sparse" or "struct"; and "opaque" for an object


def _classic_variables(file: Any) -> Iterator[_ClassicVariable]:
    """List the variables at the top level of a classic file."""
    from scipy.io import loadmat, whosmat
    from scipy.io.matlab import varmats_from_mat

    try:
        for name, shape, matlab_class in whosmat(file):
            yield _ClassicVariable(file, name, shape, matlab_class)
    except TypeError:  # SciPy cannot list an object, such as a string or a table, so each variable is taken alone
        for name, piece in varmats_from_mat(file):
            if name == "None":  # what SciPy calls an object. Its real name is in the field s0
                real_name = loadmat(piece)[name]["s0"][0].decode("latin1")
                yield _ClassicVariable(piece, real_name, shape=(1, 1), matlab_class="opaque")
            else:
                listed_name, shape, matlab_class = whosmat(piece)[0]
                yield _ClassicVariable(piece, listed_name, shape, matlab_class)


def _load_classic(file: Any, request: _LoadRequest) -> Scopes:
    top_level: dict[str, Any] = {}
    scopes = {"": top_level}
    for variable in _classic_variables(file):
        name = variable.name
        is_wanted = name in request.wanted
        is_numeric = variable.matlab_class not in ("char", "cell", "struct", "opaque")
        top_level[name] = _placeholder(variable.shape, is_numeric)
        if is_wanted and variable.matlab_class == "opaque":
            top_level[name] = {}
        elif is_wanted or variable.matlab_class == "struct":
            value = _load_variable(variable, request)
            if is_wanted:
                top_level[name] = _classic_value(value)
            if value.dtype.names:
                scopes |= _classic_scopes(name, value, request.wanted)
    return scopes


def _load_variable(variable: _ClassicVariable, request: _LoadRequest) -> Any:
    """Load one variable of a classic file, as SciPy gives it."""
    from scipy.io import loadmat

    may_be_sparse = variable.matlab_class in ("sparse", "logical")
    needed_bytes = max(variable.shape) if may_be_sparse else np.prod(variable.shape, dtype=float)
    request.check_fits(variable.name, variable.shape, needed_bytes)
    variable.file.seek(0)
    return loadmat(variable.file, variable_names=[variable.name])[variable.name]


def _classic_scopes(name: str, structs: Array, wanted: Collection[str]) -> Scopes:
    """Make a scope of each struct in an array. Where there are several, they are called name(1), name(2) and so on."""
    scopes = {}
    for number, record in enumerate(structs.ravel(), 1):
        scope_name = name if structs.size == 1 else f"{name}({number})"
        scopes[scope_name] = _classic_fields(record, "", wanted)
    return scopes


def _classic_fields(record: Any, prefix: str, wanted: Collection[str]) -> dict[str, Any]:
    """The fields of a struct and of the structs within it, by their dotted names, which begin with `prefix`."""
    fields: dict[str, Any] = {}
    for field in record.dtype.names:
        name = prefix + field
        value = record[field]
        if not hasattr(value, "dtype"):
            value = np.empty(0)
        fields[name] = _classic_value(value) if name in wanted else value

        is_struct = bool(value.dtype.names) and type(value).__name__ != "MatlabOpaque"
        if is_struct and value.size and name.count(".") < _MAX_DEPTH:
            fields |= _classic_fields(value.ravel()[0], f"{name}.", wanted)
    return fields


def _classic_value(value: Any) -> Any:
    """Convert what SciPy loaded to this module's form: an array, a list of strings, or an empty dict for a struct."""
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
    """A dense matrix that is left in its version 7.3 file, which holds it transposed. It slices by row."""

    path: str
    name: str  # its path within the file, which begins with a slash
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    def __getitem__(self, rows: slice) -> Array:
        import h5py

        refusing_damage = parsing(f"{self.path}: {self.name[1:]} is damaged", "Copy it again", OSError)
        with refusing_damage, open_binary(self.path) as file, h5py.File(file, "r") as root:
            return np.asarray(root[self.name][..., rows]).T


def _load_hdf5(file: Any, request: _LoadRequest) -> Scopes:
    h5py = require("h5py", "matlab", f"{request.path}: reading MATLAB 7.3 files")
    with h5py.File(file, "r") as root:
        scopes = {"": _hdf5_fields(root, "", 0, request)}
        for name, struct in _hdf5_structs(root).items():
            scopes[name] = _hdf5_fields(struct, "", _MAX_DEPTH, request)
        return scopes


def _hdf5_members(group: Any) -> dict[str, Any]:
    """A group's members by name, without any links. MATLAB writes none, and one could lead out of the file."""
    import h5py

    return {name: group[name] for name in group if isinstance(group.get(name, getlink=True), h5py.HardLink)}


def _hdf5_structs(group: Any) -> dict[str, Any]:
    """The members of a group that are structs, by name."""
    import h5py

    members = _hdf5_members(group).items()
    return {name: node for name, node in members if isinstance(node, h5py.Group) and _matlab_class(node) == "struct"}


def _hdf5_fields(group: Any, prefix: str, depth: int, request: _LoadRequest) -> dict[str, Any]:
    """The fields of a group and of the structs up to `depth` levels within it, by their dotted names."""
    fields = {
        prefix + name: _hdf5_value(node, request, is_wanted=prefix + name in request.wanted)
        for name, node in _hdf5_members(group).items()
    }
    if depth:
        for name, struct in _hdf5_structs(group).items():
            fields |= _hdf5_fields(struct, f"{prefix}{name}.", depth - 1, request)
    return fields


def _matlab_class(node: Any) -> str:
    matlab_class = node.attrs.get("MATLAB_class", "")
    return matlab_class.decode() if isinstance(matlab_class, bytes) else str(matlab_class)


def _is_empty(node: Any) -> bool:
    return bool(node.attrs.get("MATLAB_empty", 0))


def _hdf5_value(node: Any, request: _LoadRequest, is_wanted: bool) -> Any:
    """Convert a variable of a version 7.3 file to this module's form, or to a placeholder if it is not wanted."""
    if "MATLAB_sparse" in node.attrs:
        sparse_shape = (int(node.attrs["MATLAB_sparse"]), node["jc"].size - 1)
        return _hdf5_sparse(node, sparse_shape, request) if is_wanted else _placeholder(sparse_shape, is_numeric=True)

    matlab_class = _matlab_class(node)
    is_object = "MATLAB_object_decode" in node.attrs  # its numbers only say where it is kept
    if matlab_class == "struct" or is_object or not hasattr(node, "shape"):
        return {}
    if _is_empty(node):  # the data is then the shape
        lengths = node[:2].ravel().astype(int)
        return np.empty(lengths if 0 in lengths else (0, 0))

    shape = node.shape[::-1]
    if not is_wanted:
        return _placeholder(shape, is_numeric=matlab_class not in ("char", "cell"))
    request.check_fits(node.name[1:], shape, node.nbytes)
    if matlab_class == "char":
        return [row.astype("<u2").tobytes().decode("utf-16-le").rstrip() for row in node[()].T]
    if matlab_class == "cell":
        return _hdf5_cells(node, request)
    dtype = np.dtype(complex) if node.dtype.names == ("real", "imag") else node.dtype
    return _StoredMatrix(path=absolute(request.path), name=node.name, shape=shape, dtype=dtype)


def _hdf5_cells(node: Any, request: _LoadRequest) -> Any:
    """Load a cell array of text as a list of strings. One that holds anything else becomes an empty dict."""
    cells = [node.file[reference] for reference in node[()].ravel()]
    if any(_matlab_class(cell) != "char" and not _is_empty(cell) for cell in cells):
        return {}
    return ["".join(_hdf5_value(cell, request, is_wanted=True)) for cell in cells]


def _hdf5_sparse(node: Any, shape: tuple[int, int], request: _LoadRequest) -> Any:
    """Load a sparse matrix. MATLAB keeps its values in `data`, their rows in `ir`, and the columns' starts in `jc`."""
    from scipy import sparse

    name = node.name[1:]
    largest_part = max(part.nbytes for part in node.values())
    request.check_fits(name, shape, max(shape[0], largest_part))

    starts = node["jc"][()].ravel().astype(np.int64)
    n_entries = starts[-1]
    # MATLAB leaves data and ir out of a matrix of zeros.
    values = node["data"][()].ravel()[:n_entries] if n_entries else np.empty(0)
    rows = node["ir"][()].ravel()[:n_entries] if n_entries else np.empty(0)
    if values.dtype.names:
        raise InputError(f"{request.path}: {name} holds complex numbers, but must hold real numbers")

    matrix = sparse.csc_array((values, rows.astype(np.int64), starts), shape=shape)
    matrix.check_format(full_check=True)
    return matrix
