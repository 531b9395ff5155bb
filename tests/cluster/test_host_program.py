"""What the program that calls us has set up stays as it is, and its limits hold."""

import resource
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import highspy
import numpy as np
import pytest
from distributed import Client

import distmem
from distmem.cluster.on_threads import local_memory
from tests import brute
from tests.geometry.hostile import taking
from tests.processes import A, X, b, wait_for

LATE_BLAS = """
from threadpoolctl import threadpool_info
from distmem.cluster.steps import one_blas_thread
import numpy
threads = lambda: [each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"]
with one_blas_thread:
    import scipy.linalg
    with one_blas_thread:
        assert set(threads()) == {1}, threads()
assert set(threads()) == {2}, threads()
"""


def own_highs(threads):
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("threads", threads)
    highs.addVars(1, [0], [1])
    return highs.run()


@pytest.mark.parametrize("theirs_first", [False, True])
def test_their_highs_keeps_its_own_number_of_threads(theirs_first):
    def program():
        assert not theirs_first or own_highs(4) == highspy.HighsStatus.kOk
        with taking("highs"):
            assert distmem.build((np.vstack([np.eye(3), -np.eye(3)]), [1, 1, 0] * 2)).maximize([1, 1, 1]).value == 2
        return own_highs(4)

    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(program).result() == highspy.HighsStatus.kOk


def test_a_blas_that_is_loaded_late_is_limited_too(monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")
    subprocess.run([sys.executable, "-c", LATE_BLAS], check=True)


def test_the_memory_that_slurm_states_is_the_limit():
    before = resource.getrlimit(resource.RLIMIT_RSS)
    resource.setrlimit(resource.RLIMIT_RSS, (500 << 20, before[1]))
    try:
        assert local_memory() == 500 << 20
    finally:
        resource.setrlimit(resource.RLIMIT_RSS, before)


def test_a_query_after_a_restart_on_the_same_port(processes, build, scheduled):
    scheduler = processes.scheduler()
    first = processes.worker(scheduler)
    with Client(scheduler.address, set_as_default=False) as client:
        index, expected = build((A, b), client=client), brute.contains(A, b, X)
        assert (index.contains(X) == expected).all()
        (address,) = client.nthreads()
        client.restart(wait_for_workers=False)
        first.destroy()
        processes.worker(scheduler, "--worker-port", address.rpartition(":")[2])
        wait_for(lambda: list(client.nthreads()) == [address])
        assert (index.contains(X) == expected).all()
