"""An option that can have no effect is an error."""

import numpy as np
import pytest


@pytest.mark.parametrize(
    ("line", "option"),
    [
        ("contains s.zarr x.csv --eps 0.2", "--eps"),
        ("contains s.zarr x.csv --eps 0.1 --mode exact", "--eps"),
        ("shoot s.zarr x.csv x.csv --recall 0.99", "--recall"),
        ("contains s.zarr x.csv --audit-size 5", "--audit-size"),
        ("contains s.zarr x.csv --probes 5", "--probes"),
        ("margin s.zarr x.csv --overwrite", "--overwrite"),
        ("shoot s.zarr x.csv x.csv --assume-inside --atol 1", "--atol"),
        ("contains s.zarr x.npy --delimiter ;", "--delimiter"),
        ("contains s.zarr x.npy --skip-rows 1", "--skip-rows"),
        ("build x.npy t.zarr --layout A,b --no-header", "--header"),
        ("generate cube -d 2 --seed 3 -o c.npz", "--seed"),
    ],
)
def test_it_is_refused(cli, pentagon, write, line, option):
    write("x.csv", "0.5,0.5")
    np.save("x.npy", [[0.5, 0.5]])
    assert f"{option} has no effect" in cli(line, code=2).stderr


def test_a_text_option_needs_only_one_text_file(cli, pentagon, write):
    write("x.csv", "0.5:0.5")
    np.save("v.npy", [[1.0, 0]])
    assert cli("shoot s.zarr x.csv v.npy --delimiter :").table.t.tolist() == [0.5]


def test_the_tolerance_of_margin_counts_the_points_that_it_lets_in(cli, pentagon, write):
    write("x.csv", "1.001,0", "1.1,0", "0.5,0")
    assert "within the tolerance" not in cli("margin s.zarr x.csv").stderr
    assert "1 of those with a negative margin are inside" in cli("margin s.zarr x.csv --atol 0.01").stderr
