import os
import subprocess
from pathlib import Path

import numpy as np
import pytest
import yaml
import zarr

from deploy.kubernetes import validate
from tests import brute

FOLDER = Path(validate.__file__).parent
TEXT = (FOLDER / "daskjob.yaml").read_text()
JOB = yaml.safe_load(TEXT)
CLUSTER = JOB["spec"]["cluster"]["spec"]


@pytest.fixture(scope="module")
def definition():
    found = validate.read_definition(os.environ.get("DASKJOB_SCHEMA"))
    return found or pytest.skip("install dask-kubernetes, or set DASKJOB_SCHEMA to its wheel")


def test_the_manifest_is_valid(definition):
    assert validate.problems(JOB, definition) == []


@pytest.mark.parametrize(
    ("good", "bad", "message"),
    [
        ("replicas: 4", "replicas: four", "not of type 'integer'"),
        ("workingDir:", "workDir:", "'workDir' was unexpected"),
        ("claimName:", "claim:", "'claimName' is a required property"),
        ("restartPolicy: Never", "restartPolicy: OnFailure", "would keep its cluster"),
        ("kind: DaskJob", "kind: DaskCluster", "$.kind"),
        ("  name: distmem\n", "  name: renamed\n", "the job is named 'renamed'"),
    ],
)
def test_a_broken_manifest_is_not(definition, good, bad, message):
    assert good in TEXT
    assert message in "\n".join(validate.problems(yaml.safe_load(TEXT.replace(good, bad)), definition))


def test_dask_takes_the_workers_options_and_they_match_the_pod():
    from dask.utils import parse_bytes
    from distributed.cli.dask_worker import main as worker

    (container,) = CLUSTER["worker"]["spec"]["containers"]
    given = worker.make_context("worker", list(container["args"])).params
    assert given["nthreads"] == int(container["resources"]["requests"]["cpu"])
    assert parse_bytes(given["memory_limit"]) == parse_bytes(container["resources"]["limits"]["memory"])


def test_a_worker_starts_after_the_kernels_are_compiled(tmp_path, env, stand_in):
    for program in ("cp", "distmem", "dask"):
        stand_in(program, f'echo {program} "$@"')
    (container,) = CLUSTER["worker"]["spec"]["containers"]
    said = subprocess.check_output(container["command"] + container["args"], cwd=tmp_path, env=env, text=True)
    assert said.splitlines()[1:] == ["distmem compile", " ".join(["dask", "worker", *container["args"]])]


def test_the_network_policy_covers_the_job():
    policy = yaml.safe_load((FOLDER / "networkpolicy.yaml").read_text())["spec"]
    for selector in (policy["podSelector"], policy["ingress"][0]["from"][0]["podSelector"]):
        assert selector["matchLabels"] == {"dask.org/cluster-name": JOB["metadata"]["name"]}


def test_the_jobs_commands_run(tmp_path, env):
    A, b = brute.cube(3)
    points = np.random.default_rng(0).normal(size=(100, 3))
    zarr.save_group(tmp_path / "polytope.zarr", A=A, b=b)
    zarr.save_array(tmp_path / "points.zarr", points)
    subprocess.run(JOB["spec"]["job"]["spec"]["containers"][0]["command"], cwd=tmp_path, env=env, check=True)
    assert (zarr.open_array(tmp_path / "results.zarr/inside")[:] == brute.contains(A, b, points)).all()


@pytest.mark.parametrize(("codes", "ends", "tries"), [("1 0", 0, 2), ("1 1 1 0", 1, 3), ("2 0", 2, 1)])
def test_the_job_retries_by_itself_and_then_ends(tmp_path, env, stand_in, codes, ends, tries):
    stand_in(
        "distmem", f'[ $1 = contains ] || exit 0; echo >>tries; exit $(echo {codes} | cut -d" " -f$(wc -l <tries))'
    )
    pod = JOB["spec"]["job"]["spec"]
    assert pod["restartPolicy"] == "Never"
    assert subprocess.run(pod["containers"][0]["command"], cwd=tmp_path, env=env).returncode == ends
    assert (tmp_path / "tries").read_text() == "\n" * tries
