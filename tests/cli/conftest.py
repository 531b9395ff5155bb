import io
import logging
import sys
import warnings
from typing import NamedTuple

import pandas as pd
import pytest

from distmem.cli import main


class Output(NamedTuple):
    stdout: str
    stderr: str

    @property
    def table(self):
        return pd.read_csv(io.StringIO(self.stdout))


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """The program's entry point, in this process and in the test's folder: quicker than `run`."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("DISTMEM_TRACEBACK", raising=False)
    logger = logging.getLogger("distmem")
    level, formatter = logger.level, warnings.formatwarning

    def cli(line, code=0):
        capsys.readouterr()
        monkeypatch.setattr(sys, "argv", ["distmem", *line.split()])
        with pytest.raises(SystemExit) as stop:
            main()
        output = Output(*capsys.readouterr())
        assert stop.value.code == code, output.stderr
        return output

    yield cli
    logger.setLevel(level)
    warnings.formatwarning = formatter


@pytest.fixture
def write(tmp_path):
    return lambda name, *lines: (tmp_path / name).write_text("".join(f"{line}\n" for line in lines))


@pytest.fixture
def pentagon(cli, write):
    """s.zarr: [-1, 1] x [-2, 2] with a corner cut off. Its rows and columns have names."""
    write("poly.csv", "name,x,y,cap", "right,1,0,1", "left,-1,0,1", "top,0,1,2", "bottom,0,-1,2", "cut,1,1,2.5")
    cli("build poly.csv s.zarr --rhs cap --id-column name")
