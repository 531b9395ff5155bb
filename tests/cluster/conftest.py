import logging
import sys
import warnings

import dask
import numpy as np
import pytest

import distmem
from distmem.cli import main
from tests.cluster.processes import BLOCK_ROWS, A, Processes, X, b


@pytest.fixture
def processes(tmp_path):
    started = Processes(tmp_path)
    yield started
    started.close()


@pytest.fixture
def batch(tmp_path, monkeypatch):
    """The test's folder as the current one, with p.zarr and x.npy, which makes twelve blocks."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("DASK_DISTMEM__BLOCK_ROWS", str(BLOCK_ROWS))
    distmem.build((A, b), "p.zarr", shards=3)
    np.save("x.npy", X)
    with dask.config.set({"distmem.block-rows": BLOCK_ROWS}):
        yield tmp_path


@pytest.fixture
def command(monkeypatch, capsys):
    """Run the command in this process, which is quick to start, and give what it said."""

    def command(*args, code=0):
        monkeypatch.setattr(sys, "argv", ["distmem", *map(str, args)])
        monkeypatch.setattr("warnings.formatwarning", warnings.formatwarning)
        with pytest.raises(SystemExit) as ended:
            main()
        said = capsys.readouterr().err
        assert ended.value.code == code, said
        return said

    yield command
    logging.getLogger("distmem").setLevel(logging.NOTSET)
