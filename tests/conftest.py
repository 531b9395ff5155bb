import itertools
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

import distmem

settings.register_profile(
    "quick", derandomize=True, deadline=None, max_examples=40, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")


@pytest.fixture
def build(tmp_path):
    """`distmem.build`, into a fresh store each time."""
    numbers = itertools.count()
    return lambda source, **options: distmem.build(source, tmp_path / f"index{next(numbers)}.zarr", **options)


@pytest.fixture(params=["portable", "avx2", "avx512-vnni"])
def each_kernel(request, monkeypatch):
    from distmem.kernels import isa

    if isa.NAMES.index(request.param) not in isa.available():
        pytest.skip(f"this CPU cannot run {request.param}")
    monkeypatch.setenv("DISTMEM_KERNEL", request.param)
    return request.param


@pytest.fixture
def shared_data():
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
    """Two worker processes. It is not the default client."""
    from distributed import Client

    from distmem.cluster.connect import local_cluster

    with local_cluster(2, threads=1, memory_limit="3GB") as cluster, Client(cluster, set_as_default=False) as client:
        yield client
