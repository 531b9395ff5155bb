"""What else a .mat file may hold: strings, tables, and numbers that are no constraints."""

import struct

import h5py
import numpy as np
import pytest
from scipy.io import savemat

import distmem
from distmem import InputError, ReadOptions
from distmem.formats.polytopes.by_suffix import open_polytope

BOX = {"A": np.eye(6), "b": np.arange(1.0, 7)[:, None]}


def element(kind, data):
    return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)


def matrix(kind, *parts):
    return element(14, element(6, struct.pack("<II", kind, 0)) + b"".join(parts))


def numbers(name, kind, stored_as, values):
    shape = element(5, struct.pack("<2i", *values.shape))
    return matrix(kind, shape, element(1, name), element(stored_as, values.tobytes("F")))


def an_object(name, kind):
    """As MATLAB saves one: six numbers that point into a workspace at the file's end."""
    reference = numbers(b"", 13, 6, np.array([[0xDD000000], [2], [1], [1], [1], [1]], "<u4"))
    return matrix(17, element(1, name), element(1, b"MCOS"), element(1, kind), reference)


def with_parts(path, variables, *parts):
    savemat(path, variables)
    path.write_bytes(path.read_bytes() + b"".join(parts) + numbers(b"", 9, 2, np.zeros((1, 8), np.uint8)))
    return path


def test_a_string_and_a_table_beside_the_polytope(tmp_path):
    path = with_parts(tmp_path / "p.mat", BOX, an_object(b"note", b"string"), an_object(b"results", b"table"))
    assert distmem.build(path).maximize(np.ones(6)).value == 21


def test_a_string_within_the_struct(tmp_path):
    names = element(5, struct.pack("<i", 8)), element(1, b"".join(n.ljust(8, b"\0") for n in (b"A", b"b", b"note")))
    fields = *(numbers(b"", 6, 9, values) for values in BOX.values()), an_object(b"", b"string")
    model = matrix(2, element(5, struct.pack("<2i", 1, 1)), element(1, b"model"), *names, *fields)
    assert distmem.build(with_parts(tmp_path / "p.mat", {}, model)).maximize(np.ones(6)).value == 21


@pytest.mark.parametrize("name", ["lb", "csense", "Aeq"])
def test_a_constraint_that_is_an_object_is_refused(tmp_path, name):
    with pytest.raises(InputError, match=name):
        distmem.build(with_parts(tmp_path / "p.mat", BOX, an_object(name.encode(), b"table")))


def test_an_object_in_version_7_3(tmp_path):
    path = tmp_path / "p.mat"
    with h5py.File(path, "w", userblock_size=512) as file:
        model = file.create_group("model")
        model.attrs["MATLAB_class"] = b"struct"
        for name, values in BOX.items():
            model.create_dataset(name, data=values.T).attrs["MATLAB_class"] = b"double"
        note = model.create_dataset("note", data=np.ones((1, 6), np.uint32))
        note.attrs.update(MATLAB_class=b"string", MATLAB_object_decode=3)
        file.create_group("#subsystem#").create_dataset("MCOS", data=np.zeros((1, 6)))
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3".ljust(124) + b"\x00\x02IM")
    assert distmem.build(path).maximize(np.ones(6)).value == 21


def test_users_can_say_that_a_field_is_no_constraint(cli):
    savemat("p.mat", {"model": BOX | {"prices": np.ones(6)}})
    assert "--ignore prices" in cli("build p.mat s.zarr", code=2).stderr
    cli("build p.mat s.zarr --ignore prices")
    assert distmem.build("p.mat", read=ReadOptions(ignore="prices")).n_facets == 6


def test_recon1_is_read(shared_data):
    assert open_polytope(str(shared_data / "metabolic/Recon1.mat"), ReadOptions()).n_dims > 3000
