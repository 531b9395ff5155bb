"""A worker refuses to read a file that differs from the client's."""

import numpy as np
import pytest
import zarr

from distmem.files.visibility import VisibleRead


@pytest.mark.parametrize(("name", "save"), [("x.npy", np.save), ("x.zarr", zarr.save_array)])
def test_other_data_at_the_same_path_is_not_read(tmp_path, name, save):
    path = str(tmp_path / name)
    save(path, np.ones((50, 3)))
    read = VisibleRead(range, [path])
    assert read(2, 5) == range(2, 5)
    save(path, np.full((50, 3), 2.0), **({"mode": "w"} if name.endswith("zarr") else {}))
    with pytest.raises(ValueError, match="other data at that path"):
        read(2, 5)
