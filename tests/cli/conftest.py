import pytest


@pytest.fixture
def write(tmp_path):
    return lambda name, *lines: (tmp_path / name).write_text("".join(f"{line}\n" for line in lines))


@pytest.fixture
def pentagon(cli, write):
    """s.zarr: [-1, 1] x [-2, 2] with a corner cut off. Its rows and columns have names."""
    write("poly.csv", "name,x,y,cap", "right,1,0,1", "left,-1,0,1", "top,0,1,2", "bottom,0,-1,2", "cut,1,1,2.5")
    cli("build poly.csv s.zarr --rhs cap --id-column name")
