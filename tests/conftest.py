"""Fixtures that tests in several folders share, and the marking of slow tests."""

import io
import itertools
import logging
import subprocess
import sys
import warnings
from pathlib import Path
from typing import NamedTuple

import dask
import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, settings

import distmem
from distmem.cli import main
from distmem.coordinator.coordinator import Coordinator
from distmem.forms.dense import footprint
from distmem.forms.dense.building import ingest
from distmem.forms.dense.search import one_query
from distmem.forms.dense.search.cascade import Cascade
from distmem.forms.dense.search.float_filter import FloatFilter
from distmem.jit.instruction_sets import choice
from tests.processes import BLOCK_ROWS, A, Processes, X, b

settings.register_profile(
    "quick", derandomize=True, deadline=None, max_examples=40, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")


@pytest.fixture
def build(tmp_path):
    """A function that calls `distmem.build` with a fresh store each time."""
    numbers = itertools.count()
    return lambda source, **options: distmem.build(source, tmp_path / f"index{next(numbers)}.zarr", **options)


@pytest.fixture
def unfiltered(monkeypatch):
    """The shards answer, however few the rows."""
    monkeypatch.setattr(FloatFilter, "pays", lambda *_: False)


@pytest.fixture(params=["filtered", "unfiltered"])
def either_way(request):
    """Run the test twice: once with the float32 filter where it pays, and once without it."""
    if request.param == "unfiltered":
        request.getfixturevalue("unfiltered")


@pytest.fixture(params=choice.NAMES)
def each_kernel(request, monkeypatch, unfiltered):
    """Run the test for each instruction set that this CPU has, without the float32 filter. Gives the set's name."""
    if choice.NAMES.index(request.param) not in choice.available():
        pytest.skip(f"this CPU cannot run {request.param}")
    monkeypatch.setenv("DISTMEM_KERNEL", request.param)
    return request.param


@pytest.fixture
def scheduled(monkeypatch, unfiltered):
    """Calls are tasks, however small."""
    monkeypatch.setattr(Coordinator, "runs_inline", lambda *_: False)


@pytest.fixture
def coded(monkeypatch, unfiltered):
    """The int8 scan is used, however few the rows."""
    monkeypatch.setattr(Cascade, "codes_pay", lambda _: True)
    monkeypatch.setattr(one_query, "CODING_CYCLES", -np.inf)


@pytest.fixture
def lean(monkeypatch):
    """A store's float64 rows stay in their files, however few they are. The cache holds a few."""
    monkeypatch.setattr(footprint, "CACHE_BYTES", 1)
    monkeypatch.setattr(footprint, "QUICK_CACHE_BYTES", 4000)
    monkeypatch.setattr(ingest, "CHUNK_BYTES", 100_000)


@pytest.fixture
def shared_data():
    """The folder of public polytopes. The test is skipped if it is not there."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the public polytopes are not beside this checkout")
    return folder


@pytest.fixture
def run(tmp_path):
    """Run the real command in the test's folder, and check its exit code."""

    def run(*args, code=0, **options):
        command = [sys.executable, "-m", "distmem", *map(str, args)]
        result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=300, **options)
        assert result.returncode == code, result.stderr
        assert "Traceback" not in result.stderr
        return result

    return run


@pytest.fixture(scope="module")
def client():
    """A client of two worker processes. It is not the default client."""
    from distributed import Client

    from distmem.cluster.connect import local_cluster

    with local_cluster(2, threads=1, memory_limit="3GB") as cluster, Client(cluster, set_as_default=False) as client:
        yield client


class Output(NamedTuple):
    """What a command wrote."""

    stdout: str
    stderr: str

    @property
    def table(self):
        """The standard output, read as CSV."""
        return pd.read_csv(io.StringIO(self.stdout))


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """The program's entry point, in this process and in the test's folder: quicker than `run`."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("DISTMEM_TRACEBACK", raising=False)
    logger = logging.getLogger("distmem")
    level = logger.level
    formatter = warnings.formatwarning

    def cli(line, code=0):
        capsys.readouterr()
        arguments = line.split() if isinstance(line, str) else line
        monkeypatch.setattr(sys, "argv", ["distmem", *arguments])
        with pytest.raises(SystemExit) as stop:
            main()
        output = Output(*capsys.readouterr())
        assert stop.value.code == code, output.stderr
        return output

    yield cli
    logger.setLevel(level)
    warnings.formatwarning = formatter


@pytest.fixture
def processes(tmp_path):
    """Starts processes in the test's folder, and ends them after the test."""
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
def command(cli):
    """A function that runs the program in this process on separate arguments, and returns its standard error."""
    return lambda *args, code=0: cli([*map(str, args)], code).stderr


_SLOW_FILES = {
    "batch/test_resuming",
    "forms/dense/test_resumed_builds",
    "cli/test_geometry_commands",
    "cli/test_plot",
    "forms/grid/test_grid_queries",
    "forms/sparse/test_sparse_rows",
    "forms/hull/test_hull_queries",
    "forms/family/test_family_queries",
    "geometry/test_vertices_and_shadows",
    "forms/dense/test_lsh_mode",
    "deploy/test_examples",
    "deploy/test_hosts",
    "deploy/test_kubernetes",
    "deploy/test_slurm",
    "cluster/test_other_dask_users",
    "geometry/test_against_exact_arithmetic",
    "geometry/test_awkward_numbers",
    "geometry/test_centre_and_box",
    "geometry/test_many_rows",
    "geometry/test_sampling",
    "geometry/test_volume",
    "jit/test_cache",
    "forms/dense/test_original_files",
    "forms/dense/test_exactness",
    "test_jobs",
    "forms/dense/test_real_rows",
}


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """`make test-quick` leaves out what is marked slow, which every test that starts processes is."""
    for item in items:
        file = item.path.relative_to(Path(__file__).parent).with_suffix("").as_posix()
        if {"run", "processes", "client", "s3", "script"} & set(item.fixturenames) or file in _SLOW_FILES:
            item.add_marker(pytest.mark.slow)
